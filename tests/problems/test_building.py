"""The building's hybrid MPC, against a mixed-integer program and against brute force."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from nlpfilter.problems import building as b

YEAR = b.weather(seed=7)


def cost_of(switches, blocks, room, slab, forecast):
    total = 0.0
    for now, pair in zip(zip(*forecast, strict=True), np.repeat(switches, blocks, 0), strict=False):
        room, slab, electricity = b.step(room, slab, *pair, now)
        total += electricity
    return total


def mixed_integer_optimum(room, slab, forecast):
    """HiGHS on the same problem, where the radiators and the chiller are free to plan ahead too."""
    binaries, big = 2 * len(b.BLOCKS), 200.0
    size = binaries + 3 * b.HORIZON
    # An affine expression is its coefficients, and then its constant.
    *variables, one = np.eye(size + 1)
    switches = np.repeat(np.reshape(variables[:binaries], (-1, 2, size + 1)), b.BLOCKS, axis=0)
    powers = np.reshape(variables[binaries:], (-1, 3, size + 1))
    room, slab, cost, nonnegative = room * one, slab * one, 0 * one, []
    for (heating, cooling), (radiators, chiller, tower), outside, sun, occupied in zip(
        switches, powers, *forecast, strict=True
    ):
        gap = tower - b.SLAB_TO_TOWER * (outside * one - slab)
        nonnegative += [big * cooling + sign * tower for sign in (1, -1)]
        nonnegative += [big * (one - cooling) + sign * gap for sign in (1, -1)]
        exchange = b.ROOM_TO_SLAB * (room - slab)
        gains = (b.PEOPLE * occupied + b.WINDOWS * sun + b.ROOM_TO_OUTSIDE * outside) * one
        net = gains - b.ROOM_TO_OUTSIDE * room - exchange + radiators - chiller
        room = room + net / b.ROOM_CAPACITY
        slab = slab + (exchange + b.HEAT_PUMP * heating + tower) / b.SLAB_CAPACITY
        low, high = b.COMFORT if occupied else b.SETBACK
        nonnegative += [room - low * one, high * one - room, radiators, chiller]
        nonnegative += [one - heating - cooling]
        cost = cost + radiators + chiller / b.CHILLER_COP + b.TOWER_PUMP * cooling
        cost = cost + b.HEAT_PUMP / b.heat_pump_cop(outside) * heating
    rows, binary = np.array(nonnegative), np.arange(size) < binaries
    found = milp(
        cost[:-1],
        constraints=LinearConstraint(rows[:, :-1], -rows[:, -1]),
        integrality=binary,
        bounds=Bounds(np.where(binary, 0, -np.inf), np.where(binary, 1, np.inf)),
        options={"mip_rel_gap": 0},
    )
    assert found.success
    return found.fun


def test_the_mpc_finds_the_optimum_of_the_mixed_integer_program():
    rng, used = np.random.default_rng(0), np.zeros(2, bool)
    for week in range(0, 52, 4):
        forecast = YEAR.ahead(168 * week + rng.integers(96))
        slab = forecast.outside.mean() / 3 + rng.uniform(16, 20)
        room = slab + rng.uniform(-1, 1)
        switches, cost = b.plan(room, slab, forecast)
        assert cost == pytest.approx(mixed_integer_optimum(room, slab, forecast), abs=1e-4)
        assert cost == pytest.approx(cost_of(switches, b.BLOCKS, room, slab, forecast))
        used |= switches.any(axis=0)
    assert used.all()


@pytest.mark.parametrize(("hour", "start"), [(26, 17.0), (168 * 28 + 3, 25.0)])
def test_the_mpc_agrees_with_brute_force(hour, start):
    blocks, forecast = (2, 3, 7, 12), YEAR.ahead(hour)
    plans = list(product(b.MODES, repeat=len(blocks)))
    costs = [cost_of(switches, blocks, start, start, forecast) for switches in plans]
    switches, cost = b.plan(start, start, forecast, blocks)
    assert cost == pytest.approx(min(costs)) and switches.any()
    np.testing.assert_array_equal(switches, plans[np.argmin(costs)])


def test_asking_the_mpc_changes_the_log_but_not_the_loop():
    days = b.weather(weeks=1)
    plain, asked = b.simulate(days, b.always_off), b.simulate(days, b.always_off, ask_mpc=True)
    assert asked.cost == plain.cost > 1.2 * b.simulate(days).cost
    assert asked.decisions["slab_heating"].any() and not plain.decisions["slab_heating"].any()
    at_work = plain.features["room"][1:][plain.features["occupied"][:-1] > 0]
    assert b.COMFORT[0] <= at_work.min() <= at_work.max() <= b.COMFORT[1]
