"""A traced function of one vector, which can be evaluated in JAX and enclosed on cells."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from nlpfilter.engine import Array
from nlpfilter.jaxpr import enclosures as rules
from nlpfilter.jaxpr.enclosures import CURVES, Enclosure, between, exactly
from nlpfilter.jaxpr.equations import aval, bind, last_uses, run
from nlpfilter.jaxpr.internals import callee
from nlpfilter.jaxpr.numerics import INDEX_OPERANDS, rearranged
from nlpfilter.jaxpr.program import Program
from nlpfilter.jaxpr.reference import apply

Rule = Callable[..., Enclosure]


class NoEnclosure(ValueError):
    """The function holds an operation that has no rule."""


class _Slot(NamedTuple):
    """A value that depends on the argument: the result of a step, or -1 for the argument."""

    step: int
    result: int


class _Step(NamedTuple):
    equation: JaxprEqn
    operands: list[Any]
    rules: list[Rule]


class Enclosable:
    """A snapshot. What does not depend on the argument is computed once, and both uses share it."""

    def __init__(self, function: Callable[[Array], Array], size: int) -> None:
        self._steps: list[_Step] = []
        with jax.core.eval_context():
            program = Program(lambda x: [function(x)], np.zeros(size))
            (self._result,) = self._record(program.jaxpr, [*program.arrays, _Slot(-1, 0)])

    def __call__(self, x: Array) -> Array:
        return self._run(x, lambda value: value, lambda step, given: bind(step.equation, given))

    @np.errstate(all="ignore")
    def enclose(self, x: Enclosure) -> Enclosure:
        found = self._run(x, exactly, lambda step, given: [rule(*given) for rule in step.rules])
        return _filled(found, found.centre.shape[:-2], x.slopes.shape[-2], x.centre.shape[-1])

    def _run(self, x: Any, constant: Callable[[Any], Any], take: Callable[..., Any]) -> Any:
        results: dict[int, Sequence[Any]] = {-1: [x]}
        read = lambda v: results[v.step][v.result] if isinstance(v, _Slot) else constant(v)
        for number, step in enumerate(self._steps):
            results[number] = take(step, [*map(read, step.operands)])
        return read(self._result)

    def _record(self, jaxpr: Jaxpr, given: Sequence[Any]) -> list[Any]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
        needed = [equation for equation, _ in last_uses(jaxpr.eqns, jaxpr.outvars)]
        return run(needed, known, jaxpr.outvars, self._note)

    def _note(self, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not any(isinstance(operand, _Slot) for operand in operands):
            return apply(equation, operands)
        if body := callee(equation):
            return self._record(body.jaxpr, [*body.consts, *operands])
        operands = [
            operand if isinstance(operand, _Slot) else np.array(operand, aval(atom).dtype)
            for operand, atom in zip(operands, equation.invars, strict=True)
        ]
        self._steps.append(_Step(equation, operands, _rules_for(equation, operands)))
        return [_Slot(len(self._steps) - 1, at) for at in range(len(equation.outvars))]


def _rules_for(equation: JaxprEqn, operands: list[Any]) -> list[Rule]:
    name, kind = equation.primitive.name, aval(equation.outvars[0]).dtype
    if kind != np.float64 and kind.kind not in "biu":
        raise NoEnclosure(f"numbers of type {kind}")
    if name in INDEX_OPERANDS:
        return _moves(equation, operands)
    if name == "convert_element_type" and aval(equation.invars[0]).dtype == bool:
        return [lambda a: a]
    if kind.kind in "iu" and name != "select_n":
        raise NoEnclosure(f"`{name}` with integers that depend on the argument")
    if (rule := _rule_for(equation, operands)) is None:
        raise NoEnclosure(f"the operation `{name}`")
    return [rule]


def _rule_for(equation: JaxprEqn, operands: list[Any]) -> Rule | None:
    name, params = equation.primitive.name, equation.params
    shape, varies = aval(equation.invars[0]).shape, [isinstance(o, _Slot) for o in operands]
    is_twice = varies == [True, True] and operands[0] == operands[1]
    if aval(equation.outvars[0]).dtype == bool and name != "select_n":
        return _is_nan if name == "ne" and is_twice else _TESTS.get(name)
    if name == "mul" and is_twice:
        return lambda a, _: rules.power(a, 2)
    if name == "integer_pow":
        return lambda a: rules.power(a, params["y"])
    if name == "pow" and not varies[1]:
        return lambda a, _: rules.power(a, operands[1])
    if name == "select_n":
        return _select if aval(equation.invars[0]).dtype == bool else None
    if name == "dot_general":
        return _product(equation, operands, is_twice)
    if name == "reduce_sum":
        axes = tuple(params["axes"])
        return lambda a: rules.linear(a, math.prod(shape[i] for i in axes), lambda p: p.sum(axes))
    if name == "cumsum" and not params["reverse"]:
        return lambda a: rules.linear(a, shape[params["axis"]], lambda p: p.cumsum(params["axis"]))
    if name in _FOLDS and math.prod(shape):
        return partial(_fold, _FOLDS[name], params["axes"])
    return _ELEMENTWISE.get(name)


def _filled(a: Enclosure, shape: tuple[int, ...], symbols: int, cells: int) -> Enclosure:
    """With no axis left to broadcasting. A single slope stands for several only if it is zero."""
    depths = 1, symbols, 1, 1, 1
    parts = zip(a, depths, strict=True)
    return Enclosure(*(np.broadcast_to(part, (*shape, depth, cells)) for part, depth in parts))


def _moves(equation: JaxprEqn, operands: list[Any]) -> list[Rule]:
    """The operation is tried on the entries' numbers, which tells where each one goes."""
    indices = range(len(operands))[INDEX_OPERANDS[equation.primitive.name]]
    if any(isinstance(operands[at], _Slot) for at in indices):
        raise NoEnclosure("an index that depends on the argument")
    shapes = {at: aval(atom).shape for at, atom in enumerate(equation.invars) if at not in indices}
    numbered, count = list(operands), 0
    for at, shape in shapes.items():
        numbered[at] = count + np.arange(math.prod(shape)).reshape(shape)
        count += math.prod(shape)
    if (found := rearranged(equation, numbered)) is None:
        raise NoEnclosure(f"`{equation.primitive.name}` with an index out of bounds")

    def move(places: np.ndarray, *given: Enclosure) -> Enclosure:
        symbols = max(a.slopes.shape[-2] for a in given)
        cells = max(part.shape[-1] for a in given for part in a)
        filled = [_filled(given[at], shape, symbols, cells) for at, shape in shapes.items()]
        flat = lambda parts: np.concatenate([p.reshape(-1, *p.shape[-2:]) for p in parts])
        return Enclosure(*(flat(parts)[places] for parts in zip(*filled, strict=True)))

    return [partial(move, places) for places in found]


def _product(equation: JaxprEqn, operands: list[Any], is_twice: bool) -> Rule:
    summed, batch = equation.params["dimension_numbers"]
    shapes, result = [aval(v).shape for v in equation.invars], aval(equation.outvars[0]).shape

    def stacked(side: int, part: np.ndarray) -> np.ndarray:
        """Its axes become those of the batch, the operand's own, and those that are summed."""
        rank = len(shapes[side])
        own = [at for at in range(rank) if at not in (*batch[side], *summed[side])]
        sizes = [math.prod(shapes[side][at] for at in g) for g in (batch[side], own, summed[side])]
        order = *batch[side], *own, *summed[side], *range(rank, part.ndim)
        return part.transpose(order).reshape(*sizes, *part.shape[rank:])

    terms = math.prod(shapes[0][at] for at in summed[0])
    shaped = lambda part: part.reshape(*result, *part.shape[-2:])

    def of_two(a: Enclosure, b: Enclosure) -> Enclosure:
        a, b = a.map(lambda p: stacked(0, p)[:, :, None]), b.map(lambda p: stacked(1, p)[:, None])
        is_square = is_twice and a.centre.shape[1] == 1 and summed[0] == summed[1]
        each = rules.power(a, 2) if is_square and batch[0] == batch[1] else rules.multiply(a, b)
        return rules.linear(each, terms, lambda part: shaped(part.sum(3)))

    if all(isinstance(operand, _Slot) for operand in operands):
        return of_two
    side = int(isinstance(operands[1], _Slot))
    matrix = stacked(1 - side, operands[1 - side].astype(float))

    def times(weights: np.ndarray, part: np.ndarray) -> np.ndarray:
        part = stacked(side, part)
        found = weights[:, None] @ part.reshape(*part.shape[:3], math.prod(part.shape[3:]))
        found = found.reshape(*found.shape[:3], *part.shape[3:])
        return shaped(found.swapaxes(1, 2) if side else found)

    plus, minus = partial(times, np.maximum(matrix, 0)), partial(times, np.maximum(-matrix, 0))
    return lambda *given: rules.linear(given[side], terms, plus, minus)


def _fold(join: Rule, axes: Sequence[int], a: Enclosure) -> Enclosure:
    for axis in sorted(axes, reverse=True):
        parts = range(a.centre.shape[axis])
        a = reduce(join, (a.map(partial(np.take, indices=at, axis=axis)) for at in parts))
    return a


def _truth(surely: np.ndarray, surely_not: np.ndarray) -> Enclosure:
    """A flag is an enclosure whose ends are 0 or 1."""
    return between(1.0 * surely, 1.0 * ~surely_not)


def _below(a: Enclosure, b: Enclosure) -> Enclosure:
    """A tie is left open, so this serves for both < and <=."""
    difference = rules.subtract(a, b)
    return _truth(difference.high < 0, difference.low > 0)


def _differs(a: Enclosure, b: Enclosure) -> Enclosure:
    difference = rules.subtract(a, b)
    is_apart = (difference.high < 0) | (difference.low > 0)
    return _truth(is_apart, np.zeros_like(is_apart))


def _is_nan(a: Enclosure, _: Any = None) -> Enclosure:
    return _truth(np.zeros_like(a.low, bool), np.isfinite(a.low + a.high))


def _not(a: Enclosure) -> Enclosure:
    return between(1 - a.high, 1 - a.low)


def _select(flag: Enclosure, if_not: Enclosure, if_so: Enclosure) -> Enclosure:
    unless_so = rules.chosen(flag.high == 0, if_not, rules.either(if_not, if_so))
    return rules.chosen(flag.low == 1, if_so, unless_so)


def _rising(function: Callable[..., np.ndarray]) -> Rule:
    """For a function that is exact in floats, and never falls in any operand."""
    return lambda *a: between(function(*(x.low for x in a)), function(*(x.high for x in a)))


_TESTS: dict[str, Rule] = {
    **dict.fromkeys(["lt", "le"], _below),
    **dict.fromkeys(["gt", "ge"], lambda a, b: _below(b, a)),
    "ne": _differs,
    "eq": lambda a, b: _not(_differs(a, b)),
    "is_finite": lambda a: _not(_is_nan(a)),
    "not": _not,
    "and": _rising(np.minimum),
    "or": _rising(np.maximum),
}
_FOLDS = {"reduce_max": rules.maximum, "reduce_min": rules.minimum, "reduce_prod": rules.multiply}
_ELEMENTWISE: dict[str, Rule] = {
    **CURVES,
    **dict.fromkeys(["convert_element_type", "stop_gradient"], lambda a: a),
    **{name: _rising(getattr(np, name)) for name in ("sign", "floor", "ceil")},
    "add": rules.add,
    "add_any": rules.add,
    "sub": rules.subtract,
    "neg": rules.negative,
    "mul": rules.multiply,
    "div": lambda a, b: rules.multiply(a, rules.power(b, -1)),
    "square": lambda a: rules.power(a, 2),
    "sqrt": lambda a: rules.power(a, 0.5),
    "rsqrt": lambda a: rules.power(a, -0.5),
    "pow": lambda a, b: CURVES["exp"](rules.multiply(CURVES["log"](a), b)),
    "abs": rules.absolute,
    "max": rules.maximum,
    "min": rules.minimum,
    "clamp": lambda low, a, high: rules.minimum(rules.maximum(a, low), high),
}
