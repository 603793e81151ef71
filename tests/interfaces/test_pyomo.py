"""Pyomo's solver interfaces, in this process and on the program."""

import os
import sys
from pathlib import Path

import pytest

import nlpfilter

pytestmark = pytest.mark.tools
pyo = pytest.importorskip("pyomo.environ")

from pyomo.contrib.solver.common.factory import SolverFactory as NewerFactory  # noqa: E402

import nlpfilter.interfaces.pyomo  # noqa: E402


def hs71(sense=1):
    model = pyo.ConcreteModel("71 of Hock's")
    x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
    model.cost = pyo.Objective(
        expr=sense * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]), sense=sense
    )
    model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
    model.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    model.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def check(model, sense=1):
    found = model.cost(), model.dual[model.product], model.dual[model.sphere]
    assert [sense * each for each in found] == pytest.approx([17.0140173, 0.5522937, -0.1614686])


@pytest.fixture
def program(tmp_path):
    if os.name != "posix":
        pytest.skip("the stand-in for the installed command is a shell script")
    path, root = tmp_path / "nlpfilter", Path(nlpfilter.__file__).parents[1]
    path.write_text(f'#!/bin/sh\nPYTHONPATH="{root}" exec "{sys.executable}" -m nlpfilter "$@"\n')
    path.chmod(0o755)
    return str(path)


@pytest.mark.parametrize("sense", [1, -1])
def test_in_this_process_and_again_from_the_suffixes(sense, capsys):
    model, solver = hs71(sense), pyo.SolverFactory("nlpfilter")
    assert solver.available() and pyo.check_optimal_termination(solver.solve(model))
    check(model, sense)
    assert sense * model.ipopt_zL_out[model.x[0]] == pytest.approx(1.0878712)
    assert capsys.readouterr().out == ""
    model.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.ipopt_zL_in.update(model.ipopt_zL_out)
    options = {"warm_start_init_point": "yes", "OF_max_iter": 1}
    assert pyo.check_optimal_termination(solver.solve(model, options=options, tee=True))
    assert "EXIT: Optimal" in capsys.readouterr().out


def test_scaling_factors_change_the_path_and_not_the_answer():
    logs = []
    for method in ("none", "user-scaling"):
        model = hs71()
        model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        model.scaling_factor.update([(model.cost, 10), (model.x[1], 50), (model.sphere, 0.01)])
        solver = pyo.SolverFactory("nlpfilter", options={"nlp_scaling_method": method})
        solver.solve(model)
        check(model)
        logs.append([line for line in solver._log.splitlines() if line.startswith("   1 ")])
    assert logs[0] != logs[1]


def test_failures():
    model, solver = hs71(), pyo.SolverFactory("nlpfilter")
    model.impossible = pyo.Constraint(expr=model.x[0] ** 2 >= 36)
    results = solver.solve(model, symbolic_solver_labels=True, load_solutions=False)
    assert results.solver.termination_condition == "infeasible"
    assert "impossible" in results.solver.message
    with pytest.raises(TypeError, match="did you mean 'tol'"):
        solver.solve(model, options={"tool": 1})


def test_the_program_stands_in_for_ipopt(program):
    model, solver = hs71(), pyo.SolverFactory("ipopt", executable=program)
    assert pyo.check_optimal_termination(solver.solve(model, options={"tol": 1e-9}))
    check(model)


@pytest.mark.parametrize("name", ["nlpfilter", "ipopt"])
def test_the_newer_interface_reads_the_log(name, program, caplog):
    model, solver = hs71(), NewerFactory(name)
    if name == "ipopt":
        solver.config.executable, solver._version_timeout = program, 60
    assert solver.available()
    results = solver.solve(model, solver_options={"tol": 1e-9, "s_max": 99})
    check(model)
    figures = results.extra_info
    assert len(figures.iteration_log) == figures.iteration_count + 1 > 4
    assert figures.incumbent_objective == pytest.approx(results.incumbent_objective)
    assert figures.overall_nlp_error < 1e-8 and not caplog.records
    assert results.solution_loader.get_reduced_costs()[model.x[0]] == pytest.approx(1.0878712)


def test_the_log_of_restoration_phases_is_read_too(caplog):
    model = hs71()
    model.impossible = pyo.Constraint(expr=model.x[0] ** 2 + model.x[1] ** 2 >= 60)
    results = NewerFactory("nlpfilter").solve(
        model, load_solutions=False, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition.name == "locallyInfeasible" and not caplog.records
    assert any(row["restoration"] for row in results.extra_info.iteration_log)
