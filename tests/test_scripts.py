"""The benchmark scripts: the peers get the same models, and figures are counted fairly."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from nlpfilter import problems
from nlpfilter.model.as_callbacks import as_callbacks

SCRIPTS = Path(__file__).parents[1] / "scripts"
SMALL = {
    "masses": {"masses": 3, "steps": 4},
    "van_der_pol": {"steps": 5},
    "rocket_car": {"steps": 4},
    "tree": {"branchings": 2, "depth": 3},
    "bioreactor": {"scenarios": 3, "steps": 2},
    "portfolio": {"depth": 2, "assets": 3},
    "pde": {"grid": 4},
    "lasso": {"samples": 6},
    "svm": {"samples": 6},
    "hougen_watson": {"samples": 6},
    "localization": {"steps": 6},
    "arx_mpc": {"steps": 6},
}


@pytest.fixture
def script(monkeypatch):
    """Import a module of scripts/."""
    monkeypatch.syspath_prepend(SCRIPTS)
    return importlib.import_module


def run(name, *arguments):
    command = [sys.executable, SCRIPTS / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def needs(package):
    return pytest.importorskip(package, reason=f"{package} comes with the extra `peers`")


@pytest.mark.parametrize("model", SMALL)
def test_peers_get_the_same_model(script, model):
    casadi = needs("casadi")
    programs, case = script("racing.programs"), script("racing.cases").Case("", model, SMALL[model])
    nlp, arguments = programs.flat_program(case, programs.model_data(case))
    twin = casadi.Function("twin", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])
    ours = as_callbacks(problems.load(model, **SMALL[model]))

    x = np.random.default_rng(0).uniform(0.1, 0.9, ours.x0.size)
    objective, rows = twin(x, arguments["p"])
    np.testing.assert_allclose(float(objective), ours.objective(x), rtol=1e-12)
    np.testing.assert_allclose(rows.full().ravel(), ours.constraints(x), atol=1e-12)
    names = {"x0": "x0", "lbx": "lower", "ubx": "upper", "lbg": "row_lower", "ubg": "row_upper"}
    for theirs, name in names.items():
        np.testing.assert_array_equal(arguments[theirs], getattr(ours, name))


@pytest.mark.parametrize("peer", ["Ipopt", "Fatrop", "Pounce"])
@pytest.mark.parametrize("model", ["masses", "van_der_pol", "rocket_car"])
def test_peers_reach_the_stated_objective(script, model, peer):
    needs("casadi")
    if peer == "Pounce":
        needs("pounce")
    case = script("racing.cases").contested_cases(model)[0]
    runner = getattr(script("racing.peer_runners"), peer)(case)
    runner.set_up()
    outcome = runner.outcome(runner.solve())
    assert outcome.solved
    assert outcome.objective == pytest.approx(problems.info(model).best, rel=1e-6)


def race_results(script, rows):
    """Results from (case, solver, seconds, objective)."""
    module = script("racing.results")
    results = module.Results()
    for case, solver, seconds, objective in rows:
        measured = module.Measurement(True, "", objective, 10, 100, seconds, 3, 1.0, 300, 200)
        results.record(case, solver, measured, "a machine")
    return results


def line_with(lines, text):
    (line,) = (line for line in lines if text in line)
    return line.strip()


def test_race_counts_a_time_only_at_the_same_objective(script):
    cases = [case.name for case in script("racing.cases").contested_cases("masses", "van_der_pol")]
    rows = [(case, "ipopt", 40.0, 1.0) for case in cases]
    rows += [(case, "compile", 1.0, 1.0) for case in cases]
    rows += [(cases[0], "compile", 0.001, 2.0), (cases[1], "compile", 16.0, 1.0)]
    page = script("racing.table").markdown(race_results(script, rows), "race.png")
    assert "| chains | 20x of 4 |" in page
    assert "other objective: 2" in page


def test_race_takes_the_median_of_its_rounds_and_hides_no_failure(script):
    module = script("racing.results")
    rows = [("tree-4", solver, t, 5.0) for solver, t in (("solve", 9), ("ipopt", 1), ("staged", 2))]
    rounds = list(race_results(script, rows).runs["tree-4"].values())
    assert module.typical(rounds).seconds == 2
    assert module.typical([*rounds, module.Failure("late")]) == module.Failure("late")


def test_race_results_survive_their_file(script, tmp_path):
    module, path = script("racing.results"), tmp_path / "race.json"
    results = race_results(script, [("tree-4", "ipopt", 2.0, 5.0)])
    results.record("tree-4", "pounce", module.Failure("over 60 s"), "another machine")
    results.save(path)
    assert module.Results.load(path) == results
    for damaged in ("", "[]", '{"format_version": 2, "runs": []}'):
        path.write_text(damaged)
        with pytest.raises(ValueError, match="format version 1"):
            module.Results.load(path)


def test_race_selects_its_runs(script):
    race, stored = script("race"), race_results(script, [("tree-4", "solve", 1.0, 5.0)])
    plan = lambda text: race.schedule(race.parse_arguments(text.split()), stored)

    huge = [pair for pair in plan("") if pair[0] in ("tree-12", "portfolio-8")]
    assert huge == [("tree-12", "staged")]
    assert {solver for _, solver in plan("--solvers ours")} == {"solve", "compile", "staged"}
    assert plan("--models tree --solvers solve fatrop --resume") == [("tree-8", "solve")]
    assert plan("--models tree-12 --solvers ipopt") == [("tree-12", "ipopt")]
    assert plan("--report-only") == []


def test_hock_schittkowski_report_names_what_goes_wrong(script):
    run = script("hs_bench.measure").Run
    solved = lambda objective, seconds: run("SOLVED", objective, 10, 1.0, seconds, (0,), True)
    runs = {
        "ipopt": {name: solved(1.0, 8.0) for name in "ABCD"},
        "eager": {
            "A": solved(1.0, 1.0),
            "B": solved(1.0, 4.0),
            "C": solved(2.0, 0.001),
            "D": solved(1.0, 0.001)._replace(verified=False),
        },
    }
    lines = list(script("hs_bench.summary").report(runs, limited_memory=False))
    assert line_with(lines, "SOLVED but") == "SOLVED but not verified: D"
    assert line_with(lines, "higher minimum").endswith(": C")
    assert line_with(lines, "repeated solve()").endswith("(2 problems): 4")
    assert line_with(lines, "compiled re-solve").endswith("no data")


@pytest.mark.slow
def test_race_runs_every_entrant(tmp_path):
    needs("casadi"), needs("pounce")
    files = {"results": "race.json", "table": "race.md", "figure": "race.png"}
    options = [f"--{option}={tmp_path / name}" for option, name in files.items()]
    run("race.py", "--models", "masses-6x10", *options)
    runs = json.loads((tmp_path / "race.json").read_text())["runs"]
    assert len(runs) == 6
    for row in runs:
        assert row["objective"] == pytest.approx(53.212172, rel=1e-6), row
    assert "](race.png)" in (tmp_path / "race.md").read_text()
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_hock_schittkowski_script_verifies_every_side():
    needs("cyipopt")
    output = run("hock_schittkowski.py", "HS71")
    assert "ipopt: 1 of 1 verified, in 8 iterations" in output
    assert "eager: 1 of 1 verified" in output
    assert "traced: 1 of 1 verified" in output
    assert "no data" not in output


@pytest.mark.slow
def test_resolve_script_reports_both_parts():
    needs("cyipopt")
    sizes = "--models masses --engines eager --samples 3 --batch 8 --peer-batch 4"
    output = run("resolve.py", *sizes.split())
    assert output.count("from the solution: 0.0") == 2
    assert "vmap: 8 of 8 solved" in output
    assert "Ipopt: 4 of 4 solved" in output
