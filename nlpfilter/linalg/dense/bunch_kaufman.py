"""Dense symmetric indefinite factorization in plain JAX, with LAPACK's choice of pivots.

Rows are masked rather than swapped, and the inverse of L grows in the columns that elimination
frees. So a step is one update of the whole array, and a solve is two products.
"""

from typing import NamedTuple

from nlpfilter.engine import Array, Scalar
from nlpfilter.jaxpr.lazy import jnp, lax
from nlpfilter.linalg.kernel import at

_ALPHA = (1 + 17**0.5) / 8
"""Bunch and Kaufman's threshold, which minimizes the bound on growth."""


class Factors(NamedTuple):
    """The inverse of the matrix is eliminator' inverse(D) eliminator."""

    eliminator: Array
    diagonal: Array
    """Of the inverse of D."""
    coupling: Array
    """The other entry in each row of the inverse of D, in the column `partner`."""
    partner: Array


class _Elimination(NamedTuple):
    factors: Factors
    place: Array
    """Where each row would be had rows been swapped; -1 once it is eliminated."""
    count: Scalar


def factor(matrix: Array) -> tuple[Factors, Scalar]:
    """Return the factors and the number of negative eigenvalues. A zero pivot leaves NaN."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)
    start = _Elimination(
        Factors(matrix, jnp.zeros(size), jnp.zeros(size), index), index, jnp.int32(0)
    )
    factors = lax.while_loop(lambda now: now.count < size, _eliminate, start).factors
    # A 2 x 2 pivot has one eigenvalue of each sign.
    negative = jnp.where(factors.partner == index, factors.diagonal < 0, factors.partner < index)
    return factors, jnp.sum(negative, dtype=jnp.int64)


def solve(factors: Factors, rhs: Array) -> Array:
    # The eliminator's unit diagonal is not stored.
    forward = rhs + factors.eliminator @ rhs
    partners = forward.at[factors.partner].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    middle = factors.diagonal * forward + factors.coupling * partners
    return middle + middle @ factors.eliminator


def _eliminate(now: _Elimination) -> _Elimination:
    (work, diagonal, coupling, partner), place, count = now
    index = lax.iota(jnp.int32, len(work))
    live = place >= 0

    is_next = place == count
    next_row = at(work, lax.argmax(is_next, 0, jnp.int32))
    sizes = jnp.where(live & ~is_next, abs(next_row), 0.0)
    rival = lax.argmax(sizes, 0, jnp.int32)
    is_rival = index == rival
    rival_row = at(work, rival)
    first = lax.argmax(is_next, 0, jnp.int32)
    a, b, c = at(next_row, first), at(next_row, rival), at(rival_row, rival)
    column_max = at(sizes, rival)
    rival_max = jnp.max(jnp.where(live & ~is_rival, abs(rival_row), 0.0))

    # Written so that NaN takes the first branch, which always makes progress.
    move = (abs(a) < _ALPHA * column_max) & (abs(a) * rival_max < _ALPHA * column_max**2)
    swap = move & (abs(c) >= _ALPHA * rival_max)
    pair = move & ~swap
    takes_next, takes_rival = is_next & ~swap, is_rival & move
    taken = takes_next | takes_rival

    # The inverse of the pivot block; a 1 x 1 pivot fills one corner.
    determinant = a * c - b * b
    next_inverse = jnp.where(pair, c / determinant, jnp.where(swap, 0.0, 1 / a))
    rival_inverse = jnp.where(pair, a / determinant, jnp.where(swap, 1 / c, 0.0))
    cross_inverse = jnp.where(pair, -b / determinant, 0.0)

    rest = live & ~taken
    next_weights = jnp.where(rest, next_inverse * next_row + cross_inverse * rival_row, 0.0)
    rival_weights = jnp.where(rest, cross_inverse * next_row + rival_inverse * rival_row, 0.0)
    work = (
        jnp.where(taken[None, :], 0.0, work)
        - next_weights[:, None] * jnp.where(taken, takes_next, next_row)[None, :]
        - rival_weights[:, None] * jnp.where(taken, takes_rival, rival_row)[None, :]
    )
    factors = Factors(
        work,
        jnp.where(takes_next, next_inverse, jnp.where(takes_rival, rival_inverse, diagonal)),
        jnp.where(taken, cross_inverse, coupling),
        jnp.where(taken & pair, first + rival - index, partner),
    )
    last = count + pair
    place = jnp.where(taken, -1, jnp.where(place == last, at(place, rival), place))
    return _Elimination(factors, place, last + 1)
