"""Interval arithmetic that keeps first-order terms, on many cells at once.

An enclosure says that a value is `centre + slopes @ d`, give or take `error`, at each point d of
the cube [-1, 1]^k, and also that it lies between `low` and `high`. The error shrinks as the square
of the cell where a function is smooth.

Every operation rounds outward by `ROUNDING` of its operands. That covers the arithmetic here, and
also the function's own evaluation in floats, in any order of a sum and with any decent maths
library. Where a value may be NaN or infinite, its enclosure is NaN.
"""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special

ROUNDING = 2.0**-42
"""1,024 units in the last place."""
_UNDERFLOW = 2.0**-1000
_LARGEST_ANGLE = 1e7
"""Beyond it, floats place the peaks of a sine too coarsely."""

Map = Callable[[np.ndarray], np.ndarray]
Ends = tuple[np.ndarray, np.ndarray]


class Enclosure(NamedTuple):
    """Each array has the value's axes, then one for d, then one for the cells."""

    centre: np.ndarray
    slopes: np.ndarray
    error: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def radius(self) -> np.ndarray:
        return abs(self.slopes).sum(-2, keepdims=True) + self.error

    @property
    def size(self) -> np.ndarray:
        return abs(self.centre) + self.radius

    def map(self, move: Map) -> "Enclosure":
        return Enclosure(*map(move, self))


def exactly(values: Any) -> Enclosure:
    values = np.asarray(values, float)[..., None, None]
    zeros = np.zeros_like(values)
    return Enclosure(values, zeros, zeros, values, values)


def between(low: np.ndarray, high: np.ndarray) -> Enclosure:
    error = (high - low) / 2 + ROUNDING * (abs(low) + abs(high)) + _UNDERFLOW
    return Enclosure(low / 2 + high / 2, np.zeros_like(error), error, low, high)


def affine(centre: np.ndarray, slopes: np.ndarray, error: np.ndarray) -> Enclosure:
    return _rounded(centre, slopes, error, -np.inf, np.inf)


def _rounded(centre: Any, slopes: Any, error: Any, low: Any, high: Any) -> Enclosure:
    """The narrower of the two statements sets the ends. An overflow makes all unknown."""
    spread = abs(slopes).sum(-2, keepdims=True)
    slack = ROUNDING * (abs(centre) + spread + error) + _UNDERFLOW
    radius, unknown = spread + error + 2 * slack, 0 * slack
    low, high = np.maximum(low, centre - radius), np.minimum(high, centre + radius)
    return Enclosure(centre + unknown, slopes, error + slack, low + unknown, high + unknown)


def _outward(low: np.ndarray, high: np.ndarray) -> Ends:
    """Rounding never changes a sign, so a sum of squares stays fit for a root."""
    down = lambda x: x - ROUNDING * abs(x) - np.where(np.signbit(x) | (x > 0), _UNDERFLOW, 0)
    lower = down(low)
    return np.where(low > 0, np.maximum(lower, 0), lower), -down(-high)


def _tighter(centre: Any, slopes: Any, error: Any, low: Any, high: Any) -> Enclosure:
    """On a wide cell, or near a pole of the derivative, the plain interval says more."""
    flat = between(low, high)
    return chosen(error <= flat.error, _rounded(centre, slopes, error, low, high), _known(flat))


def _known(a: Enclosure) -> Enclosure:
    unknown = 0 * a.error
    return a.map(lambda part: part + unknown)


def chosen(where: np.ndarray, a: Enclosure, otherwise: Enclosure) -> Enclosure:
    return Enclosure(*(np.where(where, *pair) for pair in zip(a, otherwise, strict=True)))


def negative(a: Enclosure) -> Enclosure:
    return Enclosure(-a.centre, -a.slopes, a.error, -a.high, -a.low)


def add(a: Enclosure, b: Enclosure) -> Enclosure:
    return _rounded(
        a.centre + b.centre,
        a.slopes + b.slopes,
        a.error + b.error + ROUNDING * (a.size + b.size),
        a.low + b.low - ROUNDING * (abs(a.low) + abs(b.low)),
        a.high + b.high + ROUNDING * (abs(a.high) + abs(b.high)),
    )


def subtract(a: Enclosure, b: Enclosure) -> Enclosure:
    return add(a, negative(b))


def multiply(a: Enclosure, b: Enclosure) -> Enclosure:
    error = abs(a.centre) * b.error + abs(b.centre) * a.error + a.radius * b.radius
    return _tighter(
        a.centre * b.centre,
        a.centre * b.slopes + b.centre * a.slopes,
        error + ROUNDING * a.size * b.size,
        *_outward(*_span(x * y for x in (a.low, a.high) for y in (b.low, b.high))),
    )


def linear(a: Enclosure, terms: int, plus: Map, minus: Map = lambda _: np.zeros(())) -> Enclosure:
    """The map `plus - minus`. Each takes sums of up to `terms` entries, with weights >= 0."""
    share = ROUNDING * terms
    low, high = a.low - share * abs(a.low), a.high + share * abs(a.high)
    error = a.error + share * a.size
    return _rounded(
        plus(a.centre) - minus(a.centre),
        plus(a.slopes) - minus(a.slopes),
        plus(error) + minus(error),
        *_outward(plus(low) - minus(high), plus(high) - minus(low)),
    )


def maximum(a: Enclosure, b: Enclosure) -> Enclosure:
    """A mix of the two, which lies below their maximum by at most `gap`."""
    difference = subtract(a, b)
    ahead, behind = np.maximum(difference.high, 0), np.maximum(-difference.low, 0)
    share = ahead / (ahead + behind + _UNDERFLOW)
    gap = np.maximum(share * behind, (1 - share) * ahead)
    mix = lambda x, y: share * x + (1 - share) * y
    found = _rounded(
        mix(a.centre, b.centre) + gap / 2,
        mix(a.slopes, b.slopes),
        mix(a.error, b.error) + gap / 2 + ROUNDING * (a.size + b.size),
        np.maximum(a.low, b.low),
        np.maximum(a.high, b.high),
    )
    for bound, other in (a, b), (b, a):
        if (is_absent := np.isneginf(bound.high)).any():
            found = chosen(is_absent, other, found)
    return found


def minimum(a: Enclosure, b: Enclosure) -> Enclosure:
    return negative(maximum(negative(a), negative(b)))


def absolute(a: Enclosure) -> Enclosure:
    found = maximum(a, negative(a))
    return found._replace(low=np.maximum(found.low, 0))


def either(a: Enclosure, b: Enclosure) -> Enclosure:
    """It holds whichever of the two is taken, point by point."""
    apart = subtract(a, b).size / 2
    return _tighter(
        a.centre / 2 + b.centre / 2,
        a.slopes / 2 + b.slopes / 2,
        apart + a.error + b.error,
        np.minimum(a.low, b.low),
        np.maximum(a.high, b.high),
    )


def _span(values: Iterable[np.ndarray]) -> Ends:
    values = list(values)
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _extremes(function: Map, turns: Iterable[Any], a: Enclosure) -> Ends:
    """The range of a function that is monotone between its `turns`."""
    return _span(map(function, [a.low, a.high, *(np.clip(t, a.low, a.high) for t in turns)]))


def _along_chord(a: Enclosure, function: Map, values: Ends, bends: Ends) -> Enclosure:
    """A function leaves its chord by at most width^2 / 8 times its second derivative, `bends`."""
    first, last, width = function(a.low), function(a.high), a.high - a.low
    slope = np.where(width > 0, (last - first) / width, 0)
    least, most = _span([first - slope * a.low, last - slope * a.high])
    sag = lambda bend: (np.maximum(bend, 0) + _UNDERFLOW) * (1 + 1e-6) * width**2 / 8
    least, most = least - sag(bends[1]), most + sag(-bends[0])
    size = abs(values[0]) + abs(values[1]) + abs(slope) * a.size
    return _tighter(
        slope * a.centre + (least + most) / 2,
        slope * a.slopes,
        abs(slope) * a.error + (most - least) / 2 + ROUNDING * size,
        *_outward(*values),
    )


def power(a: Enclosure, exponent: Any) -> Enclosure:
    p = np.asarray(exponent, float)[..., None, None]
    factor = p * (p - 1)
    function = lambda t: t**p + 0 * t
    bend = lambda t: np.where(factor == 0, 0, factor * t ** (p - 2))
    # At a pole, the second derivative may go to infinity with either sign.
    has_zero = (a.low <= 0) & (a.high >= 0)
    pole = lambda order: np.where(has_zero & (order < 0) & (factor != 0), np.nan, 0)
    values, bends = np.array(_extremes(function, [0], a)), np.array(_extremes(bend, [0], a))
    low, high = values + pole(p)
    return _along_chord(a, function, (low, high), tuple(bends + pole(p - 2)))


def _curve(
    function: Map, bend: Map, bend_turns: Iterable[float] = (), turns: Iterable[float] = ()
) -> Callable[[Enclosure], Enclosure]:
    """From a smooth function, its second derivative, and the points where each of those turns."""
    return lambda a: _along_chord(
        a, function, _extremes(function, turns, a), _extremes(bend, bend_turns, a)
    )


def _wave(function: Map, peak: float) -> Callable[[Enclosure], Enclosure]:
    def enclose(a: Enclosure) -> Enclosure:
        before = peak + np.pi * np.floor((a.low - peak) / np.pi)
        low, high = _extremes(function, [before + np.pi * k for k in range(4)], a)
        is_far = np.maximum(-a.low, a.high) > _LARGEST_ANGLE
        low, high = np.where(is_far, -1, low), np.where(is_far, 1, high)
        return _along_chord(a, function, (low, high), (-high, -low))

    return enclose


def _tanh_bend(t: np.ndarray) -> np.ndarray:
    return -2 * np.tanh(t) / np.cosh(t) ** 2


_TANH_TURN = float(np.arctanh(3**-0.5))
CURVES: dict[str, Callable[[Enclosure], Enclosure]] = {
    "exp": _curve(np.exp, np.exp),
    "expm1": _curve(np.expm1, np.exp),
    "log": _curve(np.log, lambda t: -(t**-2.0)),
    "log1p": _curve(np.log1p, lambda t: -((1 + t) ** -2.0)),
    "sinh": _curve(np.sinh, np.sinh),
    "cosh": _curve(np.cosh, np.cosh, (0,), (0,)),
    "tanh": _curve(np.tanh, _tanh_bend, (-_TANH_TURN, _TANH_TURN)),
    "logistic": _curve(
        special.expit, lambda t: _tanh_bend(t / 2) / 8, (-2 * _TANH_TURN, 2 * _TANH_TURN)
    ),
    "atan": _curve(np.arctan, lambda t: -2 * t / (1 + t * t) ** 2, (-(3**-0.5), 3**-0.5)),
    "erf": _curve(
        special.erf, lambda t: -4 * t * np.exp(-t * t) / np.pi**0.5, (-(0.5**0.5), 0.5**0.5)
    ),
    "sin": _wave(np.sin, np.pi / 2),
    "cos": _wave(np.cos, 0.0),
}
