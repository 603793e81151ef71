"""The shift that makes each player's own problem convex.

Newton's method is drawn to every stationary point. With these shifts, a player at a maximum or a
saddle of its own cost is pushed away.
"""

from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.games.method.state import Model, Units
from nlpfilter.linalg.sparse.products import take

_LARGEST_SHIFT = 1e30


class OwnProblems(NamedTuple):
    entries: Array
    diagonal: Array
    """Over x and y, without the rows' sign."""
    units: Units


def shifts_for(model: Model, own: OwnProblems, last: Array) -> Array:
    """One test of the inertia serves all the players. Only if it fails is each tested alone."""
    engine, options, layout = model.engine, model.options, model.layout
    xp, n, players = engine.xp, layout.n, np.arange(layout.roles.count)
    costs, lengths = own.units.costs, own.units.lengths
    loosening = options.jacobian_regularization_value * (lengths * lengths / costs)[n:]
    loosening = xp.where(layout.roles.is_latent, 0.0, loosening)

    @engine.shared
    def is_convex(tested: Array, shift: Scalar) -> Flag:
        diagonal = model.at_seats(own.diagonal + shift * costs) * layout.is_own_seat

        def attempt(loosened: Flag) -> tuple[Flag, Flag, Flag]:
            # A player's rows may depend on each other, or on none of its variables that are free.
            rows = take(own.diagonal[n:] + loosened * loosening, layout.view_rows)
            convex, in_doubt = model.algebra.inertia(own.entries, diagonal, rows, tested)
            return np.True_, convex, loosened | ~in_doubt

        return engine.retry(attempt, np.False_)[1]

    def try_next(now: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        player, shifts = now
        shift, before = shifts[player], last[player]
        done = is_convex(players == player, shift) | (shift > _LARGEST_SHIFT)
        larger = engine.first(
            (shift > 0, shift * options.perturb_inc_fact),
            (
                before > 0,
                engine.larger(before * options.perturb_dec_fact, options.min_hessian_perturbation),
            ),
            otherwise=options.first_hessian_perturbation,
        )
        return player + done, xp.where((players == player) & ~done, larger, shifts)

    none = xp.zeros(len(players))
    one_by_one = lambda: engine.recur(try_next, lambda now: now[0] == len(players), (0, none))[1]
    return engine.cond(is_convex(players >= 0, np.float64(0)), lambda: none, one_by_one)
