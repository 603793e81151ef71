"""The benchmark scripts: the peers get the same models, and figures are counted fairly."""

import importlib
import json
import subprocess
import sys
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from nlpfilter import problems
from nlpfilter.batch import Row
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
    "pde in a cube": {"grid": 3, "dimensions": 3},
    "scattered_qp": {"variables": 12},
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
    model, sizes = model.split()[0], SMALL[model]
    programs, case = script("racing.programs"), script("racing.cases").Case("", model, sizes)
    nlp, arguments = programs.flat_program(case, programs.model_data(case))
    twin = casadi.Function("twin", [nlp["x"], nlp["p"]], [nlp["f"], nlp["g"]])
    ours = as_callbacks(problems.load(model, **sizes))

    x = np.random.default_rng(0).uniform(0.1, 0.9, ours.x0.size)
    objective, rows = twin(x, arguments["p"])
    np.testing.assert_allclose(float(objective), ours.objective(x), rtol=1e-12)
    np.testing.assert_allclose(rows.full().ravel(), ours.constraints(x), atol=1e-12)
    names = {"x0": "x0", "lbx": "lower", "ubx": "upper", "lbg": "row_lower", "ubg": "row_upper"}
    for theirs, name in names.items():
        np.testing.assert_array_equal(arguments[theirs], getattr(ours, name))


@pytest.mark.parametrize(
    ("case", "peer"),
    [
        *product(
            ["masses-6x10", "van_der_pol-100", "rocket_car-100"], ["Ipopt", "Fatrop", "Pounce"]
        ),
        ("nnls-2000x1500", "Cyipopt"),
        ("scattered_qp-5000", "Cyipopt"),
    ],
)
def test_peers_reach_the_stated_objective(script, case, peer):
    needs("casadi")
    case = script("racing.cases").CASES[case]
    if peer in ("Pounce", "Cyipopt"):
        needs(peer.lower())
    if peer == "Cyipopt":  # At the model's default size.
        case = replace(case, sizes={"nnls": {}, "scattered_qp": {"variables": 200}}[case.model])
    runner = getattr(script("racing.peer_runners"), peer)(case)
    runner.set_up()
    outcome = runner.outcome(runner.solve())
    assert outcome.solved
    assert outcome.objective == pytest.approx(problems.info(case.model).best, rel=1e-6)


def race_results(script, rows):
    """Results from (case, solver, seconds, objective)."""
    module = script("racing.results")
    results = module.Results()
    for case, solver, seconds, objective in rows:
        measured = module.Measurement(True, "", objective, 10, 100, seconds, 3, 1.0, 300, 200)
        results.record(case, solver, measured, "a machine")
    return results


def test_race_counts_a_time_only_at_the_same_objective(script):
    cases = [case.name for case in script("racing.cases").GROUPS["chains"].cases]
    rows = [(case, "ipopt", 40.0, 1.0) for case in cases]
    rows += [(case, "compile", 1.0, 1.0) for case in cases]
    rows += [(cases[0], "compile", 0.001, 2.0), (cases[1], "compile", 16.0, 1.0)]
    page = script("racing.table").page(race_results(script, rows), "race.png")
    assert "| geometric mean |  | **20x**, of 4 |" in page
    assert "other objective: 2" in page


def test_race_compares_with_the_faster_ipopt(script):
    rows = [
        ("pde-160", solver, t, 5.0) for solver, t in (("solve", 1), ("ipopt", 6), ("cyipopt", 3))
    ]
    assert race_results(script, rows).speedup("pde-160", "solve") == 3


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
    assert huge == [("tree-12", "compile"), ("tree-12", "staged")]
    assert {solver for _, solver in plan("--solvers ours")} == {"solve", "compile", "staged"}
    assert plan("--models tree --solvers solve fatrop --resume") == [("tree-8", "solve")]
    assert plan("--models tree-12 --solvers ipopt") == [("tree-12", "ipopt")]
    assert plan("--models fill --solvers ipopt")[-1] == ("scattered_qp-5000", "ipopt")
    assert plan("--report-only") == []


def test_a_set_is_timed_only_where_both_verify_the_same_minimum(script):
    def row(problem, solver, time, objective=1.0, iterations=10, verified=True):
        return Row(problem, solver, "SOLVED", verified, objective, iterations, time=time)

    rows = [row(name, "ipopt", 0.09) for name in "ABCD"]
    rows += [
        row("A", "nlpfilter", 0.0001),
        row("B", "nlpfilter", 0.394, iterations=11),
        row("C", "nlpfilter", 1e-6, objective=2.0),
        row("D", "nlpfilter", 1e-6, verified=False),
    ]
    text = script("sets").report(rows[::-1], [])
    assert "| verified, of 4 | 3 | 4 |" in text
    assert "| reported solved, but not verified | 1 | 0 |" in text
    assert "minimum |  | 0 / 1 |" in text
    # sqrt(10.1 * 404) - 10 = 53.9
    assert "53.9 ms / 90 ms" in text and "**1.67x**" in text
    assert "slower on |  | 1 of 2 |" in text and "no more iterations |  | 0 of 1 |" in text
    assert "| B | 394 ms (11) | 90 ms (10) | 0.228x |" in text
    assert "| `SOLVED` | **D** |" in text


def test_each_table_has_its_place_in_the_manual(script, tmp_path):
    pages, page = script("pages"), tmp_path / "results.md"
    page.write_bytes(pages.RESULTS_PAGE.read_bytes())
    names = [*script("sets").SETS, "first-answer"]
    for name in names * 2:
        pages.replace_section(name, rf"\1 table of {name}", page)
    text = page.read_text("utf-8")
    assert [text.count(rf"\1 table of {name}") for name in names] == [1] * 4
    assert "## Solving again" in text
    with pytest.raises(SystemExit, match="needs one section"):
        pages.replace_section("other", "", page)


def test_sizes_of_a_sif_file_rise_together(script):
    listed = [("NX", 5), ("NX", 50), ("NX", 20), ("NY", 3), ("NY", 30), ("SEED", 1)]
    text = "".join(f"*IE {key:<20}{value:<15}$-PARAMETER\n" for key, value in listed)
    sizes = script("large_cutest").listed_sizes(text)
    assert sizes == [{"NX": 5, "NY": 3}, {"NX": 20, "NY": 30}, {"NX": 50, "NY": 30}]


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
def test_a_set_runs_and_resumes(tmp_path):
    needs("cyipopt")
    command = "sets.py", "hs", "--names", "HS71", "--jobs", "1", "--folder", tmp_path
    output = run(*command)
    assert "| verified, of 1 | 1 | 1 |" in output
    assert "| `compile()` | 1 |" in output
    assert run(*command) == output


@pytest.mark.slow
def test_first_answers_agree():
    needs("casadi")
    output = run("first_answer.py", "--case", "arx_mpc-5", "--rounds", "1")
    assert output.count("cache |") == 4
    assert "other objective" not in output


@pytest.mark.slow
def test_resolve_script_reports_both_parts():
    needs("cyipopt")
    sizes = "--models masses --samples 3 --batch 8 --peer-batch 4"
    output = run("resolve.py", *sizes.split())
    assert "| 0.0 (0.00) |" in output and "failures" not in output
    assert "| 8 of 8 |" in output
    assert "| Ipopt | 4 of 4 |" in output


def test_the_trust_regions_peer_is_credited_with_its_second_try(script):
    module = script("trust_region")
    good = Row("HS1", "", "SOLVED", verified=True, objective=0.0, iterations=5, time=0.1)
    early = replace(good, problem="HS2", verified=False)
    solvers = {name: [good, replace(early, verified=name != module.PEER)] for name in module.LABELS}
    table = module.report(solvers, [replace(early, verified=True)])
    assert "| verified, of 2 | 2 | 2 | 1 |" in table
    assert "second try at tolerances of 1e-12 |  |  | 2 |" in table
