"""A check of an equilibrium that shares nothing with the method that found it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.api import solve
from nlpfilter.engine.eager import EAGER
from nlpfilter.games.problem import Game
from nlpfilter.games.source import SHARED
from nlpfilter.model.constraints import Constraint
from nlpfilter.model.problem import Problem
from nlpfilter.model.trees import flat
from nlpfilter.result import Result
from nlpfilter.status import Status
from nlpfilter.task import read_task

_FEASIBLE = 1e-8
"""A response may miss its rows by this much."""
_REACH = 3.0
"""Random starts lie within this many times a variable's size of it, or anywhere in a finite box."""


class Response(NamedTuple):
    """The best that one player was found to do, with the others held still."""

    gain: float
    """By how much its cost falls. NaN if no solve converged."""
    cost: float
    x: dict[str, Any]
    """Its own variables, and the latent ones."""


@dataclass(frozen=True, repr=False)
class EquilibriumCheck:
    """True if the point is feasible and no player was found to gain."""

    responses: dict[str, Response]
    violation: float
    """The most by which the point misses a limit, relative to that limit's size."""
    tol: float

    @property
    def gains(self) -> dict[str, float]:
        return {name: response.gain for name, response in self.responses.items()}

    @property
    def ok(self) -> bool:
        return self.violation <= self.tol and all(map(self._is_content, self.responses.values()))

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [
            "An equilibrium: no player gains." if self.ok else "Not confirmed as an equilibrium."
        ]
        if not self.violation <= self.tol:
            lines.append(f"  The point misses a limit by {self.violation:.3g}.")
        for name, response in self.responses.items():
            verdict = "" if self._is_content(response) else ", and would rather move"
            found = f"gains {response.gain:.3g}{verdict}"
            lines.append(
                f"  {name} {'has no known response' if np.isnan(response.gain) else found}"
            )
        return "\n".join(lines)

    def _is_content(self, response: Response) -> bool:
        return response.gain <= self.tol * max(1.0, abs(response.cost + response.gain))


def check_equilibrium(
    game: Game | Result,
    x: Any = None,
    *,
    params: Any = None,
    starts: int = 5,
    seed: int = 0,
    tol: float = 1e-6,
) -> EquilibriumCheck:
    """Solve each player's own problem, with the others held at `x`, and report what it gains.

    Give a game and a point, or a result. The first of the `starts` is the point itself, and the
    others are random. A gain counts if it is above `tol`, relative to a cost above 1.
    """
    if isinstance(game, Result):
        x = game.x if x is None else x
        game, params = game.problem, game.params if params is None else params
    if not isinstance(game, Game):
        raise TypeError("check_equilibrium needs a Game, or the result of one that was not pickled")
    if x is None:
        raise TypeError("x is missing; give the point to check, or a result in place of the game")
    if not isinstance(starts, int | np.integer) or starts < 1:
        raise ValueError(f"starts must be a whole number, at least 1, but is {starts!r}")
    source: Any = game._source
    point, _, data = read_task(source, x.x if isinstance(x, Result) else x, params)
    lower, upper, row_lower, row_upper = source.stack.limits(EAGER, data)
    rows = source.stack.program.on_host(point, *data)[1]
    nearest = np.clip(rows, row_lower, row_upper)
    values, met = np.append(point, rows), np.append(np.clip(point, lower, upper), nearest)
    violation = float((abs(values - met) / np.maximum(abs(met), 1.0)).max())

    # A row that the point misses by round-off is moved there, as a player may be unable to mend it.
    moved = np.where(
        abs(rows - nearest) <= tol * np.maximum(abs(nearest), 1.0), rows - nearest, 0.0
    )
    row_limits = [source.stack.rows.unflatten(side + moved) for side in (row_lower, row_upper)]
    x, *bounds = map(source.variables.unflatten, (point, lower, upper))
    given = () if game.params is None else (source.parameters.structure.unflatten(data),)
    random, responses = np.random.default_rng(seed), {}
    for name in game.players:
        problem = _own_problem(game, name, x, given, bounds, row_limits)
        responses[name] = _best_response(problem, rows[source.names.index(name)], starts, random)
    return EquilibriumCheck(responses, violation, tol)


def _own_problem(
    game: Game, name: str, x: dict[str, Any], given: Any, bounds: Any, row_limits: Any
) -> Problem:
    player, numbers = game.players[name], game._source.blocks
    own = lambda tree: {key: tree[key] for key in (name, *(game.latent or ()))}
    held = lambda function: lambda moved, fixed: function(fixed["x"] | moved, *fixed["params"])
    blocks = (*player.constraints, *game.latent_constraints, *game.shared)
    return Problem(
        held(player.objective),
        own(x),
        constraints=[
            Constraint(held(block.fun), row_limits[0][number], row_limits[1][number], block.name)
            for block, number in zip(blocks, numbers[name] + numbers[SHARED], strict=True)
        ],
        lower=own(bounds[0]),
        upper=own(bounds[1]),
        params={"x": x, "params": given},
    )


def _best_response(
    problem: Problem, cost: float, starts: int, random: np.random.Generator
) -> Response:
    source, x = problem._source, flat(problem.x0)
    lower, upper, *_ = source.limits(EAGER, source.data)
    x = np.clip(x, lower, upper)
    reach = np.where(np.isfinite(upper - lower), np.inf, _REACH * np.maximum(abs(x), 1.0))
    low, high = np.maximum(lower, x - reach), np.minimum(upper, x + reach)
    points = [x, *random.uniform(low, high, (starts - 1, len(x)))]
    results = [solve(problem, source.variables.unflatten(point)) for point in points]
    # Any feasible point that costs less refutes the equilibrium, but only a minimum confirms it.
    found = [
        result
        for result in results
        if result.status in (Status.SOLVED, Status.ACCEPTABLE, Status.UNBOUNDED)
        or (result.violation <= _FEASIBLE and result.fun < cost)
    ]
    if not found:
        return Response(np.nan, float(cost), problem.x0)
    best = min(found, key=lambda result: result.fun)
    if best.fun >= cost:
        return Response(0.0, float(cost), problem.x0)
    return Response(float(cost - best.fun), float(best.fun), best.x)
