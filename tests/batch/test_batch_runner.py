"""Batches in real worker processes."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import psutil
import pytest

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.batch import bench, load_rows
from nlpfilter.batch.attempt import Task, attempt
from nlpfilter.batch.settings import Settings

# A bowl with its bottom at 1. Each evaluation first does what the problem's name asks for.
TROUBLE = """
import os, pathlib, signal, time
import numpy as np
from nlpfilter.model.callbacks import CallbackProblem

HERE = pathlib.Path(__file__).parent

def problem(does="nothing", tag=0):
    with open(HERE / "starts", "a") as starts:
        print(does, os.getpid(), file=starts)

    def objective(x):
        print("chatter on standard output")
        if does == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        if does == "raise":
            raise KeyError("no such thing")
        if does == "dawdle":
            time.sleep(0.7)
        hoard = np.ones(2**27) if does == "hoard" else None
        while does in ("hang", "hoard") or (does == "wait" and not (HERE / "go").exists()):
            time.sleep(0.01)
        return ((x - 1) ** 4 + (x - 1) ** 2).sum()

    return CallbackProblem(
        objective,
        [4.0, -3.0],
        gradient=lambda x: 4 * (x - 1) ** 3 + 2 * (x - 1),
        hessian=lambda x, y, weight: weight * np.diag(12 * (x - 1) ** 2 + 2),
    )
"""


@pytest.fixture
def trouble(tmp_path):
    (tmp_path / "trouble.py").write_text(TROUBLE)
    return lambda does, tag=0: f"{tmp_path / 'trouble.py'}:does={does}:tag={tag}"


def starts(folder):
    """What each problem did, and the process that built it."""
    file = folder / "starts"
    lines = file.read_text().splitlines() if file.exists() else []
    return [(line.split()[0], int(line.split()[1])) for line in lines]


def wait_for(condition):
    for _ in range(2400):
        if condition():
            return
        time.sleep(0.05)
    raise AssertionError("waited in vain")


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def run_here(problem, solver="nlpfilter", **settings):
    *_, (_, row) = attempt(Task(problem, solver, Settings(**settings)))
    assert row.status != "ERROR", row.message
    return row


def test_an_exception_or_a_crash_costs_one_row(trouble, tmp_path):
    kinds = ["raise", "crash", "nothing"]
    settings = {"jobs": 1, "out": tmp_path / "rows"}
    rows = bench(map(trouble, kinds), **settings)
    assert [row.status for row in rows] == ["ERROR", "CRASHED", "SOLVED"]
    assert [row.verified for row in rows] == [False, False, True]
    assert "no such thing" in rows[0].message
    assert "while solving" in rows[1].message
    assert [(row.n, row.m) for row in rows] == [(2, 0)] * 3
    pids = [pid for _, pid in starts(tmp_path)]
    assert pids[0] == pids[1] != pids[2]
    assert all(map(has_ended, pids))

    assert bench(map(trouble, kinds), **settings) == rows == load_rows(tmp_path / "rows")
    assert len(starts(tmp_path)) == len(kinds)
    with pytest.raises(ValueError, match="option tol is unset there and 1e-06 here"):
        bench(trouble("nothing"), options={"tol": 1e-6}, **settings)
    header = json.loads((tmp_path / "rows").read_text().splitlines()[0])
    assert header["versions"]["numpy"] == np.__version__


@pytest.mark.slow
def test_a_slow_solve_stops_itself_and_a_hung_one_is_ended(trouble, tmp_path):
    rows = bench([trouble("hang"), trouble("dawdle")], jobs=1, time_limit=2)
    assert [row.status for row in rows] == ["TIMEOUT", "MAX_TIME"]
    assert all(has_ended(pid) for _, pid in starts(tmp_path))


@pytest.mark.slow
def test_the_memory_limit(trouble):
    rows = bench([trouble("hoard"), trouble("nothing")], jobs=1, memory_limit=0.9)
    assert [row.status for row in rows] == ["OUT_OF_MEMORY", "SOLVED"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("ending", ["SIGKILL", "SIGINT"])
def test_a_killed_command_leaves_no_worker_and_resumes(trouble, tmp_path, ending):
    names, out = [trouble("nothing"), trouble("wait"), trouble("nothing", 1)], tmp_path / "rows"
    # A test run in the background starts with SIGINT ignored.
    program = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from nlpfilter.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", program, "bench", *names, "-j1", "-q", "--out", str(out)]
    with subprocess.Popen(command) as first:
        try:
            wait_for(lambda: len(starts(tmp_path)) == 2 and len(load_rows(out)) == 1)
        finally:
            first.send_signal(getattr(signal, ending))
    assert first.returncode == {"SIGKILL": -9, "SIGINT": 130}[ending]
    wait_for(lambda: has_ended(starts(tmp_path)[1][1]))
    with open(out, "a") as file:
        file.write('{"problem": "torn')
    (tmp_path / "go").touch()
    subprocess.run(command, check=True)
    assert [row.verified for row in load_rows(out)] == [True] * 3
    assert [does for does, _ in starts(tmp_path)] == ["nothing", "wait", "wait", "nothing"]


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(trouble, tmp_path):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    names = [trouble("wait", tag) for tag in range(4)] + [trouble("crash")]
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        dask_pids, lost = [nanny.pid for nanny in cluster.workers.values()], []

        def lose_a_busy_worker():
            try:
                wait_for(lambda: any(does == "wait" for does, _ in starts(tmp_path)))
                solving = next(pid for does, pid in starts(tmp_path) if does == "wait")
                lost.extend({psutil.Process(solving).ppid()} & set(dask_pids))
                os.kill(lost[0], signal.SIGKILL)
                wait_for(lambda: has_ended(solving))
            finally:
                (tmp_path / "go").touch()

        (thread := threading.Thread(target=lose_a_busy_worker)).start()
        rows = bench(names, scheduler=cluster.scheduler_address, out=tmp_path / "rows")
        thread.join()
        wait_for(lambda: all(has_ended(pid) for _, pid in starts(tmp_path)))
    assert len(lost) == 1
    assert [row.status for row in rows] == ["SOLVED"] * 4 + ["CRASHED"]
    assert len(starts(tmp_path)) > len(names) == len(load_rows(tmp_path / "rows"))


def test_a_row_holds_what_solve_gives():
    row = run_here("HS71", "nlpfilter:tol=1e-9", options={"mu_strategy": "monotone"})
    result = nf.solve(problems.load("HS71"), tol=1e-9, mu_strategy="monotone")
    assert (row.objective, row.iterations, row.evaluations) == (result.fun, result.nit, result.nfev)
    assert (row.n, row.m, row.classification) == (4, 2, "OOR2-AY-4-2")
    assert row.verified


def test_success_is_checked_and_restoration_is_counted(trouble, tmp_path):
    loose = run_here(trouble("nothing"), options={"tol": 0.5})
    assert (loose.status, loose.verified) == ("SOLVED", False)
    (file := tmp_path / "apart.py").write_text(
        "import nlpfilter as nf\n"
        "problem = nf.Problem(sum, [1.0], constraints=[nf.eq(lambda x: x**2, -1)])"
    )
    row = run_here(str(file))
    assert row.status == "INFEASIBLE"
    assert 0 < sum(row.restoration.values()) <= row.iterations


@pytest.mark.slow
def test_the_compiled_engine():
    row = run_here("HS71", compiled=True)
    assert row.verified
    assert row.iterations == run_here("HS71").iterations


def test_perturbed_starts_depend_on_the_seed_alone(trouble):
    def start_value(**settings):
        return run_here(trouble("nothing"), options={"max_iter": 0}, **settings).objective

    assert start_value() == 362
    first, again, other = (start_value(perturb=0.01, seed=seed) for seed in (1, 1, 2))
    assert first == again != other
    assert first != 362 == pytest.approx(first, rel=0.05)


@pytest.mark.parametrize(
    ("solver", "module"),
    [
        ("ipopt", "cyipopt"),
        ("ipopt:adaptive:limited-memory", "cyipopt"),
        ("pounce", "pounce"),
        ("trust-constr:gtol=1e-12:xtol=1e-12", "scipy"),
    ],
)
def test_peers_pass_the_check_with_our_signs(solver, module):
    pytest.importorskip(module, reason="needs the peers extra")
    row = run_here("HS71", solver)
    assert row.verified
    assert row.objective == pytest.approx(17.0140173)
    assert min(row.evaluations, row.iterations) > 0


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"options": {"toll": 1}}, "did you mean 'tol'"),
        ({"options": {"max_wall_time": 1}}, "time limit"),
        ({"options": {"mu_strategy": lambda centrality: 0.1}}, "cannot import"),
        ({"against": "knitro"}, "unknown solver 'knitro'"),
        ({"against": "nlpfilter:max_iter=-1"}, "max_iter"),
        ({"time_limit": 0}, "time_limit"),
        ({"perturb": float("nan")}, "perturb"),
        ({"jobs": 0}, "jobs"),
    ],
)
def test_a_bad_call_fails_before_any_file_is_made(tmp_path, keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        bench("hs", out=tmp_path / "rows", **keywords)
    assert not (tmp_path / "rows").exists()


@pytest.mark.parametrize("solver", ["nlpfilter", "ipopt"])
def test_repeats_report_one_solve(solver, monkeypatch):
    if solver == "ipopt":
        pytest.importorskip("cyipopt")
    monkeypatch.setattr("nlpfilter.batch.attempt._REPEAT_SECONDS", np.inf)
    once, repeated = (list(attempt(Task("HS71", solver, Settings(repeats=n)))) for n in (0, 3))
    assert [stage.name for stage, _ in repeated].count("SOLVE") == 4
    counts = lambda row: (row.verified, row.iterations, row.evaluations, row.objective)
    assert counts(repeated[-1][1]) == counts(once[-1][1])
    assert repeated[-1][1].verified


def test_repeats_are_a_setting_of_the_file(tmp_path):
    bench("HS35", out=tmp_path / "rows.jsonl", repeats=1)
    with pytest.raises(ValueError, match="repeats is 1 there and unset here"):
        bench("HS35", out=tmp_path / "rows.jsonl")
    with pytest.raises(ValueError, match="repeats must be a whole number"):
        bench("HS35", repeats=-1)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux pins")
def test_a_pinned_job_sees_one_core(tmp_path):
    (tmp_path / "cores.py").write_text(
        "import os, nlpfilter as nf\n"
        "problem = nf.CallbackProblem(lambda x: x @ x + len(os.sched_getaffinity(0)), [1.0])\n"
    )
    cores = os.sched_getaffinity(0)
    (row,) = bench(str(tmp_path / "cores.py"), pin=True)
    assert row.objective == pytest.approx(1) and os.sched_getaffinity(0) == cores
    with pytest.raises(ValueError, match="no more of them than there are cores"):
        bench("HS35", pin=True, jobs=len(cores) + 1)
