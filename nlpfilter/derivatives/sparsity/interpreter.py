"""Propagation of dependences through a jaxpr, its calls and its control flow."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from nlpfilter.derivatives.sparsity import arithmetic, indexing
from nlpfilter.derivatives.sparsity.carries import counter_values, name_carry
from nlpfilter.derivatives.sparsity.errors import Undetectable
from nlpfilter.derivatives.sparsity.facts import Facts, Rule, Symbols, constant, joined, unknown
from nlpfilter.jaxpr.equations import (
    aval,
    bind,
    is_inexact,
    last_uses,
    mutates,
    nested_equations,
    size_of,
)
from nlpfilter.jaxpr.internals import (
    ClosedJaxpr,
    Literal,
    callee,
    has_own_derivative,
    jaxpr_as_fun,
    scan_carry,
    sparse_product,
)

_LONGEST_UNROLLED_SCAN = 4
_LARGEST_BATCHED_ARRAY = 2**22


def propagate(symbols: Symbols, program: ClosedJaxpr, operands: Sequence[Facts]) -> list[Facts]:
    """The facts of a program's results."""
    jaxpr, outputs = program.jaxpr, program.jaxpr.outvars
    facts = dict(zip(jaxpr.invars, operands, strict=True))
    facts.update(zip(jaxpr.constvars, map(constant, program.consts), strict=True))

    def read(atom: Any) -> Facts:
        if isinstance(atom, Literal):
            return constant(np.asarray(atom.val, aval(atom).dtype))
        return facts[atom]

    for eqn, spent in last_uses(jaxpr.eqns, outputs):
        if mutates(eqn):
            raise Undetectable(f"'{eqn.primitive.name}' uses a mutable array")
        results = _apply(symbols, eqn, [read(atom) for atom in eqn.invars])
        for var, result in zip(eqn.outvars, results, strict=True):
            facts[var] = result if is_inexact(var) else result.without(np.array(True))
        for var in spent:
            del facts[var]
    return [read(atom) for atom in outputs]


def _apply(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    name = eqn.primitive.name
    atoms = (*eqn.invars, *eqn.outvars)
    keyed = any(jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.extended) for atom in atoms)
    if keyed and name not in _CONTROL:
        return [unknown(var.aval.shape) for var in eqn.outvars]
    fixed = not keyed and all(operand.is_constant for operand in operands)
    if fixed and name not in _EVALUATING and _is_pure(eqn):
        with jax.core.eval_context():
            return [constant(result) for result in bind(eqn, _values(operands, eqn.invars))]
    if name in _RULES:
        return _RULES[name](symbols, eqn, operands)
    if not has_own_derivative(eqn) and (body := callee(eqn)):
        return propagate(symbols, body, operands)
    if any(operand.active for operand in operands) and any(map(is_inexact, eqn.outvars)):
        raise Undetectable(f"there is no sparsity rule for '{name}'")
    return [unknown(var.aval.shape) for var in eqn.outvars]


def _is_pure(eqn: Any) -> bool:
    return not eqn.effects and not any(
        "callback" in e.primitive.name for e in nested_equations([eqn])
    )


def _values(operands: Sequence[Facts], atoms: Sequence[Any]) -> list[np.ndarray]:
    return [o.value.astype(atom.aval.dtype) for o, atom in zip(operands, atoms, strict=True)]


def _shapes(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in atoms]


def _call(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    return propagate(symbols, callee(eqn), operands)


def _by_tangent(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    """Follow a custom derivative, which may reach further than the function's own code."""
    active = [index for index, operand in enumerate(operands) if operand.active]
    inexact = [index for index, var in enumerate(eqn.outvars) if is_inexact(var)]

    def tangents(primals: list[Any], directions: list[Any]) -> list[Any]:
        def function(*varied: Any) -> list[Any]:
            replaced = dict(zip(active, varied, strict=True))
            results = bind(eqn, [replaced.get(i, primal) for i, primal in enumerate(primals)])
            return [results[index] for index in inexact]

        return jax.jvp(function, [primals[index] for index in active], directions)[1]

    shapes = _shapes(eqn.invars)
    program = jax.make_jaxpr(tangents)(shapes, [shapes[index] for index in active])
    primals = [operand.without(np.array(True)) for operand in operands]
    directions = [symbols.union([operands[index]], shapes[index].shape) for index in active]
    results = [unknown(var.aval.shape) for var in eqn.outvars]
    for index, result in zip(
        inexact, propagate(symbols, program, primals + directions), strict=True
    ):
        results[index] = symbols.union([result], result.shape)
    return results


def _custom_jvp(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    rule = _by_tangent if any(operand.active for operand in operands) else _call
    return rule(symbols, eqn, operands)


def _custom_vjp(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    if any(operand.active for operand in operands):
        raise Undetectable("a 'custom_vjp' function has no forward derivative; use custom_jvp")
    return _call(symbols, eqn, operands)


def _sparse_product(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    program = jax.make_jaxpr(sparse_product(eqn))(*_shapes(eqn.invars))
    return propagate(symbols, program, operands)


def _linear_solve(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    counts = eqn.params["const_lengths"]
    matrix, right_sides = operands[: sum(counts)], operands[sum(counts) :]
    if any(operand.active for operand in matrix):
        return _by_tangent(symbols, eqn, operands)
    factors = matrix[counts.matvec + counts.vecmat :][: counts.solve]
    return propagate(symbols, eqn.params["jaxprs"].solve, factors + right_sides)


def _cond(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    which, *arguments = operands
    branches = eqn.params["branches"]
    if which.known:
        return propagate(symbols, branches[int(which.value)], arguments)
    outcomes = [propagate(symbols, branch, arguments) for branch in branches]
    return [arithmetic.either(symbols, c, which) for c in zip(*outcomes, strict=True)]


def _while(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    body, fixed = eqn.params["body_jaxpr"], eqn.params["body_nconsts"]
    operands = operands[eqn.params["cond_nconsts"] :]
    carry = name_carry(symbols, body.jaxpr, operands, slice(fixed, None), ())
    after = propagate(symbols, body, operands[:fixed] + carry)
    for names, first, later in zip(carry, operands[fixed:], after, strict=True):
        if names.active:
            symbols.define(names, first)
            symbols.define(names, later)
    return carry


def _scan(symbols: Symbols, eqn: Any, operands: list[Facts]) -> list[Facts]:
    body, length, carry = eqn.params["jaxpr"], eqn.params["length"], scan_carry(eqn)
    carried = carry.stop - carry.start
    if length == 0:
        return operands[carry] + [unknown(var.aval.shape) for var in eqn.outvars[carried:]]
    step = -1 if eqn.params["reverse"] else 1
    operands = operands[: carry.stop] + [_at(xs, np.s_[::step]) for xs in operands[carry.stop :]]
    batched = _all_steps_at_once(eqn) if length > _LONGEST_UNROLLED_SCAN else None
    if batched is None:
        results = _scan_stepwise(symbols, body, operands, carry, length)
    else:
        results = _scan_batched(symbols, body, batched, operands, carry, length)
    return results[:carried] + [_at(ys, np.s_[::step]) for ys in results[carried:]]


def _at(facts: Facts, index: Any) -> Facts:
    return facts.moved(lambda a: a[index])


def _all_steps_at_once(eqn: Any) -> ClosedJaxpr | None:
    """A scan's body mapped over its steps, unless that makes far larger arrays than the scan."""
    body, length, fixed = eqn.params["jaxpr"], eqn.params["length"], scan_carry(eqn).start
    if not _is_pure(eqn):
        return None
    shapes = _shapes(body.jaxpr.invars)
    shapes[fixed:] = [jax.ShapeDtypeStruct((length, *s.shape), s.dtype) for s in shapes[fixed:]]
    axes = [None] * fixed + [0] * (len(shapes) - fixed)
    batched = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(body), axes, axis_size=length))(*shapes)
    arrays = [
        *batched.jaxpr.invars,
        *(v for e in nested_equations(batched.eqns) for v in e.outvars),
    ]
    room = max(_LARGEST_BATCHED_ARRAY, *(16 * v.aval.size for v in (*eqn.invars, *eqn.outvars)))
    return batched if all(size_of(var) <= room for var in arrays) else None


def _scan_stepwise(
    symbols: Symbols, body: ClosedJaxpr, operands: list[Facts], carry: slice, length: int
) -> list[Facts]:
    state, outputs = operands[carry], []
    for index in range(length):
        slices = [_at(xs, index) for xs in operands[carry.stop :]]
        results = propagate(symbols, body, operands[: carry.start] + state + slices)
        state = results[: len(state)]
        outputs.append(results[len(state) :])
    return state + [joined(ys, np.stack) for ys in zip(*outputs, strict=True)]


def _scan_batched(
    symbols: Symbols,
    body: ClosedJaxpr,
    batched: ClosedJaxpr,
    operands: list[Facts],
    carry: slice,
    length: int,
) -> list[Facts]:
    """Name the carry of every step, pass through the body once, then link each step to the next."""
    named = name_carry(symbols, body.jaxpr, operands, carry, (length,))
    counters = counter_values(body, operands, carry, length)
    state = [counters.get(var, n) for var, n in zip(body.jaxpr.invars[carry], named, strict=True)]
    results = propagate(symbols, batched, operands[: carry.start] + state + operands[carry.stop :])
    for names, first, after in zip(state, operands[carry], results, strict=False):
        if names.active:
            symbols.define(_at(names, 0), first)
            symbols.define(_at(names, np.s_[1:]), _at(after, np.s_[:-1]))
    return [_at(after, -1) for after in results[: len(state)]] + results[len(state) :]


_CALLS: dict[str, Rule] = {
    **dict.fromkeys(["jit", "closed_call", "eval_jaxpr", "remat2"], _call),
    "cond": _cond,
    "custom_jvp_call": _custom_jvp,
    "custom_vjp_call": _custom_vjp,
}
_CONTROL = {**_CALLS, "custom_linear_solve": _linear_solve, "scan": _scan, "while": _while}
_SPARSE = dict.fromkeys(["bcoo_dot_general", "bcsr_dot_general"], _sparse_product)
_RULES = {**arithmetic.RULES, **indexing.RULES, **_CONTROL, **_SPARSE}
_EVALUATING = {*arithmetic.EVALUATING, *indexing.RULES, *_CALLS} - {
    *("scatter", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
}
