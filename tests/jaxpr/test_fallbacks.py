"""A new JAX may break any rewrite. Each is broken here, and the answer must still be right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import nlpfilter as nf
from nlpfilter.caching.shelf import Shelf
from nlpfilter.derivatives import evaluation, parts
from nlpfilter.derivatives.sparsity import interpreter
from nlpfilter.jaxpr import compiler, foreign, hoisting, program
from nlpfilter.jaxpr.operation import as_operation
from nlpfilter.model import traced_source
from nlpfilter.native.front import translation
from nlpfilter.native.routine import Routine

GOAL = np.linspace(1.0, 2.0, 6)


@pytest.fixture(autouse=True)
def empty_shelves(monkeypatch):
    monkeypatch.setenv("NLPFILTER_CACHE", "off")
    monkeypatch.setattr(evaluation, "_EXECUTABLES", Shelf(8))
    monkeypatch.setattr(traced_source, "_PATTERNS", Shelf(8))


def with_a_scan():
    """The running sums must be GOAL."""
    sums = lambda x: lax.scan(lambda total, step: (total + step,) * 2, 0.0, 2.0 * x)[1] / 2.0
    return nf.Problem(lambda x: (x**2).sum(), np.zeros(6), constraints=nf.eq(sums, GOAL))


def without_a_scan():
    return nf.Problem(lambda x: ((3.0 * jnp.cumsum(x) - 3.0 * GOAL) ** 2).sum(), np.zeros(6))


def assert_right(result):
    assert result.success
    np.testing.assert_allclose(np.cumsum(result.x), GOAL, atol=1e-7)


def refuse(*arguments, **keywords):
    raise KeyError("num_consts")


def wrong_scan(eqn, operands, scan=hoisting._scan):
    return [result + 0.5 for result in scan(eqn, operands)]


def wrong_numbers(jaxpr, lift=program._lift_numbers):
    template, numbers = lift(jaxpr)
    return template, numbers + 1


@pytest.mark.parametrize("build", [with_a_scan, without_a_scan])
def test_sound_rewrites_are_kept(build):
    result = nf.solve(build())
    assert_right(result)
    assert result.derivatives == "JAX"


@pytest.mark.parametrize(
    ("build", "module", "name", "broken", "reason"),
    [
        (with_a_scan, hoisting, "_scan", wrong_scan, "a wrong value"),
        (with_a_scan, hoisting, "_scan", refuse, "num_consts"),
        (with_a_scan, parts, "degrees", refuse, "num_consts"),
        (without_a_scan, program, "_lift_numbers", wrong_numbers, "a wrong value"),
        (without_a_scan, program, "_lift_numbers", refuse, "num_consts"),
    ],
)
def test_a_broken_rewrite_gives_way_to_plain_jax(monkeypatch, build, module, name, broken, reason):
    monkeypatch.setattr(module, name, broken)
    result = nf.solve(build())
    assert_right(result)
    assert result.derivatives.startswith("plain JAX") and reason in result.derivatives


def test_a_broken_sparsity_rule_gives_dense_derivatives(monkeypatch):
    monkeypatch.setitem(interpreter._RULES, "scan", refuse)
    with pytest.warns(UserWarning, match="num_consts"):
        assert_right(nf.solve(with_a_scan(), linear_solver="sparse"))


@pytest.fixture
def wrong_native_code(monkeypatch):
    monkeypatch.setitem(translation.FORMULAS, "mul", translation.FORMULAS["add"])


def test_wrong_native_derivatives_give_way_to_xla(wrong_native_code):
    result = nf.solve(with_a_scan())
    assert_right(result)
    assert "a wrong value from native code" in result.derivatives


@pytest.mark.slow
def test_a_wrong_native_solver_gives_way_to_xla(wrong_native_code):
    solver = nf.compile(with_a_scan())
    assert solver.obstacle == "a wrong value from native code"
    assert_right(solver())


def test_an_error_in_the_native_compiler_gives_way_to_xla(monkeypatch):
    monkeypatch.setitem(translation.FORMULAS, "sin", refuse)
    routine = Routine(jnp.sin, GOAL)
    assert "num_consts" in routine.obstacle
    np.testing.assert_allclose(routine(GOAL), np.sin(GOAL))


def test_xla_has_the_structures_that_the_handler_reads():
    assert foreign.structures_fit()


def test_with_other_structures_xla_calls_native_code_through_python(monkeypatch):
    monkeypatch.setitem(foreign._SIZES, "Buffer", 4096)
    monkeypatch.setattr(foreign, "structures_fit", foreign.structures_fit.__wrapped__)
    assert not foreign.structures_fit()
    routine, rows = Routine(jnp.sin, GOAL), np.outer([1, 2], GOAL)
    mapped = jax.jit(jax.vmap(lambda row: as_operation(routine, row)))
    assert "callback" in mapped.lower(rows).as_text()
    np.testing.assert_allclose(mapped(rows), np.sin(rows))


def test_a_flag_that_xla_no_longer_knows_is_left_out():
    lowered = jax.jit(jnp.sin).lower(GOAL)
    compiled = compiler.compile_with(lowered, compiler.HASTY | {"xla_retired_flag": True})
    np.testing.assert_allclose(compiled(GOAL), np.sin(GOAL))
