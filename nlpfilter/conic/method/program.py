"""A cone program as the method sees it.

The unknowns are x, and then a multiplier for each row: those of the equalities, the heads of the
cones, and their tails. All the matrices are one symmetric matrix, [[P, M'], [M, 0]].
"""

from typing import Any, NamedTuple, Protocol

from nlpfilter.conic.method.cones import Cones
from nlpfilter.engine import Array, Engine, Flag, Scalar

NO_LIMIT = 1e19
"""A half-line's h from here on stands for infinity."""


class Data(NamedTuple):
    entries: Array
    """Of the matrix, with both triangles and the whole diagonal of P."""
    costs: Array
    """c, -b and -h."""
    offset: Scalar


class Structure(NamedTuple):
    """Index arrays, which follow from the patterns and the cones."""

    rows: Array
    columns: Array
    """Of the entries."""
    curvatures: Array
    """Where the diagonal of P is among the entries."""
    owners: Array
    """The cone of each entry of the tails."""
    is_line: Array
    is_bound: Array
    """For each cone: whether it is a half-line, and one whose row holds a single variable."""
    bound_columns: Array
    bound_places: Array
    """That variable, and the place of its entry. Zero for other cones."""
    negative: Scalar
    """How many negative pivots the KKT matrix has."""


class Elimination(Protocol):
    """LDL' of the KKT matrix. Its vectors end with two places, for every u and for every v."""

    can_pivot: bool

    def factor(self, values: Array, diagonal: Array, threshold: Scalar) -> tuple[Any, Scalar]:
        """From the entries, u and the tails of v: the factors, and the negative pivots."""

    def solve(self, factors: Any, rhs: Array) -> Array:
        """The places of bounds are ignored."""


class Algebra:
    """The engine, the structure and the linear algebra of one program."""

    def __init__(
        self, engine: Engine, p: int, structure: Structure, products: Any, elimination: Elimination
    ) -> None:
        self.engine, self.xp, self.structure = engine, engine.xp, structure
        self.n, self.p = len(structure.curvatures), p
        self.cones = Cones(engine, len(structure.is_line), structure.owners)
        self.m = self.cones.count + len(structure.owners)
        self.size = self.n + p + self.m
        self.products, self.elimination = products, elimination
        self.times = engine.shared(products.times)
        self.times_with_terms = engine.shared(products.times_with_terms)

    def halves(self, v: Array) -> tuple[Array, Array]:
        """The parts for the variables, and for the rows."""
        return v[: self.n], v[self.n :]

    def in_cones(self, v: Array) -> Array:
        return v[self.n + self.p :]

    def with_cones(self, v: Array, part: Array) -> Array:
        return self.xp.concatenate([v[: self.n + self.p], part])

    def padded(self, part: Array) -> Array:
        """A part for the cones, after zeros."""
        return self.xp.concatenate([self.xp.zeros(self.n + self.p), part])

    def by_half(self, of_variables: Scalar, of_rows: Scalar) -> Array:
        full = self.xp.full
        return self.xp.concatenate([full(self.n, of_variables), full(self.p + self.m, of_rows)])

    def on_heads(self, flags: Array) -> Array:
        """Flags for the cones, as flags for all the unknowns."""
        none = lambda length: self.xp.zeros(length, bool)
        return self.xp.concatenate([none(self.n + self.p), flags, none(len(self.structure.owners))])

    def unlimited(self, data: Data) -> Flag:
        return self.on_heads(self.structure.is_line) & (data.costs <= -NO_LIMIT)
