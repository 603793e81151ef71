"""Dependence rules for the primitives that compute."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from nlpfilter.derivatives.sparsity.facts import (
    Facts,
    Rule,
    Symbols,
    constant,
    depending,
    joined,
    unknown,
)
from nlpfilter.jaxpr.numerics import COMPARISONS, FORMULAS, STEPS, windows

_LARGEST_EXACT_PRODUCT = 2**24


_OTHER_ELEMENTWISE = [
    *("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh", "bessel_i0e", "bessel_i1e"),
    *("cbrt", "clamp", "complex", "conj", "cosh", "digamma", "erf", "erf_inv", "erfc", "exp2"),
    *("expm1", "igamma", "igamma_grad_a", "igammac", "imag", "lgamma", "log1p", "logistic"),
    *("nextafter", "polygamma", "real", "reduce_precision", "regularized_incomplete_beta"),
    *("round", "rsqrt", "sinh", "tan", "tanh", "zeta"),
]


def _elementwise(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    name, aval = eqn.primitive.name, eqn.outvars[0].aval
    vanishing = np.array(False)
    if name == "mul" or (name == "and" and aval.dtype == bool):
        a, b = (operand.broadcast(aval.shape) for operand in operands)
        a_zero, b_zero = operands[0].zero, operands[1].zero
        sources, vanishing = [a.without(b_zero), b.without(a_zero)], a_zero | b_zero
    elif name == "div":
        vanishing = operands[0].zero
        sources = [operands[0], operands[1].broadcast(aval.shape).without(vanishing)]
    elif name in STEPS or np.dtype(aval.dtype).kind in "biu":
        sources = []
    else:
        sources = operands
    result = symbols.union(sources, aval.shape)
    known = reduce(np.logical_and, [operand.known for operand in operands])
    if name not in FORMULAS or not known.any():
        return [result.valued(vanishing, np.zeros((), aval.dtype))]
    arguments = [o.value.astype(v.aval.dtype) for o, v in zip(operands, eqn.invars, strict=True)]
    if name == "integer_pow":
        arguments.append(eqn.params["y"])
    if name in COMPARISONS:
        known = known & ~_too_close_to_call(*arguments)
    value = np.asarray(FORMULAS[name](*arguments)).astype(aval.dtype)
    return [result.valued(known | vanishing, np.where(known, value, np.zeros((), aval.dtype)))]


def _too_close_to_call(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Near ties, which compiled code may round the other way. Equal whole numbers are exact."""
    if a.dtype.kind != "f":
        return np.array(False)
    close = np.abs(a - b) < 8 * np.finfo(a.dtype).eps * np.abs(a)
    return close & ~((a == b) & (a == np.round(a)))


def either(symbols: Symbols, cases: Sequence[Facts], which: Facts) -> Facts:
    """Element by element, the case that `which` picks, or any of them where it is unknown."""
    shape = cases[0].shape
    excluded = [which.known & (which.value != index) for index in range(len(cases))]
    result = symbols.union([c.without(out) for c, out in zip(cases, excluded, strict=True)], shape)
    if not any(case.known.any() for case in cases):
        return result
    value, known = cases[0].value, np.array(True)
    for case, out in zip(cases, excluded, strict=True):
        value = np.where(out, value, case.value)
    for case, out in zip(cases, excluded, strict=True):
        known = known & (out | (case.known & (case.value == value)))
    return result.valued(known, value)


def _select(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    return [either(symbols, operands[1:], operands[0])]


def _iota(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    aval = eqn.outvars[0].aval
    steps = np.indices(aval.shape, aval.dtype, sparse=True)[eqn.params["dimension"]]
    return [constant(np.broadcast_to(steps, aval.shape))]


def _reduction(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    (source,), axes = operands, tuple(eqn.params["axes"])
    result = symbols.reduce(source, axes)
    if eqn.primitive.name == "reduce_sum" and source.known.any():
        total = source.value.sum(axes, eqn.outvars[0].aval.dtype)
        result = result.valued(np.asarray(source.known.all(axes)), total)
    return [result]


def _cumulative(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    (source,), axis = operands, eqn.params["axis"]
    if not source.active:
        return [unknown(source.shape)]
    running = symbols.fresh(source.shape)
    step = -1 if eqn.params["reverse"] else 1
    ordered = running.moved(lambda a: np.moveaxis(a, axis, 0)[::step])
    symbols.define(running, source)
    symbols.define(ordered.moved(lambda a: a[1:]), ordered.moved(lambda a: a[:-1]))
    return [running]


def _sort(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    return [symbols.spread(operand, [eqn.params["dimension"]]) for operand in operands]


def _dot_general(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    contracted, batch = eqn.params["dimension_numbers"]
    left, right = map(_as_matrices, operands, batch, contracted)
    result = _product(symbols, left, right, eqn.outvars[0].aval.dtype)
    return [result.moved(lambda a: a.reshape(eqn.outvars[0].aval.shape))]


def _product(symbols: Symbols, left: Facts, right: Facts, dtype: Any) -> Facts:
    """result[b, i, j] is the sum over k of left[b, i, k] * right[b, j, k]."""
    left_zero, right_zero = left.zero, right.zero
    from_left = _times_mask(symbols, left, ~right_zero)
    from_right = _times_mask(symbols, right, ~left_zero).moved(lambda a: a.swapaxes(1, 2))
    result = symbols.union([from_left, from_right], from_left.shape)
    if left_zero.any() or right_zero.any():
        terms = (~left_zero).astype(np.float32) @ (~right_zero).astype(np.float32).swapaxes(1, 2)
        result = result.valued(terms == 0, np.zeros((), dtype))
    return result


def _convolution(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    """For each group of channels, a product of the signal's windows and the filters."""
    signal_axes, filter_axes, result_axes = eqn.params["dimension_numbers"]
    batches, groups = eqn.params["batch_group_count"], eqn.params["feature_group_count"]
    filters = operands[1].moved(lambda a: a.transpose(filter_axes))
    count, channels, *taps = filters.shape
    items, _, *places = (eqn.outvars[0].aval.shape[axis] for axis in result_axes)
    keys = "window_strides", "rhs_dilation", "lhs_dilation", "padding"
    stacks, width = batches * groups, channels * math.prod(taps)

    def patches(arrays: list[np.ndarray]) -> np.ndarray:
        found = windows(
            arrays[0].transpose(signal_axes), arrays[1], taps, *map(eqn.params.get, keys)
        )
        found = found.reshape(batches, items, groups, channels, math.prod(places), math.prod(taps))
        return found.transpose(0, 2, 1, 4, 3, 5).reshape(stacks, items * math.prod(places), width)

    def laid_out(a: np.ndarray) -> np.ndarray:
        a = a.swapaxes(1, 2).reshape(count, items, *places).swapaxes(0, 1)
        return a.transpose(np.argsort(result_axes))

    left = joined([operands[0], constant(np.zeros(()))], patches)
    right = filters.moved(lambda a: a.reshape(stacks, count // stacks, width))
    return [_product(symbols, left, right, eqn.outvars[0].aval.dtype).moved(laid_out)]


def _top_k(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    axis, shape = eqn.params["axis"], eqn.outvars[0].aval.shape
    mixed = symbols.reduce(operands[0], [axis]).moved(lambda a: np.expand_dims(a, axis))
    return [mixed.broadcast(shape), unknown(shape)]


def _as_matrices(facts: Facts, batch: Sequence[int], contracted: Sequence[int]) -> Facts:
    """Reshape to (batch, free, contracted)."""
    free = [axis for axis in range(facts.ids.ndim) if axis not in (*batch, *contracted)]
    shape = [math.prod(facts.shape[axis] for axis in axes) for axes in (batch, free, contracted)]
    return facts.moved(lambda a: a.transpose([*batch, *free, *contracted]).reshape(shape))


def _times_mask(symbols: Symbols, source: Facts, mask: np.ndarray) -> Facts:
    """result[b, i, j] unites source[b, i, k] over the k with mask[b, j, k]."""
    batches, height, _ = source.shape
    shape = (batches, height, mask.shape[1])
    if not source.active:
        return unknown(shape)
    terms = np.count_nonzero(mask)
    # A large and mostly full factor is taken as full: its zeros would save little.
    if terms == mask.size or (terms * height > _LARGEST_EXACT_PRODUCT and 2 * terms > mask.size):
        return symbols.reduce(source, [2]).moved(lambda a: a[..., None]).broadcast(shape)
    b, j, k = np.nonzero(mask)
    step = max(1, _LARGEST_EXACT_PRODUCT // max(height, 1))
    parts = []
    for block in (slice(start, start + step) for start in range(0, terms, step)):
        targets = (b[block, None] * height + np.arange(height)) * shape[2] + j[block, None]
        chosen = depending(source.table, source.ids[b[block], :, k[block]])
        parts.append(symbols.collect(chosen, targets, shape))
    return symbols.union(parts, shape)


def _dense_blocks(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    """Factorizations and transforms mix everything within one item of the batch."""
    core = len(eqn.params["fft_lengths"]) if eqn.primitive.name == "fft" else 2
    batch = operands[-1].shape[:-core]
    blocks = [symbols.reduce(o, range(len(batch), o.ids.ndim)) for o in operands]
    mixed = symbols.union(blocks, batch)

    def filling(shape: tuple[int, ...]) -> Facts:
        padded = batch + (1,) * (len(shape) - len(batch))
        return mixed.moved(lambda a: a.reshape(padded)).broadcast(shape)

    return [filling(result.aval.shape) for result in eqn.outvars]


EVALUATING = {*FORMULAS, "select_n", "iota", "reduce_sum"}
"""The rules here that compute constant results themselves."""

RULES: dict[str, Rule] = {
    **dict.fromkeys([*FORMULAS, *_OTHER_ELEMENTWISE], _elementwise),
    **dict.fromkeys(["reduce_sum", "reduce_prod", "reduce_max", "reduce_min"], _reduction),
    **dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"], _cumulative),
    **dict.fromkeys(["cholesky", "eig", "eigh", "lu", "qr", "svd", "fft"], _dense_blocks),
    **dict.fromkeys(["triangular_solve", "tridiagonal_solve"], _dense_blocks),
    "conv_general_dilated": _convolution,
    "dot_general": _dot_general,
    "iota": _iota,
    "select_n": _select,
    "sort": _sort,
    "top_k": _top_k,
}
