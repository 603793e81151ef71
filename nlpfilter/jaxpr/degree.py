"""An upper bound on a model's polynomial degree, one number for each array in its jaxpr."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal

from nlpfilter.jaxpr.equations import mutates
from nlpfilter.jaxpr.internals import callee, has_own_derivative, scan_carry

HIGHER = 3
"""Cubic or worse, or not a polynomial."""

# Indices and predicates are integers, so they are either of degree 0 or `HIGHER`.
_LINEAR = {
    *("add", "add_any", "broadcast_in_dim", "concatenate", "convert_element_type", "copy"),
    *("cumsum", "device_put", "dynamic_slice", "dynamic_update_slice", "gather", "neg", "pad"),
    *("reduce_sum", "reduce_window_sum", "reshape", "rev", "scatter-add", "scatter-sub"),
    *("select_n", "slice", "split", "squeeze", "stack", "sub", "tile", "transpose", "unstack"),
}
_BILINEAR = {"mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general"}


def degrees(jaxpr: Jaxpr) -> list[int]:
    """Each result's degree in the first argument, whatever the other arguments hold."""
    return _degrees(jaxpr, [1] + [0] * (len(jaxpr.invars) - 1))


def _degrees(program: Any, operands: Sequence[int]) -> list[int]:
    jaxpr = getattr(program, "jaxpr", program)
    # Keyed by identity, because literals cannot be hashed.
    found = dict(zip(map(id, jaxpr.invars), operands, strict=True))
    for eqn in jaxpr.eqns:
        inputs = [found.get(id(atom), 0) for atom in eqn.invars]
        if any(inputs):
            if mutates(eqn):
                return [HIGHER] * len(jaxpr.outvars)
            found.update(zip(map(id, eqn.outvars), _results(eqn, inputs), strict=True))
    return [found.get(id(atom), 0) for atom in jaxpr.outvars]


def _results(eqn: Any, inputs: list[int]) -> list[int]:
    name = eqn.primitive.name
    if not has_own_derivative(eqn) and (body := callee(eqn)):
        return _degrees(body, inputs)
    if name == "cond" and not inputs[0]:
        outcomes = [_degrees(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [max(cases) for cases in zip(*outcomes, strict=True)]
    if name == "scan":
        return _scan(eqn, inputs)
    bound = min(_primitive(eqn, inputs), HIGHER)
    return [bound if var.aval.dtype == np.float64 else HIGHER for var in eqn.outvars]


def _primitive(eqn: Any, inputs: list[int]) -> int:
    name = eqn.primitive.name
    if name in _LINEAR or (name == "scatter" and eqn.params["update_jaxpr"] is None):
        return max(inputs)
    if name in _BILINEAR:
        return sum(inputs)
    if name == "div" and not inputs[1]:
        return inputs[0]
    if name == "square":
        return 2 * inputs[0]
    if name == "integer_pow" and eqn.params["y"] > 0:
        return int(eqn.params["y"]) * inputs[0]
    if name == "pow" and isinstance(eqn.invars[1], Literal) and np.all(eqn.invars[1].val == 2):
        return 2 * inputs[0]
    return HIGHER


def _scan(eqn: Any, inputs: list[int]) -> list[int]:
    carry = scan_carry(eqn)
    carried = carry.stop - carry.start
    while True:
        results = _degrees(eqn.params["jaxpr"], inputs)
        raised = list(map(max, inputs[carry], results[:carried]))
        if raised == inputs[carry]:
            return raised + results[carried:]
        inputs[carry] = raised
