"""Solves on real MPI ranks, against the serial solve and against each other."""

import importlib.util
import pickle
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tree_models

import nlpfilter as nf
from nlpfilter import distributed, journal
from nlpfilter.model.trees import flat

SCENES = Path(tree_models.__file__).with_name("rank_scenes.py")
has_mpi = shutil.which("mpiexec") and importlib.util.find_spec("mpi4py")
pytestmark = [pytest.mark.slow, pytest.mark.mpi, pytest.mark.skipif(not has_mpi, reason="no MPI")]


def launch(ranks, *words):
    command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900)


def play(folder, ranks, *scenes):
    """What each rank found, and what was printed."""
    run = launch(ranks, SCENES, folder, *scenes)
    assert run.returncode == 0, run.stderr
    paths = [folder / f"{rank}-of-{ranks}.pickle" for rank in range(ranks)]
    return [pickle.loads(path.read_bytes()) for path in paths], run.stdout


@cache
def serial(name):
    return nf.solve(tree_models.MODELS[name]())


def test_any_number_of_ranks_takes_the_same_steps_to_the_serial_solution(tmp_path):
    two, three = (play(tmp_path, ranks, "models")[0] for ranks in (2, 3))
    for name in tree_models.MODELS:
        expected, first = serial(name), two[0]["models"][name]
        for team in two, three:
            found = [rank["models"][name] for rank in team]
            nodes = np.concatenate([each["nodes"] for each in found])
            assert sorted(nodes) == list(range(expected.problem.tree.nodes))
            for each in found:
                assert (each["status"], each["nit"]) == (nf.Status.SOLVED, first["nit"])
                assert each["fun"] == first["fun"] == pytest.approx(expected.fun, rel=1e-9)
                states = each["whole"].x["states"]
                assert (states == first["whole"].x["states"]).all()
                assert (states[each["nodes"]] == each["own"]["states"]).all()
        for part in "x", "multipliers", "bound_multipliers", "constraint_values":
            ours, theirs = (flat(getattr(each, part)) for each in (first["whole"], expected))
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5, err_msg=f"{name} {part}")
    assert two[0]["models"]["irregular"]["phases"].any()
    assert "rank 2 of 3, with" in three[2]["models"]["tree"]["text"]


def test_starts_saves_and_machine_code(tmp_path):
    found, printed = play(tmp_path, 2, "starts", "by_node", "compiled")
    problem = tree_models.MODELS["tree"]()
    moved = nf.solve(problem, params={"initial_state": [1.05, 1.0]})
    assert printed.count("SOLVED after") == 1 and "2307 variables" in printed
    for rank, each in enumerate(found):
        starts = each["starts"]
        assert [starts[way]["nit"] for way in ("share", "whole", "folder")] == [0, 0, 0]
        assert starts["x0"]["fun"] == pytest.approx(serial("tree").fun, rel=1e-9)
        assert starts["region"]["fun"] == pytest.approx(serial("tree").fun, rel=1e-8)
        assert starts["moved"]["fun"] == pytest.approx(moved.fun, rel=1e-8)
        assert starts["moved"]["nit"] < moved.nit
        assert starts["root"] == (rank != 1)
        assert each["by_node"] == ({1} if rank else set(), False, False)
        assert each["compiled"]["engine"] == "compiled"
        assert each["compiled"]["fun"] == pytest.approx(serial("irregular").fun, rel=1e-9)
    loaded = distributed.load(tmp_path / "saved", problem)
    assert loaded.success and nf.solve(problem, warm_start=loaded).nit == 0
    assert len(journal.load(tmp_path / "journal")) == starts["moved"]["nit"] + 1


def test_all_ranks_end_together_and_name_the_cause(tmp_path):
    found = [each["endings"] for each in play(tmp_path, 3, "endings")[0]]
    for rank, each in enumerate(found):
        assert (each["stop"]["status"], each["stop"]["nit"]) == (nf.Status.STOPPED, 1)
        assert each["ctrl-c"]["status"] == nf.Status.STOPPED
        assert each["time"]["status"] == nf.Status.MAX_TIME
        for name, words in {
            "journalist": ["ZeroDivisionError"],
            "options": ["the same options"],
            "data": ["no such scenario", "edge_data, at node 29"],
            "limits": ["the lower bound of states[30, 0]"],
            "callback": ["the simulator gave up", "at node 14"],
        }.items():
            assert all(word in each[name] for word in [*words, "rank 2"]), each[name]
            assert each[name].startswith("RankError") == (rank != 2)
        assert each["nan"]["status"] == nf.Status.EVALUATION_ERROR
        assert "value of cost is NaN or infinite at node 14, on rank 2" in each["nan"]["message"]
        assert each["infeasible"]["status"] == nf.Status.INFEASIBLE
        assert "room[15] (off by 0.5)" in each["infeasible"]["message"]
        assert each["folder"].startswith("FileExistsError")
        assert each["small"].startswith("ValueError")
        assert each["afterwards"]["status"] == nf.Status.SOLVED


def test_a_killed_solve_resumes_on_another_number_of_ranks(tmp_path):
    assert launch(2, SCENES, tmp_path, "killed").returncode != 0
    expected = serial("portfolio")
    assert distributed.load(tmp_path / "run", expected.problem).nit == 14
    found = play(tmp_path, 3, "resumed")[0][0]["resumed"]
    assert found["status"] == nf.Status.SOLVED and found["nit"] < expected.nit
    assert found["fun"] == pytest.approx(expected.fun, rel=1e-8)


def test_the_command_notices_mpiexec(tmp_path):
    words = "-m", "nlpfilter", "solve", "tree_staged", "--checkpoint", tmp_path
    run = launch(2, *words)
    assert run.returncode == 0 and run.stdout.count("Result of tree_staged: SOLVED") == 1
    assert "rank 0 of 2" in run.stdout
    again = launch(2, *words)
    assert again.returncode == 2 and again.stderr.count("add --resume") == 1
    assert "SOLVED after 0 iterations" in launch(1, *words, "--resume").stdout
