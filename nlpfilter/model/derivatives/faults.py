"""Which function and which variables gave a NaN or an infinity."""

from collections.abc import Iterator

import jax
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.model.derivatives.modes import Modes, pushforward
from nlpfilter.model.derivatives.parts import Function, Parts
from nlpfilter.model.source import Fault
from nlpfilter.model.sparsity.errors import TooDense, Undetectable

_ORDERS = ("value", "first derivative", "second derivative")
_ROOM = 2**28


def locate_fault(
    parts: Parts, modes: Modes, x: np.ndarray, free: np.ndarray, exact: bool
) -> Fault | None:
    """The lowest order that is not finite, in the first function. Fixed variables need no slope."""
    for order, what in enumerate(_ORDERS[: 3 if exact else 2]):
        for start, function in _functions(parts):
            bad_rows, bad_variables = _test(function, order, modes, x, free)
            if order and not bad_rows.any() and bad_variables.any():
                # Reverse mode alone fails, as on the branch that a `where` does not take.
                bad_rows = _rows_reading(function, bad_variables)
            if bad_rows.any():
                row = int(bad_rows.argmax())
                involved = _variables_read(function, row, x.size)
                blamed = involved[bad_variables[involved]] if bad_variables.any() else involved
                variables = blamed if len(blamed) else np.flatnonzero(bad_variables)
                return Fault(what, None if start is None else start + row, (*variables.tolist(),))
    return None


def _functions(parts: Parts) -> Iterator[tuple[int | None, Function]]:
    yield None, lambda x: parts.objective(x)[None]
    for piece in parts.anatomy.pieces:
        yield piece.start, parts.rows([piece])


def _test(
    function: Function, order: int, modes: Modes, x: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bad rows, which forward mode keeps apart, and the bad variables, as reverse mode does."""
    ones = np.ones(x.size)
    total = lambda x: function(x).sum()
    slope = lambda function: lambda x: pushforward(function, x)(ones)
    bad = lambda function: ~np.isfinite(jax.jit(function)(x))
    gradient = modes.gradient(total)
    if order == 0:
        rows = bad(function)
        return rows, bad(gradient) if rows.any() else np.zeros(x.size, bool)
    variables = free & bad(gradient if order == 1 else _curvature(modes, total, ones))
    if not (variables.any() and modes.forward):
        return np.zeros(1, bool), variables
    return bad(slope(function) if order == 1 else slope(slope(function))), variables


def _curvature(modes: Modes, function: Function, direction: Array) -> Function:
    return lambda x: modes.hessian_product(function, x)(direction)


def _variables_read(function: Function, row: int, n: int) -> np.ndarray:
    from nlpfilter.model.sparsity.detection import dependences

    try:
        return np.sort(dependences(lambda x: function(x)[row], n, (), _ROOM).indices)
    except (TooDense, Undetectable):
        return np.zeros(0, int)


def _rows_reading(function: Function, variables: np.ndarray) -> np.ndarray:
    from nlpfilter.model.sparsity.detection import dependences

    try:
        rows = dependences(function, variables.size, (), _ROOM) @ variables
    except (TooDense, Undetectable):
        rows = np.zeros(0, bool)
    return rows if rows.any() else np.ones(1, bool)
