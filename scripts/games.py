"""Measure the solver for games, against nashopt and against best responses by Ipopt.

    python scripts/games.py [set] [speed] [horizon] [--write]

It needs nashopt, qpsolvers and cyipopt. With --write, the tables go into docs/games.md.
"""

import argparse
import contextlib
import io
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from pages import replace_section, table, this_machine
from timing import digits, duration

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.problems.games import facchinei_kanzow, mpc_mhe

PAGE = Path(__file__).resolve().parents[1] / "docs" / "games.md"
RACED = "A.5", "A.12", "A.13", "A.15", "A.18"
MOST_ROUNDS = 200


def processor_seconds(action, repeats=1):
    start = time.process_time()
    for _ in range(repeats):
        value = action()
    return value, (time.process_time() - start) / repeats


class Flat:
    """A game without latent variables, as the peers take it: one vector, player after player."""

    def __init__(self, game):
        source = game._source
        self.game, self.roles, self.x0 = game, source.roles, source.x0
        self.unflatten, self.limits = source.variables.unflatten, source.limits(EAGER, source.data)
        self.selected = lambda rows: source.stack.selected(self.roles.stacked[rows], source.data)
        self.sizes = np.bincount(self.roles.owners).tolist()

    def cost(self, player):
        objective = self.game.players[sorted(self.game.players)[player]].objective
        return lambda x: objective(self.unflatten(x))

    def distinct_rows(self):
        """A row that several players have counts once."""
        evaluate = self.game._source.evaluator(())
        points = np.random.default_rng(0).uniform(0.1, 1, (3, len(self.x0)))
        values = np.array([evaluate(point)[1] - self.limits.row_upper for point in points])
        return np.sort(np.unique(values, axis=1, return_index=True)[1])

    def confirms(self, x):
        return bool(
            np.isfinite(x).all() and nf.check_equilibrium(self.game, self.unflatten(x), starts=2)
        )


def by_nashopt(flat, variational=False):
    """Its point, and the time of its iterations alone. It takes every row as binding all."""
    from nashopt import GNEP
    from nashopt.nonlinear import gnep_base

    lower, upper, _, row_upper = flat.limits
    rows = {}
    if len(row_upper):
        values = flat.selected(kept := flat.distinct_rows())
        rows = {"g": lambda x: values(x) - row_upper[kept], "ng": len(kept)}
    costs = [flat.cost(player) for player in range(flat.roles.count)]
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        game = GNEP(flat.sizes, costs, lb=lower, ub=upper, variational=variational, **rows)

    seconds = []

    def clocked(solver):
        """The first run may still compile, so the second is timed."""

        def run(*arguments, **keywords):
            solver(*arguments, **keywords)
            found, spent = processor_seconds(lambda: solver(*arguments, **keywords))
            seconds.append(spent)
            return found

        return run

    def solve():
        solvers = {name: clocked(getattr(gnep_base, name)) for name in ("root", "least_squares")}
        with (
            contextlib.redirect_stdout(io.StringIO()),
            warnings.catch_warnings(action="ignore"),
            mock.patch.multiple(gnep_base, **solvers),
        ):
            found = game.solve(np.clip(flat.x0, lower, upper), verbose=0)
        return np.asarray(found.x), seconds[-1]

    return solve


class Response:
    """One player's problem for Ipopt, with jitted derivatives. `x` holds the others' choices."""

    def __init__(self, flat, player, x):
        import cyipopt

        self.own, rows = flat.roles.moved_by(player), flat.roles.binding(player)
        whole = lambda own, x: x.at[self.own].set(own)
        f, c = lambda *a: flat.cost(player)(whole(*a)), lambda *a: flat.selected(rows)(whole(*a))
        lagrangian = lambda own, x, y, weight: weight * f(own, x) + y @ c(own, x)
        triangle = np.tril_indices(len(self.own))

        def bound(function):
            jitted = jax.jit(function)
            return lambda own, *more: np.asarray(jitted(own, x, *more))

        self.objective, self.gradient = bound(f), bound(jax.grad(f))
        self.constraints, self.jacobian = bound(c), bound(lambda *a: jnp.ravel(jax.jacfwd(c)(*a)))
        self.hessian = bound(lambda *a: jax.hessian(lagrangian)(*a)[triangle])
        lower, upper, row_lower, row_upper = flat.limits
        limits = lower[self.own], upper[self.own], row_lower[rows], row_upper[rows]
        self.ipopt = cyipopt.Problem(len(self.own), len(rows), self, *limits)
        self.ipopt.add_option("print_level", 0)
        self.ipopt.add_option("sb", "yes")


def by_best_responses(flat):
    """The players respond in turn, until none moves by more than 1e-6."""
    x = flat.x0.copy()
    players = [Response(flat, player, x) for player in range(flat.roles.count)]

    def rounds():
        x[:] = flat.x0
        for _ in range(MOST_ROUNDS):
            before = x.copy()
            for player in players:
                x[player.own] = player.ipopt.solve(x[player.own])[0]
            if abs(x - before).max() <= 1e-6:
                break
        return x.copy()

    for player in players:
        player.ipopt.solve(x[player.own])
    return lambda: processor_seconds(rounds)


def test_set():
    rows = []
    for name, build in facchinei_kanzow.ALL.items():
        flat = Flat(build())
        result = nf.solve(flat.game)
        ours = bool(result.success and nf.check_equilibrium(result, starts=2))
        theirs = any(flat.confirms(by_nashopt(flat, way)()[0]) for way in (True, False))
        rows.append((name, ours, result.nit, theirs))
        print(*rows[-1], flush=True)

    def summary(solver, column):
        missed = [row[0] for row in rows if not row[column]]
        return solver, f"{len(rows) - len(missed)} of {len(rows)}", ", ".join(missed) or "none"

    return table(
        ["solver", "confirmed", "missed"], [summary("nlpfilter", 1), summary("nashopt", 3)]
    )


def speed():
    rows = []
    for name in RACED:
        flat = Flat(facchinei_kanzow.ALL[name]())
        solver = nf.compile(flat.game)
        assert solver().success
        ours = processor_seconds(solver, 500)[1]
        rows.append([name, duration(ours)])
        for peer in (by_nashopt, by_best_responses):
            x, seconds = peer(flat)()
            note = "" if flat.confirms(x) else ", no equilibrium"
            rows[-1].append(f"{duration(seconds)} ({digits(seconds / ours)}x{note})")
        print(*rows[-1], flush=True)
    return table(["game", "compiled", "nashopt", "best responses by Ipopt"], rows)


def horizon():
    rows = []
    for steps in (100, 300, 1000):
        solver = nf.compile(mpc_mhe.dc_motor(steps * 2 // 5, steps * 3 // 5, penalty=5000.0))
        result = solver()
        assert result.success
        each = processor_seconds(solver, 30_000 // steps)[1] / result.nit
        rows.append([f"{steps:,}", result.nit, duration(each), duration(each / steps)])
    return table(["horizon", "iterations", "each iteration", "for each stage"], rows)


def main():
    parts = {"set": test_set, "speed": speed, "horizon": horizon}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()!r}")
    for name in arguments.parts or parts:
        print(text := f"{parts[name]()}\n\n{this_machine(1)}.")
        if arguments.write:
            replace_section(name, text, PAGE)


if __name__ == "__main__":
    main()
