"""The two ways in which sparsity detection gives up."""

from nlpfilter.linalg.choice import in_units

BYTES_PER_ENTRY = 32
"""An entry's row, column, value, place in the compressed matrix, and working copies."""


class Undetectable(Exception):
    """The model holds an operation whose dependences are not known."""


class TooDense(ValueError):
    """The derivatives have too many entries for the memory limit."""


def require_room(entries: int, limit_bytes: int) -> None:
    """Refuse a pattern that would not fit."""
    if entries * BYTES_PER_ENTRY > limit_bytes:
        raise TooDense(
            f"the derivatives are dense: they have at least {entries:,} entries, which take "
            f"{in_units(entries * BYTES_PER_ENTRY)}, above max_dense_bytes "
            f"({in_units(limit_bytes)}). Common causes are a nonlinear function of a long sum, a "
            "long recurrence, and an index that depends on params. Give the sum or the "
            "recurrence's states variables and equality constraints of their own, use "
            "hessian_approximation='limited-memory' if it is the Hessian, or raise max_dense_bytes"
        )
