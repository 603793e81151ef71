"""Recurrences rolled into scans, against the loops as written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.jaxpr.equations import nested_equations
from nlpfilter.jaxpr.grouping import grouped
from nlpfilter.jaxpr.program import Program
from nlpfilter.jaxpr.rolling import rolled
from nlpfilter.native.routine import Routine

N = 14
DATA = np.random.default_rng(0).normal(size=(N, 3))


def simulation(x, p):
    state, states = jnp.array([1.0, 0.0, p[0]]), []
    for k in range(N):
        state = state + 0.1 * k * jnp.sin(state[::-1] * x[k]) + DATA[k] * p[N - 1 - k]
        states.append(state)
    return state @ state, jnp.stack(states[2::3])


def two_lags(x, p):
    history = [0.5, x[0]]
    for k in range(N):
        history.append(jnp.tanh(history[-1]) * x[k] - 0.3 * history[-2] ** 2)
    return history[-1], history[5]


def written_in_place(x, p):
    path = jnp.ones(N + 1)
    for k in range(N):
        path = path.at[k + 1].set(jnp.cos(path[k]) * x[k])
    return (path,)


def one_after_another(x, p):
    level, product = 1.0, 1
    for value in [*x]:
        level = jax.nn.softplus(level - value)
    for k in range(N - 1):
        product *= level + x[k : k + 2] @ p[:2]
    return product, level


def scenarios(x, p):
    ends = []
    for scenario in range(7):
        state = p[scenario]
        for k in range(N):
            state = jnp.sin(state) * x[k]
        ends.append(state * state + 1)
    return (jnp.stack(ends),)


def with_a_value_of_its_first_turn(x, p):
    values = [x[0]]
    for k in range(N):
        values.append(jnp.sin(values[-1]) * values[min(k, 1)] + x[k])
    return (values[-1],)


def slopes(program, x, p):
    def function(x):
        values, backward = jax.vjp(lambda x: program(x, p), x)
        return values, backward(values)

    return jax.tree.leaves(Routine(function, x)(x))


@pytest.mark.parametrize(
    "model",
    [
        simulation,
        two_lags,
        written_in_place,
        one_after_another,
        scenarios,
        with_a_value_of_its_first_turn,
    ],
)
def test_values_and_slopes_are_kept(model):
    x, p = np.random.default_rng(1).uniform(0.5, 1.5, (2, N))
    written = Program(model, x, p)
    short = rolled(written)
    length = lambda program: len([*nested_equations(program.jaxpr.eqns)])
    assert length(short) < 0.7 * length(written)
    for pair in zip(slopes(short, x, p), slopes(written, x, p), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-12)


def test_turns_that_look_back_irregularly_stay_as_they_are():
    def model(x):
        values = [x[0]]
        for k in range(100):
            values.append(jnp.sin(values[-1]) * values[k // 2] + x[k])
        return values[-1:]

    written = Program(model, np.ones(100))
    assert grouped(written) is written


def test_a_simulation_in_a_loop_is_solved():
    """Least effort that brings s <- a s + u from 0 to 1 is in proportion to the powers of a."""

    def end(u):
        state = 0.0
        for k in range(120):
            state = 0.98 * state + u[k]
        return state

    problem = nf.Problem(lambda u: u @ u, np.zeros(120), constraints=[nf.eq(end, 1)])
    result, powers = nf.solve(problem), 0.98 ** np.arange(120)[::-1]
    assert len(problem._source._program.jaxpr.eqns) < 30 and result.derivatives == "JAX"
    np.testing.assert_allclose(result.x, powers / (powers @ powers), atol=1e-8)
