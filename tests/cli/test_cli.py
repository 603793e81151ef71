"""The `nlpfilter` command."""

import csv
import importlib.util
import sys

import pytest
from scipy.io import savemat

import nlpfilter as nf
from nlpfilter import journal, problems
from nlpfilter.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder: its exit code, its output and its errors."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        try:
            code = main(line.split())
        except SystemExit as ending:
            code = ending.code
        return code, *capsys.readouterr()

    return command


def test_solve_prints_the_iterations_and_the_result(run):
    code, full, _ = run("solve HS71")
    _, quiet, _ = run("solve hs71 -q")
    assert code == 0
    assert "SOLVED" in quiet
    assert "17.014017" in quiet
    assert full.endswith(quiet)
    assert full.count("\n") > quiet.count("\n") + nf.solve(problems.load("HS71")).nit


def test_a_failed_solve_exits_with_one(run):
    code, out, _ = run("solve HS71 -q -o max_iter=2 -o mu_strategy=monotone")
    assert (code, "MAX_ITER" in out) == (1, True)


@pytest.mark.parametrize("engine", ["", pytest.param("--compiled", marks=pytest.mark.slow)])
def test_a_file_with_parameters_and_a_journal(run, tmp_path, engine):
    (tmp_path / "bowl.py").write_text(
        "import nlpfilter as nf\n"
        "problem = lambda top: nf.Problem(lambda x: (x[0] - 3) ** 2, [0.0], upper=top)"
    )
    assert run(f"solve bowl.py -p top=0.5 --journal steps {engine}")[0] == 0
    history = journal.load(tmp_path / "steps")
    assert history[-1].objective == pytest.approx(6.25)
    assert history.status == nf.Status.SOLVED


def test_a_folder_is_a_quadratic_program(run, tmp_path):
    (tmp_path / "qp").mkdir()
    (tmp_path / "qp" / "Q.csv").write_text("2,0\n0,2\n")
    (tmp_path / "qp" / "c.csv").write_text("-2\n-4\n")
    code, out, _ = run("solve qp -q")
    assert (code, "[1, 2]" in out) == (0, True)


@pytest.mark.slow
def test_plots(run, tmp_path):
    code, out, _ = run("solve HS71 -q --plot")
    saved = [line.removeprefix("saved ") for line in out.splitlines() if line.startswith("saved")]
    assert code == 0
    assert {tmp_path / name for name in saved} == set((tmp_path / "figures").iterdir()) != set()
    assert run("plot --help")[0] == 0


def test_plot_solves_a_model_file(run, tmp_path):
    savemat(
        tmp_path / "line.mat",
        {"A": [[1.0, 1.0]], "b": [1.0], "c": [1.0, 2.0], "lo": [0.0, 0.0], "hi": [2.0, 2.0]},
    )
    code, out, _ = run("plot line.mat --only convergence")
    assert code == 0 and "SOLVED" in out and "saved" in out


def test_bench_and_report(run, tmp_path):
    code, table, bar = run("bench hs --names HS6,HS71 -j1 --out rows.jsonl")
    assert (code, "2/2" in bar) == (0, True)
    assert table.splitlines()[-1].split()[:3] == ["nlpfilter", "2", "2"]
    assert run("report rows.jsonl") == (0, table, "")
    assert run("report rows.jsonl --csv rows.csv")[0] == 0
    text = (tmp_path / "rows.csv").read_text()
    assert text == run("report rows.jsonl --csv")[1]
    assert [line["problem"] for line in csv.DictReader(text.splitlines())] == ["HS6", "HS71"]
    assert "would overwrite" in run("report rows.jsonl --csv rows.jsonl")[2]
    assert run("report rows.jsonl")[1] == table


@pytest.mark.slow
def test_a_listing_serves_as_names_and_bench_leaves_no_file(run, tmp_path):
    (tmp_path / "names").write_text(run("list hs --names HS2? --class QL --n :2 --sizes")[1])
    code, out, _ = run("bench hs --names names")
    assert (code, out.splitlines()[1].split()[:3]) == (0, ["HS21", "SOLVED", "yes"])
    assert [path.name for path in tmp_path.iterdir()] == ["names"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve HS710", "HS71"),
        ("solve HS71 -o toll=1", "did you mean 'tol'"),
        ("solve HS71 -o tol", "expected KEY=VALUE"),
        ("solve HS71 -p N=3", "HS71 has no parameter 'N'"),
        ("solve masses -p size=3", "masses has no parameter 'size'; it has masses, steps"),
        ("bench cutset", "did you mean the set cutest"),
        ("bench hs --class ZZ", "no problem is selected"),
        ("bench hs --n 1-5", "LEAST:MOST"),
        ("report gone.jsonl", "gone.jsonl: No such file"),
    ],
)
def test_bad_input_exits_with_two_and_names_the_cause(run, line, cause):
    code, out, errors = run(line)
    assert (code, out) == (2, "")
    assert cause in errors
    assert "Traceback" not in errors


def test_an_error_in_the_users_file_shows_its_line(run, tmp_path):
    (tmp_path / "model.py").write_text("import nlpfilter as nf\nnf.Problem(lambda x: y, [0.0])")
    code, _, errors = run("solve model.py")
    assert code == 2
    assert 'model.py", line 2' in errors
    assert "NameError" in errors


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("solve cutest:HS71", "cutest"),
        ("solve s2mpj:HS71", "s2mpj"),
        ("bench hs --against ipopt", "peers"),
    ],
)
def test_a_missing_extra_is_named(run, monkeypatch, line, extra):
    importlib.import_module("nlpfilter.formats.sif.s2mpj")._table.cache_clear()
    monkeypatch.delitem(sys.modules, "pycutest", raising=False)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    code, _, errors = run(line)
    assert (code, f"`{extra}` extra" in errors) == (2, True)
