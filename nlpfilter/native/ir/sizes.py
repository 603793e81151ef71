"""Sizes that are known only when a program runs.

JAX traces fixed shapes, so each such size is traced as a stand-in: a number far beyond any real
size, and far beyond the stand-in before it. Every length that the trace derives from them can then
be read back as a polynomial, much as a number is read in digits.
"""

from itertools import combinations_with_replacement
from math import prod

from nlpfilter.native import Unsupported

_LEAST_OPEN, _LONGEST_FIXED = 2**32, 2**24
_STAND_INS = (
    4_611_686_027,
    601_295_421_499,
    78_168_404_793_361,
    10_161_892_623_136_691,
    1_321_046_041_007_769_613,
)
"""Each is about 130 times the one before, and their digits have no pattern."""
_MOST_TIMES, _LARGEST_CONSTANT = 60, 2**16

Polynomial = tuple[tuple[int, tuple[int, ...]], ...]
"""Terms: a coefficient, and the numbers of the sizes that it multiplies."""


def stand_ins(count: int) -> tuple[int, ...]:
    """Only the first two may be multiplied with each other."""
    return _STAND_INS[:count]


def is_open(length: int) -> bool:
    """Whether it depends on a stand-in."""
    return abs(length) >= _LEAST_OPEN


def polynomial_of(length: int, count: int) -> Polynomial | None:
    """None if it is no small combination of the first `count` stand-ins."""
    products = [*combinations_with_replacement(range(2), 2)] if count == 2 else []
    terms = []
    for factors in reversed([*((at,) for at in range(count)), *products]):
        value = prod(_STAND_INS[at] for at in factors)
        times = (2 * length + value) // (2 * value)
        if abs(times) > _MOST_TIMES:
            return None
        length -= times * value
        terms += [(times, factors)] if times else []
    return (*terms, (length, ())) if abs(length) <= _LARGEST_CONSTANT else None


def value_of(polynomial: Polynomial, sizes: tuple[int, ...]) -> int:
    return sum(times * prod([sizes[at] for at in factors]) for times, factors in polynomial)


class Lengths:
    """The open lengths of one program, which its caller works out and lists in this order."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.polynomials: dict[Polynomial, int] = {}

    def place(self, length: int) -> int | None:
        """None for a length that is fixed."""
        # A fraction of a stand-in is no longer open, and must not pass for fixed.
        if not self._count or abs(length) <= _LONGEST_FIXED:
            return None
        if (polynomial := polynomial_of(length, self._count)) is None:
            raise Unsupported(f"the length {length}, which is no polynomial in the sizes")
        return self.polynomials.setdefault(polynomial, len(self.polynomials))

    def refuse_leak(self, number: float) -> None:
        """A stand-in that is used as a number would give wrong results without a word."""
        if _LEAST_OPEN <= abs(number) < 2**63 and polynomial_of(int(number), self._count):
            raise Unsupported("a size that is used as a number")
