"""What callbacks return, checked, copied and put in the solver's order."""

from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.linalg.interface import Pattern


def real_copy(value: Any, label: str) -> np.ndarray:
    """A float64 copy of a callback's result: the callback may write into its buffer again."""
    if value is None:
        raise TypeError(f"{label} returns None; it must return real numbers")
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise TypeError(f"{label} returns parts that do not form one array") from None
    if array.dtype == np.float64:
        return array
    if array.dtype.kind == "c":
        raise TypeError(f"{label} returns complex numbers; return .real or abs() of them")
    if array.dtype.kind == "b":
        raise TypeError(f"{label} returns a comparison; return the real quantity itself")
    if array.dtype.kind in "fiu" or all(hasattr(item, "__float__") for item in array.flat):
        return array.astype(np.float64)
    raise TypeError(f"{label} must return real numbers, but returns a {type(value).__name__}")


def scalar(value: Any, label: str) -> np.float64:
    if isinstance(value, float):
        return np.float64(value)
    array = real_copy(value, label)
    if array.size != 1:
        raise ValueError(
            f"{label} must return one real number (a scalar), but returns shape {array.shape}; "
            "sum its terms"
        )
    return array.flat[0]


def vector(value: Any, size: int, label: str, each: str) -> np.ndarray:
    array = real_copy(value, label)
    if array.size != size:
        raise ValueError(
            f"{label} must return {size} values, one for each {each}, but returns shape "
            f"{array.shape}"
        )
    return array.ravel()


def matrix(value: Any, shape: tuple[int, int], label: str) -> np.ndarray:
    """A whole matrix, which may also come flat, row after row."""
    array = real_copy(value, label)
    if array.shape == shape:
        return array
    if array.size != shape[0] * shape[1] or (array.squeeze().ndim > 1 and array.size):
        raise ValueError(
            f"{label} must return a {shape[0]} x {shape[1]} matrix, but returns shape {array.shape}"
        )
    return array.reshape(shape)


class Entries:
    """Where the values that a Jacobian or Hessian callback returns belong."""

    def __init__(
        self, positions: Any, shape: tuple[int, int], label: str, symmetric: bool = False
    ) -> None:
        self.shape, self.label, self.symmetric = shape, label, symmetric
        self.whole = positions is None
        if self.whole:
            self.count = shape[0] * (shape[0] + 1) // 2 if symmetric else shape[0] * shape[1]
            return
        rows, columns = _checked_positions(positions, shape, f"{label}_pattern")
        if symmetric:
            _check_one_triangle(rows, columns, shape[1], f"{label}_pattern")
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        self._given = rows * shape[1] + columns
        self._places, self._slots = np.unique(self._given, return_inverse=True)
        self._in_order = np.array_equal(self._places, self._given)
        self.count = len(self._places)

    @cached_property
    def pattern(self) -> Pattern:
        if self.whole and self.symmetric:
            rows, columns = np.tril_indices(self.shape[0])
        else:
            places = np.arange(self.count) if self.whole else self._places
            rows, columns = np.divmod(places, self.shape[1])
        return Pattern(rows.astype(np.int32), columns.astype(np.int32), self.shape)

    def values(self, returned: Any) -> np.ndarray:
        """A callback's result as one value for each position of `pattern`."""
        if self.whole:
            whole = self.dense(returned)
            return whole[self.pattern[:2]] if self.symmetric else whole.ravel()
        given = vector(returned, len(self._given), self.label, "position of its pattern")
        return given if self._in_order else np.bincount(self._slots, given, self.count)

    def dense(self, returned: Any) -> np.ndarray:
        """A callback's result as a whole matrix."""
        if not self.whole:
            return self.spread(self.values(returned))
        whole = matrix(returned, self.shape, self.label)
        return 0.5 * (whole + whole.T) if self.symmetric else whole

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The whole matrix that has these values at `pattern`."""
        whole = np.zeros(self.shape[0] * self.shape[1])
        for places in self._dense_places:
            whole[places] = values
        return whole.reshape(self.shape)

    @cached_property
    def _dense_places(self) -> list[np.ndarray]:
        rows, columns, (_, width) = self.pattern
        halves = [(rows, columns), (columns, rows)][: 1 + self.symmetric]
        return [first.astype(np.intp) * width + second for first, second in halves]


def _checked_positions(
    positions: Any, shape: tuple[int, int], argument: str
) -> tuple[np.ndarray, np.ndarray]:
    try:
        rows, columns = (np.ravel(np.asarray(part, dtype=np.float64)) for part in positions)
    except (TypeError, ValueError):
        raise TypeError(f"{argument} must be a pair of index arrays, (rows, columns)") from None
    if len(rows) != len(columns):
        raise ValueError(
            f"{argument} has {len(rows)} row indices but {len(columns)} column indices"
        )
    for indices, size, noun in zip((rows, columns), shape, ("row", "column"), strict=True):
        valid = (indices >= 0) & (indices < size) & (indices == np.floor(indices))
        if not valid.all():
            raise ValueError(
                f"{argument} has the {noun} index {indices[valid.argmin()]:.15g}, but the matrix "
                f"is {shape[0]} x {shape[1]}; indices are whole numbers that count from 0"
            )
    return rows.astype(np.int64), columns.astype(np.int64)


def _check_one_triangle(rows: np.ndarray, columns: np.ndarray, n: int, argument: str) -> None:
    """Mirrored positions would add up, and so double the entries of a whole matrix."""
    below, above = rows > columns, rows < columns
    if not (below.any() and above.any()):
        return
    twice = np.intersect1d((rows * n + columns)[below], (columns * n + rows)[above])
    if twice.size:
        i, j = divmod(int(twice[0]), n)
        raise ValueError(f"{argument} has both ({i}, {j}) and ({j}, {i}); give one triangle only")
