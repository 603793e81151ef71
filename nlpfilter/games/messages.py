"""What happened in the solve of a game, and to which player."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.games.method import conditions
from nlpfilter.games.method.state import Model
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.state import Answer
from nlpfilter.model.limits import has_empty_range
from nlpfilter.model.trees import flat
from nlpfilter.options import Options
from nlpfilter.result import Result
from nlpfilter.results import messages
from nlpfilter.status import Status

_MOST_NAMES = 5


@np.errstate(all="ignore")
def explain(source: Any, result: Result, model_for: Callable[..., Model], options: Options) -> str:
    status, x, data = Status(int(result.status)), flat(result.x), result._data()
    if status == Status.SOLVED:
        return "Solved: each player meets the conditions for a local minimum, given the others."
    if status == Status.EVALUATION_ERROR:
        fault = source.find_fault(options, x, data)
        return messages.undefined(source.stack, fault, x, result.nit == 0)
    if has_empty_range(result.limits):
        return "Infeasible: with these params, a lower limit is above its upper one, or is NaN."
    if status == Status.UNBOUNDED:
        name = min(source.names, key=result.fun.get)
        return (
            f"Unbounded: the objective of player {name!r} reached {result.fun[name]:.3g} and was "
            "still falling. Look for a missing bound or constraint, or a wrong sign: every player "
            "minimizes."
        )
    if np.isnan(result.violation):
        return f"{messages.why_stopped(status, options)} The result holds the start."
    standing = _standing(source, result, model_for(data), max(PROMISED_ERROR, options.tol))
    if status == Status.INFEASIBLE:
        return (
            f"Infeasible: no point nearby meets all the constraints. {standing} Check those rows "
            "for a wrong sign, unit or limit, and for a conflict with others or the bounds."
        )
    if status == Status.ACCEPTABLE:
        return (
            f"Nearly solved: the point is an equilibrium to about {options.acceptable_tol:g}, but "
            f"not to tol={options.tol:g}. {standing}"
        ).rstrip()
    if status == Status.STALLED:
        return (
            f"Stalled: no equilibrium was found. {standing} The game may have none in pure "
            "strategies. Otherwise look for kinks (abs, max, where), or try another x0."
        )
    return f"{messages.why_stopped(status, options)} {standing}".rstrip()


def _standing(source: Any, result: Result, model: Model, tolerance: float) -> str:
    """Who is not content at the result's point."""
    x, c = flat(result.x), flat(result.constraint_values)
    y, z = flat(result.multipliers), flat(result.bound_multipliers)
    answer = Answer(x, None, c, y, z, None, None, None, None, None)
    if conditions.relative_violation(model, answer) > tolerance:
        excess = abs(c - np.clip(c, *model.limits[2:]))
        worst = excess.argmax()
        owner = source.roles.row_owners[worst]
        is_common = owner == source.roles.count or source.roles.is_latent[worst]
        who = "the players violate" if is_common else f"player {source.names[owner]!r} violates"
        return f"At the result's point, {who} {messages.missed_rows(result)}."
    gradients = model.functions.values(x, y)[2]
    entries = model.algebra.without(model.functions.entries(x, y), model.held)
    errors = conditions.first_order_errors(model, answer, gradients, entries)
    if (errors > tolerance).any():
        worst = np.argsort(-errors, kind="stable")[: (errors > tolerance).sum()]
        return (
            f"At the result's point, {_players(source, worst)} could still gain by moving: the "
            f"first-order conditions are off by {errors.max():.2g}."
        )
    restless = np.flatnonzero(conditions.would_move(model, answer, gradients, entries))
    if not len(restless):
        return ""
    return (
        f"The result's point is stationary, but {_players(source, restless)} would rather move: "
        "for that player it is a maximum or a saddle."
    )


def _players(source: Any, numbers: np.ndarray) -> str:
    shown = [repr(source.names[i]) for i in numbers[:_MOST_NAMES]]
    return f"player{'s' * (len(numbers) > 1)} {messages.listed(shown, len(numbers))}"
