"""Cone programs from affine expressions, without hand-made matrices."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlpfilter.conic.blocks import Kind, from_blocks
from nlpfilter.conic.convexity import is_semidefinite, root
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.jaxpr.lazy import is_tracer, jnp
from nlpfilter.model.matrices import read_matrix, read_symmetric
from nlpfilter.model.trees import real_array


class Affine:
    """An array whose entries are affine in the variables of one call of `variables`.

    It can be indexed, added, scaled and multiplied by a matrix. `==`, `<=` and `>=` make rows.
    """

    __array_ufunc__ = None  # NumPy then leaves `matrix @ self` to this class.

    def __init__(self, matrix: sparse.csr_array, constants: np.ndarray, family: object) -> None:
        self._matrix, self._constants, self._family = matrix, np.asarray(constants), family

    @property
    def shape(self) -> tuple[int, ...]:
        return self._constants.shape

    def value(self, x: Any) -> Any:
        """At a result's x, which JAX may be tracing."""
        if not is_tracer(x):
            flat = (self._matrix @ np.asarray(x).T).T
            return flat.reshape(flat.shape[:-1] + self.shape) + self._constants
        entries = self._matrix.tocoo()
        flat = jnp.zeros(entries.shape[0]).at[entries.row].add(entries.data * x[entries.col])
        return flat.reshape(self.shape) + self._constants

    def sum(self) -> "Affine":
        return self.ravel() @ np.ones(self._constants.size)

    def ravel(self) -> "Affine":
        return Affine(self._matrix, self._constants.ravel(), self._family)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """One opaque object, for which SciPy leaves `matrix @ self` to this class too."""
        opaque = np.empty((), object)
        opaque[()] = self
        return opaque

    def __len__(self) -> int:
        return len(self._constants)

    def __getitem__(self, key: Any) -> "Affine":
        return self._picked(self._places()[key])

    def __add__(self, other: Any) -> "Affine":
        other = self._alike(other)
        shape = np.broadcast_shapes(self.shape, other.shape)
        one, other = self._spread(shape), other._spread(shape)
        return Affine(one._matrix + other._matrix, one._constants + other._constants, self._family)

    def __mul__(self, factor: Any) -> "Affine":
        factor = real_array(_constant(factor), "a factor")
        one = self._spread(np.broadcast_shapes(self.shape, factor.shape))
        weights = np.broadcast_to(factor, one.shape).ravel()
        matrix = one._matrix.copy()
        matrix.data *= np.repeat(weights, np.diff(matrix.indptr))
        return Affine(matrix, one._constants * factor, self._family)

    def __matmul__(self, other: Any) -> "Affine":
        return self._times(_constant(other), on_left=False)

    def __rmatmul__(self, other: Any) -> "Affine":
        return self._times(other, on_left=True)

    def __neg__(self) -> "Affine":
        return self * -1.0

    def __sub__(self, other: Any) -> "Affine":
        return self + -self._alike(other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Affine":
        return self * (1 / real_array(_constant(divisor), "a divisor"))

    __radd__, __rmul__ = __add__, __mul__

    def __eq__(self, other: Any) -> "Block":  # type: ignore[override]
        return Block(Kind.ZERO, (self - other).ravel())

    def __ge__(self, other: Any) -> "Block":
        return Block(Kind.NONNEGATIVE, (self - other).ravel())

    def __le__(self, other: Any) -> "Block":
        return Block(Kind.NONPOSITIVE, (self - other).ravel())

    def __repr__(self) -> str:
        return f"<Affine of shape {self.shape}, in {self._matrix.shape[1]} variables>"

    def _places(self) -> np.ndarray:
        return np.arange(self._constants.size).reshape(self.shape)

    def _picked(self, places: np.ndarray) -> "Affine":
        return Affine(self._matrix[np.ravel(places)], self._constants.ravel()[places], self._family)

    def _spread(self, shape: tuple[int, ...]) -> "Affine":
        return self if shape == self.shape else self._picked(np.broadcast_to(self._places(), shape))

    def _alike(self, other: Any) -> "Affine":
        if isinstance(other, Affine):
            if other._family is not self._family:
                raise ValueError("all the variables must come from one call of variables()")
            return other
        constants = real_array(other, "a constant")
        nothing = sparse.csr_array((constants.size, self._matrix.shape[1]))
        return Affine(nothing, constants, self._family)

    def _times(self, given: Any, on_left: bool) -> "Affine":
        is_vector = np.ndim(given) == 1
        matrix = read_matrix(given, "a matrix")
        matrix = matrix if on_left or is_vector else matrix.T
        if len(self.shape) not in (1, 2) or matrix.shape[1] != self.shape[0 if on_left else -1]:
            shapes = (np.shape(given), self.shape)[:: 1 if on_left else -1]
            raise ValueError(f"the shapes {shapes[0]} and {shapes[1]} do not fit a product")
        others = self.shape[1:] if on_left else self.shape[:-1]
        ones, own = sparse.eye_array(math.prod(others)), () if is_vector else matrix.shape[:1]
        whole = sparse.csr_array(
            sparse.kron(*((matrix, ones) if on_left else (ones, matrix)), "csr")
        )
        constants = (whole @ self._constants.ravel()).reshape(
            own + others if on_left else others + own
        )
        return Affine(whole @ self._matrix, constants, self._family)


class Block(NamedTuple):
    """Rows that must lie in one cone."""

    kind: Kind
    rows: Affine

    def __bool__(self) -> bool:
        raise TypeError("a constraint is neither true nor false; write a <= x <= b as two")


def variables(*shapes: int | tuple[int, ...]) -> tuple[Affine, ...]:
    """One array for each shape, with () for a number. They lie end to end in a result's x."""
    blanks, family = [np.zeros(shape) for shape in shapes], object()
    ends = np.cumsum([0, *(blank.size for blank in blanks)])
    return tuple(
        Affine(sparse.eye_array(blank.size, ends[-1], k=start, format="csr"), blank, family)
        for blank, start in zip(blanks, ends, strict=False)
    )


def norm(v: Any, at_most: Any) -> Block:
    """|v| <= at_most. A list stands for its members, end to end."""
    v = _joined(v)
    return Block(Kind.CONE, _joined([_number(v, at_most), v]))


def rotated(v: Any, a: Any, b: Any) -> Block:
    """|v|^2 <= 2ab, with a >= 0 and b >= 0."""
    v = _joined(v)
    return Block(Kind.ROTATED, _joined([_number(v, a), _number(v, b), v]))


def quadratic(v: Any, at_most: Any, Q: Any = None) -> Block:
    """v'Qv <= at_most, for a positive semidefinite Q, or the identity."""
    v = _joined(v)
    if Q is not None:
        v = root(_weights(Q, v)) @ v
    limit = _number(v, at_most)
    # Two factors of like size lose the fewest digits.
    size = math.sqrt(abs(limit._constants.item()) / 2) or 1.0
    return rotated(v, limit / (2 * size), size)


def program(
    cost: Any,
    constraints: Sequence[Block] = (),
    *,
    squares: Sequence[Any] = (),
    maximize: bool = False,
    name: str | None = None,
) -> ConeProblem:
    """Minimize the cost plus the squares, or maximize the cost minus them.

    A square is an expression v, for |v|^2, or a pair (v, Q), for v'Qv.
    """
    blocks = [constraints] if isinstance(constraints, Block) else list(constraints)
    for at, block in enumerate(blocks):
        if not isinstance(block, Block):
            raise TypeError(f"constraints[{at}] is a {type(block).__name__}, and no constraint")
    squares = [squares] if isinstance(squares, Affine) else squares
    pairs = [each if isinstance(each, tuple) else (each, None) for each in squares]
    pairs = [(_joined(v), Q) for v, Q in pairs]
    first = _joined([cost, *(block.rows for block in blocks[:1]), *(v for v, _ in pairs[:1])])
    cost, sign = _number(first, cost), -1.0 if maximize else 1.0
    c, offset, curvature = cost._matrix.toarray().ravel(), cost._constants.item(), None
    if pairs:
        v = first._alike(_joined([v for v, _ in pairs]))
        weights = sign * sparse.block_diag([_weights(Q, part) for part, Q in pairs], "csr")
        half, forces = v._matrix.T @ weights @ v._matrix, weights @ v._constants
        c, offset = c + 2 * v._matrix.T @ forces, offset + v._constants @ forces
        curvature = half + half.T
    rows = _joined([first[:0], *(block.rows for block in blocks)])
    kinds, sizes = [block.kind for block in blocks], [len(block.rows) for block in blocks]
    keywords = {"P": curvature, "offset": offset, "maximize": maximize, "name": name}
    return from_blocks(c, rows._matrix, rows._constants, kinds, sizes, **keywords)


def _joined(parts: Any) -> Affine:
    parts = parts if isinstance(parts, list | tuple) else [parts]
    first = next((part for part in parts if isinstance(part, Affine)), None)
    if first is None:
        raise TypeError("an expression in the variables is needed here, but these are constants")
    parts = [first._alike(part) for part in parts]
    matrix = sparse.vstack([part._matrix for part in parts], format="csr")
    return Affine(matrix, np.concatenate([p._constants.ravel() for p in parts]), first._family)


def _number(like: Affine, value: Any) -> Affine:
    if (found := like._alike(value))._constants.size != 1:
        raise ValueError(f"a cost or a limit must be one number, but has shape {found.shape}")
    return found.ravel()


def _weights(given: Any, v: Affine) -> sparse.csr_array:
    if given is None:
        return sparse.eye_array(len(v), format="csr")
    if (matrix := read_symmetric(given, "Q")).shape[0] != len(v):
        raise ValueError(f"Q has {matrix.shape[0]} rows, but its vector has {len(v)} entries")
    if not is_semidefinite(matrix):
        raise ValueError("Q is not positive semidefinite, so the problem would not be convex")
    return matrix


def _constant(value: Any) -> Any:
    if isinstance(value, Affine):
        raise TypeError("a product of expressions is not affine; use quadratic(), or squares=")
    return value
