"""The check that a returned point is a solution, from the problem's own functions alone."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from nlpfilter.batch import cones
from nlpfilter.batch.cones import worst
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.model.as_callbacks import as_callbacks, flatten, is_large, limit_pair
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import objective_sign

TOLERANCE = 1e-6
_SIGN_PROBES = 32


class Verification(NamedTuple):
    """Three relative errors; one that cannot be computed at the point is infinite."""

    violation: float
    stationarity: float
    complementarity: float

    @property
    def verified(self) -> bool:
        return max(self) <= TOLERANCE


def verify(
    problem: Problem | CallbackProblem | ConeProblem,
    x: Any,
    multipliers: Any,
    bound_multipliers: Any,
) -> Verification:
    """Measure how far a point and its multipliers, shaped as in a `Result`, are from optimal."""
    if isinstance(problem, ConeProblem):
        x, both = _vector(x, len(problem.c), "x"), len(problem.b) + len(problem.h)
        y, z = np.split(_vector(multipliers, both, "multipliers"), [len(problem.b)])
        with np.errstate(all="ignore"):
            return Verification(*cones.solution_errors(problem, x, (y, z)))
    callbacks = as_callbacks(problem)
    n = np.size(callbacks.x0)
    x, z = _vector(x, n, "x"), _vector(bound_multipliers, n, "bound_multipliers")
    lower, upper = limit_pair(callbacks.lower, callbacks.upper, n)
    free = lower < upper

    with np.errstate(all="ignore"):
        c = flatten(callbacks.constraints(x)) if callbacks.constraints else np.zeros(0)
        y = _vector(multipliers, c.size, "multipliers")
        row_lower, row_upper = limit_pair(callbacks.row_lower, callbacks.row_upper, c.size)
        gradient = objective_sign(problem) * _gradient(callbacks, x, lower, upper)
        if is_large(problem):
            row_forces, row_sizes = _products_without_jacobian(callbacks.constraints, x, y)
        else:
            jacobian = _jacobian(callbacks, x, c.size, lower, upper)
            row_forces, row_sizes = jacobian.T @ y, abs(jacobian).T @ np.abs(y)

        # An infinite derivative by a fixed variable must not scale every error down to nothing.
        terms = np.concatenate([np.abs(gradient), row_sizes])
        scale = terms[np.isfinite(terms)].max(initial=1.0)
        return Verification(
            violation=worst(_excess(x, lower, upper), _excess(c, row_lower, row_upper)),
            stationarity=worst(np.abs(gradient + row_forces + z)[free] / scale),
            complementarity=worst(
                _slackness(x, z, lower, upper) / scale,
                _slackness(c, y, row_lower, row_upper) / scale,
            ),
        )


def is_proof(problem: Any, status: str, certificate: Any) -> bool | None:
    """Whether a cone program's certificate holds. None where there is nothing to check."""
    if certificate is None or not isinstance(problem, ConeProblem):
        return None
    with np.errstate(all="ignore"):
        return bool(cones.certificate_error(problem, status, certificate) <= TOLERANCE)


def _vector(tree: Any, size: int, name: str) -> np.ndarray:
    values = flatten(tree)
    if values.size != size:
        raise ValueError(f"{name} has {values.size} entries, but the problem needs {size}")
    return values


def _excess(values: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    nearest = np.clip(values, lower, upper)
    return np.abs(values - nearest) / np.maximum(1, np.abs(nearest))


def _slackness(
    values: np.ndarray, multipliers: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    # A value past its limit is at no distance from it: that error counts as a violation.
    distance = np.where(multipliers > 0, upper - values, values - lower)
    return (np.abs(multipliers) * np.clip(distance, 0, 1))[lower < upper]


def _products_without_jacobian(
    constraints: Any, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J'y, and |J|'|y| from below, so that the check can only be stricter than the rule.

    Some choice of y's signs gives each entry of |J|'|y|, and for a sparse J a few random ones do.
    """
    pull_back = jax.jit(lambda at, weights: jax.vjp(constraints, at)[1](weights)[0])
    forces = np.asarray(pull_back(x, y))
    sizes, random = np.abs(forces), np.random.default_rng(0)
    for _ in range(_SIGN_PROBES):
        sizes = np.maximum(sizes, np.abs(pull_back(x, y * random.choice([-1, 1], y.size))))
    return forces, sizes


def _gradient(
    problem: CallbackProblem, x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    if problem.gradient is None:
        return _differences(problem.objective, x, lower, upper)[0]
    return flatten(problem.gradient(x))


def _jacobian(
    problem: CallbackProblem, x: np.ndarray, m: int, lower: np.ndarray, upper: np.ndarray
) -> scipy.sparse.csr_array:
    jacobian: Any
    if m == 0 or problem.constraints is None:
        jacobian = np.zeros((0, x.size))
    elif problem.jacobian is None:
        jacobian = _differences(problem.constraints, x, lower, upper)
    elif problem.jacobian_pattern is None:
        jacobian = flatten(problem.jacobian(x)).reshape(m, x.size)
    else:
        jacobian = flatten(problem.jacobian(x)), problem.jacobian_pattern
    return scipy.sparse.csr_array(jacobian, shape=(m, x.size))


def _differences(
    function: Callable[[np.ndarray], Any], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Second-order differences, taken towards the side with more room before a bound."""
    value = flatten(function(x))
    jacobian = np.zeros((value.size, x.size))
    for index in np.flatnonzero(lower < upper):
        room = max(upper[index] - x[index], lower[index] - x[index], key=abs)
        step = np.zeros(x.size)
        step[index] = np.copysign(min(4e-6 * max(1, abs(x[index])), abs(room) / 3), room)
        near, far = flatten(function(x + step)), flatten(function(x + 2 * step))
        jacobian[:, index] = (4 * near - 3 * value - far) / (2 * step[index])
    return jacobian
