"""A game, checked and made flat."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from nlpfilter.derivatives.interface import Fault
from nlpfilter.engine import Array, Engine
from nlpfilter.engine.eager import EAGER
from nlpfilter.games.derivatives import Derivatives, Stack
from nlpfilter.games.layout import Roles
from nlpfilter.games.sibling import GameMethod
from nlpfilter.linalg.interface import Pattern
from nlpfilter.model.constraints import Constraint
from nlpfilter.model.standard import Limits
from nlpfilter.model.tracing import trace_problem
from nlpfilter.model.trees import Shape, flat
from nlpfilter.options import Options, refuse_trust_region

SHARED = "shared"


class GameSource:
    """All the functions are traced as the rows of one problem, the stack: the objectives first.

    The game's own `rows` are those that have a multiplier, so a latent row is there once for each
    player. Players are numbered by sorted name, as JAX orders a dict.
    """

    def __init__(self, game: Any, is_zero_sum: bool) -> None:
        self.names = names = sorted(game.players)
        self.first = names.index(next(iter(game.players)))
        """The player whose objective the records show."""
        blocks = [
            Constraint(game.players[name].objective, None, None, f"the objective of {name}")
            for name in names
        ]

        def stacked(given: tuple[Constraint, ...], label: str) -> tuple[int, ...]:
            named = [replace(b, name=b.name or f"{label}[{i}]") for i, b in enumerate(given)]
            blocks.extend(named)
            return tuple(range(len(blocks) - len(named), len(blocks)))

        own = {
            name: stacked(game.players[name].constraints, f"{name}.constraints") for name in names
        }
        latent = stacked(game.latent_constraints, "latent_constraints")
        self.blocks = {name: own[name] + latent for name in names}
        """The stack's blocks behind each entry of a result's multipliers."""
        self.blocks[SHARED] = stacked(game.shared, SHARED)
        bounds = (_bound(game.players, side) for side in ("lower", "upper"))
        trace = trace_problem(
            lambda *_: 0.0, game.x0, blocks, next(bounds), next(bounds), None, game.params
        )
        self.stack = stack = Stack(trace, None)
        self.variables, self.x0, self.traits = stack.variables, stack.x0, stack.traits
        self.params, self.parameters, self.data = trace.params, stack.parameters, stack.data
        self.costs = Shape.of(dict.fromkeys(names, np.zeros(())), "fun")
        self.rows = self._rows(latent)
        self.roles = self._roles(game, latent, is_zero_sum)
        self._check()
        self.sibling = GameMethod(self)

    @cached_property
    def derived(self) -> Derivatives:
        with jax.core.eval_context():
            return Derivatives(self.stack, self.roles)

    def limits(self, engine: Engine, data: tuple[Array, ...]) -> Limits:
        lower, upper, *of_rows = self.stack.limits(engine, data)
        return Limits(lower, upper, *(side[..., self.roles.stacked] for side in of_rows))

    def tune(self, options: Options, given: frozenset[str]) -> Options:
        refuse_trust_region(options, "the method for games")
        if options.hessian_approximation != "exact":
            raise ValueError(
                "a game needs exact second derivatives, to test each player's curvature; "
                "leave hessian_approximation at 'exact'"
            )
        return options

    def derivatives(self, options: Options) -> str:
        return self.stack.derivatives(options)

    def patterns(self, options: Options) -> tuple[Pattern, Pattern]:
        return self.derived.layout.overview()

    def find_fault(self, options: Options, x: np.ndarray, data: tuple[Any, ...]) -> Fault | None:
        """Its row is one of the stack's."""
        return self.stack.find_fault(options, x, data)

    def evaluator(self, data: tuple[np.ndarray, ...]) -> Any:
        """x -> the first player's objective, and the rows."""
        values, y = self.derived.functions(EAGER, data).values, np.zeros(self.rows.size)

        def evaluate(x: np.ndarray) -> tuple[Any, np.ndarray]:
            costs, c, _ = values(x, y)
            return costs[self.first], c

        return evaluate

    def _rows(self, latent: tuple[int, ...]) -> Shape:
        shapes, labels = self.stack.rows.shapes, self.stack.rows.labels
        entries = [(key, block) for key in sorted(self.blocks) for block in self.blocks[key]]
        return Shape(
            jax.tree.structure(self.blocks),
            [np.empty(shapes[block]) for _, block in entries],
            [f"{key}." * (block in latent) + labels[block] for key, block in entries],
        )

    def _roles(self, game: Any, latent: tuple[int, ...], is_zero_sum: bool) -> Roles:
        count, slices, x0 = len(self.names), self.stack.rows.slices, game.x0
        number = dict(zip(self.names, range(count), strict=True))
        rows = [
            (row, number.get(key, count), block in latent)
            for key in sorted(self.blocks)
            for block in self.blocks[key]
            for row in range(slices[block].start, slices[block].stop)
        ]
        stacked, row_owners, is_latent = np.array(rows, int).reshape(-1, 3).T
        owners = [np.full(flat(x0[key]).size, number.get(key, count)) for key in sorted(x0)]
        return Roles(count, np.concatenate(owners), row_owners, stacked, is_latent > 0, is_zero_sum)

    def _check(self) -> None:
        roles, rows = self.roles, self.stack.rows
        for label, shape in zip(rows.labels[: roles.count], rows.shapes, strict=False):
            if np.prod(shape) != 1:
                raise ValueError(
                    f"{label} must return one real number (a scalar), but returns shape {shape}; "
                    "sum its terms"
                )
        limits = self.limits(EAGER, self.data)
        if (ranged := roles.is_latent & (limits.row_lower != limits.row_upper)).any():
            raise ValueError(
                f"{rows.name(roles.stacked[ranged.argmax()])} is not an equality; give an "
                "inequality to the player who must heed it, or put it in shared"
            )
        equations, unknowns = roles.is_latent.sum() // roles.count, len(roles.latent)
        if equations != unknowns:
            raise ValueError(
                f"latent has {unknowns} variables and latent_constraints has {equations} rows, but "
                "it takes one row to determine each; give a variable that is left free to a player"
            )


def _bound(players: Any, side: str) -> Any:
    given = {name: getattr(player, side) for name, player in players.items()}
    if not any(map(callable, given.values())):
        return given
    return lambda params: {name: b(params) if callable(b) else b for name, b in given.items()}
