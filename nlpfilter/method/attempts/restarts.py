"""Restarts. Each differs from the attempts before it, so as not to fail the same way.

The first two stay near the best point and the origin. Later ones are scattered, and count only if
they do no worse. The last takes up the best point again, if that was left unfinished.
"""

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.method.attempts.attempt import Attempt, Way
from nlpfilter.method.safeguards import leash
from nlpfilter.method.state import Answer, Grade, Method
from nlpfilter.status import Status

_NEARBY = 2
_LEAST_NUDGE_SCALE = 0.1
"""A nudge moves each variable in proportion to its size, and one at zero as if it were this."""
_LATER_SHARE = 0.25
"""Of `restart_iter`, for a restart. Together they must leave iterations for the last."""
_SAME_OBJECTIVE = 1e-4
"""A point that is only just feasible may be lower than a solution by this share."""


def deadline(method: Method, attempt: Attempt) -> Scalar:
    """The iteration at which an attempt gives way to the next."""
    options, now = method.options, attempt.ledger.iteration + 1.0
    return method.engine.first(
        (attempt.warm, attempt.began + 1.0 * options.warm_start_max_iter),
        (attempt.way == Way.RESCUE, now + _LATER_SHARE * options.restart_iter),
        ((options.max_restarts == 0) | (attempt.restarts > options.max_restarts), np.inf),
        (attempt.restarts == 0, now + options.restart_iter),
        otherwise=now + _LATER_SHARE * options.restart_iter,
    )


def is_no_gain(method: Method, attempt: Attempt, best: Answer) -> Flag:
    """Far from the user's start lie plateaus and poor minima, which a feasible point outdoes."""
    earlier = attempt.ledger.best
    margin = _SAME_OBJECTIVE * (abs(earlier.f) + method.units.objective)
    verified = earlier.grade == Grade.VERIFIED
    higher = (earlier.grade <= Grade.FEASIBLE) & (best.f > earlier.f + margin)
    afresh = (attempt.way == Way.SCATTERED) | (attempt.way == Way.RESCUE)
    return (afresh | (attempt.restarts > 0) & verified) & higher


def is_proven_infeasible(method: Method, best: Answer) -> Flag:
    """Linear rows have no second minimum of the violation."""
    return method.engine.every(method.model.traits.quadratic, best.grade == Grade.LEAST_VIOLATION)


def restarted(method: Method, attempt: Attempt, reached: Array, slow: Flag) -> Attempt:
    engine, options, best, count = (
        method.engine,
        method.options,
        attempt.ledger.best,
        attempt.restarts,
    )
    origin, interruptions = attempt.origin, attempt.interruptions + engine.choose(slow, 1, 0)
    # A minimum of the violation proves nothing while a closer point is known.
    closer, lost = best.grade == Grade.INFEASIBLE, leash.ran_away(method, best.x)
    unproven = closer & (attempt.outcome == Status.INFEASIBLE) & (attempt.way != Way.FITTED)
    rough = best.grade == Grade.ACCEPTABLE
    unfinished = (interruptions > 0) | ((count > _NEARBY) & ((closer & no(lost)) | rough))
    proven = is_proven_infeasible(method, best)
    way, centre = engine.first(
        ((count > options.max_restarts) | (proven & (count > 0)), (Way.NONE_LEFT, origin)),
        ((count == options.max_restarts) & no(unfinished), (Way.NONE_LEFT, origin)),
        ((count == options.max_restarts) & unproven, (Way.FITTED, best.x)),
        (count == options.max_restarts, (Way.COLD, best.x)),
        (count >= _NEARBY, (Way.SCATTERED, _scattered(method, origin, count - _NEARBY))),
        (leash.ran_away(method, reached) & (attempt.way != Way.LEASHED), (Way.LEASHED, origin)),
        (lost, (Way.CAUTIOUS, origin)),
        (unproven, (Way.FITTED, best.x)),
        (count == 0, (Way.CAUTIOUS, best.x)),
        otherwise=(Way.CAUTIOUS, origin),
    )
    size = engine.choose(way == Way.COLD, 0.0, options.probe_size * (1 + count % 2))
    nudge = size * engine.noise(len(centre))
    x = centre + nudge * (abs(centre) + _LEAST_NUDGE_SCALE * method.units.variables)
    return attempt.starting(way, x)._replace(restarts=count + 1, interruptions=interruptions)


def _scattered(method: Method, origin: Array, turn: Scalar) -> Array:
    """In turn: around the origin, by each variable's size; close to zero; and within 1 of zero."""
    engine = method.engine
    noise = engine.scrambled(len(origin), turn + 1)
    around = origin + engine.xp.maximum(abs(origin), 1.0) * noise
    radius = engine.choose(turn % 3 == 1, _LEAST_NUDGE_SCALE, 1.0)
    return engine.choose(turn % 3 == 0, around, radius * noise)
