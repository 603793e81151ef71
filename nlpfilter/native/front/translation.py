"""From a jaxpr to the graph of a program."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from nlpfilter.jaxpr.internals import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    callee,
    jaxprs_in_params,
    scan_carry,
)
from nlpfilter.native import CHECKPOINT, Linked, OnHost, Unsupported
from nlpfilter.native.front import control
from nlpfilter.native.front.arrays import Array, Stored, Uniform, tidied
from nlpfilter.native.front.control import Function, Kind, kinds_of
from nlpfilter.native.front.elementwise import FORMULAS, Choice, each, library_log
from nlpfilter.native.front.expansions import EXPANSIONS, WITHOUT_LAPACK
from nlpfilter.native.front.indexing import ACCESSES
from nlpfilter.native.front.lapack import InLibrary
from nlpfilter.native.front.movement import CUTS, MOVES, empty
from nlpfilter.native.front.reductions import REDUCTIONS, iota
from nlpfilter.native.front.scans import Scan
from nlpfilter.native.front.shapes import is_small
from nlpfilter.native.host import Callback
from nlpfilter.native.ir.graph import Block, Node, constant
from nlpfilter.native.ir.operations import DTYPES

_RULES = MOVES | ACCESSES | REDUCTIONS
_IDENTITIES = {
    "copy",
    "device_put",
    "name",
    "stop_gradient",
    "xla_metadata_value",
}
_WORTH_SHARING = 100
"""A function of this many operations is compiled once for all its callers."""
_MOST_UNROLLED, _TINY = 8, 20
"""A scan of so few turns, and so few operations, is written out."""


class Table:
    """A constant array, which is no part of the code."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values.ravel()

    @cached_property
    def range(self) -> tuple[int, int]:
        return int(self.values.min()), int(self.values.max())


class Translation:
    def __init__(self, closed: ClosedJaxpr, alone: bool = False) -> None:
        """A program that stands `alone` calls neither Python nor LAPACK."""
        self._alone, self._expansions = alone, WITHOUT_LAPACK if alone else EXPANSIONS
        self._stand_ins: dict[int, ClosedJaxpr] = {}
        self.callbacks: list[Callback] = []
        self._constants: dict[int, tuple[Any, Array]] = {}
        self._functions: dict[tuple[Any, ...], Function] = {}
        self._uses: Counter[Jaxpr] = Counter()
        self._lengths: dict[Jaxpr, int] = {}
        self._measure(closed.jaxpr)
        self.arguments, self.results = _kinds(closed.jaxpr.invars), _kinds(closed.jaxpr.outvars)
        self.main = main = Block()
        sizes = [math.prod(kind.shape) for kind in self.arguments]
        main.params = [
            main.node("input", kind.dtype, (), at, size)
            for at, (kind, size) in enumerate(zip(self.arguments, sizes, strict=True))
        ]
        given = [
            tidied(Stored(main, kind.shape, param)) if param.size else empty(main, *kind)
            for kind, param in zip(self.arguments, main.params, strict=True)
        ]
        main.results = [array.buffer() for array in self._run(closed, main, given) if array.size]

    def _measure(self, jaxpr: Jaxpr) -> int:
        self._uses[jaxpr] += 1
        if jaxpr not in self._lengths:
            bodies = [body for eqn in jaxpr.eqns for body in jaxprs_in_params(eqn.params)]
            bodies += filter(None, map(self._trace_stand_in, jaxpr.eqns if self._alone else ()))
            self._lengths[jaxpr] = len(jaxpr.eqns) + sum(map(self._measure, bodies))
        return self._lengths[jaxpr]

    def _trace_stand_in(self, eqn: JaxprEqn) -> Jaxpr | None:
        call = eqn.primitive.name == "pure_callback" and eqn.params["callback"].callback_func
        if not (isinstance(call, OnHost) and call.stand_in):
            return None
        closed = jax.make_jaxpr(call.stand_in)(*(atom.aval for atom in eqn.invars))
        assert _kinds(closed.jaxpr.outvars) == _kinds(eqn.outvars)
        self._stand_ins[id(eqn)] = closed
        return closed.jaxpr

    def _run(self, closed: Any, block: Block, given: Sequence[Array]) -> list[Array]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, given, strict=True))
        for var, value in zip(jaxpr.constvars, constants, strict=True):
            known[var] = self._constant(block, value, var.aval)

        def read(atom: Any) -> Array:
            if isinstance(atom, Literal):
                return self._constant(block, atom.val, atom.aval)
            return known[atom]

        for eqn in jaxpr.eqns:
            results = self._apply(eqn, block, [read(atom) for atom in eqn.invars])
            known.update(zip(eqn.outvars, map(tidied, results), strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _constant(self, block: Block, value: Any, aval: Any) -> Array:
        shape, dtype = _kind(aval)
        if not shape:
            return Uniform(block, shape, constant(value, dtype))
        if id(value) not in self._constants:
            values = np.ascontiguousarray(value, dtype).ravel()
            bits = values.view(f"u{dtype.itemsize}")
            if not values.size:
                array = empty(block, shape, dtype)
            elif (bits == bits[0]).all():
                array = Uniform(block, shape, constant(values[0], dtype))
            else:
                table = Node("table", dtype, data=Table(values), size=values.size)
                array = tidied(Stored(block, shape, table))
            self._constants[id(value)] = value, array
        return self._constants[id(value)][1].moved(block)

    def _apply(self, eqn: JaxprEqn, block: Block, given: list[Array]) -> list[Array]:
        name, params, kinds = eqn.primitive.name, eqn.params, _kinds(eqn.outvars)
        if name == "io_callback" and isinstance(params["callback"].callback_func, OnHost):
            return self._call_host(block, params["callback"], given, kinds, ordered=True)
        if eqn.effects and name not in ("cond", "while", "scan", "jit", "closed_call"):
            raise Unsupported(f"the effects of {name}")
        if not eqn.effects and all(0 in kind.shape for kind in kinds):
            return [empty(block, *kind) for kind in kinds]
        if name in FORMULAS:
            if name == "select_n" and (choice := _choice(*given)):
                return [choice]
            formula = library_log if self._alone and name == "log" else FORMULAS[name]
            formula = partial(formula, **params) if params else formula
            return [each(formula, given, *kinds[0])]
        if name in _RULES:
            return [_RULES[name](kinds[0].shape, *given, **params)]
        if params.get("name") == CHECKPOINT:
            return control.read_clock(block, given, kinds)
        if body := callee(eqn):
            return self._call(body, block, given)
        if name in _IDENTITIES:
            return given
        if name in CUTS:
            return CUTS[name]([kind.shape for kind in kinds], *given, **params)
        if name in self._expansions:
            expansion = jax.make_jaxpr(partial(self._expansions[name], **params))
            return self._run(expansion(*(atom.aval for atom in eqn.invars)), block, given)
        match name:
            case "optimization_barrier":
                return [array.settled() if array.size else array for array in given]
            case "iota":
                return [iota(block, *kinds[0], params["dimension"])]
            case "cond":
                bodies = [partial(self._run, body) for body in params["branches"]]
                return control.branch(block, given[0].at(()), bodies, given[1:])
            case "while":
                return self._while(block, given, **params)
            case "scan":
                return self._scan(block, given, kinds, eqn)
            case "pure_callback" if self._alone:
                if id(eqn) not in self._stand_ins:
                    raise Unsupported("the operation pure_callback, which calls Python")
                return self._run(self._stand_ins[id(eqn)], block, given)
            case "pure_callback" if isinstance(call := params["callback"].callback_func, InLibrary):
                return control.call_library(block, call.name, given, call.written)
            case "custom_linear_solve":
                lengths = params["const_lengths"]
                own = given[lengths.matvec + lengths.vecmat :][: lengths.solve]
                return self._run(params["jaxprs"].solve, block, own + given[sum(lengths) :])
            case "pure_callback" if isinstance(params["callback"].callback_func, OnHost):
                return self._call_host(block, params["callback"], given, kinds, ordered=False)
            case "pure_callback" if isinstance(link := params["callback"].callback_func, Linked):
                return control.call_link(block, link.number, given, kinds)
        raise Unsupported(f"the operation {name}")

    def _call_host(
        self, block: Block, function: Any, given: list[Array], kinds: list[Kind], ordered: bool
    ) -> list[Array]:
        self.callbacks.append(Callback(function, kinds_of(given), kinds))
        return control.call_host(block, len(self.callbacks) - 1, given, kinds, ordered)

    def _call(self, closed: Any, block: Block, given: list[Array]) -> list[Array]:
        jaxpr = getattr(closed, "jaxpr", closed)
        if self._uses[jaxpr] < 2 or self._lengths[jaxpr] < _WORTH_SHARING:
            return self._run(closed, block, given)
        # Tables stay in sight, since what is known of their entries saves clamping indices.
        tables = [_table_of(array) for array in given]
        passed = [array for array, table in zip(given, tables, strict=True) if not table]
        if (key := (closed, *tables)) not in self._functions:
            body, params = control.with_params(kinds_of(passed))
            pairs = zip(given, tables, strict=True)
            results = self._run(
                closed, body, [a.moved(body) if t else params.pop(0) for a, t in pairs]
            )
            body.results = control.packed(results)
            self._functions[key] = Function(body, kinds_of(results))
        return control.call(block, self._functions[key], passed)

    def _while(
        self,
        block: Block,
        given: list[Array],
        cond_jaxpr: ClosedJaxpr,
        body_jaxpr: ClosedJaxpr,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Array]:
        def goes_on(block: Block, fixed: list[Array], state: list[Array]) -> Node:
            (flag,) = self._run(cond_jaxpr, block, fixed[:cond_nconsts] + state)
            if flag.shape:
                raise Unsupported("a loop under vmap")
            return flag.at(())

        def step(block: Block, fixed: list[Array], state: list[Array]) -> list[Array]:
            return self._run(body_jaxpr, block, fixed[cond_nconsts:] + state)

        split = cond_nconsts + body_nconsts
        return control.repeat(block, goes_on, step, given[:split], given[split:])

    def _scan(
        self, block: Block, given: list[Array], kinds: list[Kind], eqn: JaxprEqn
    ) -> list[Array]:
        body, length, reverse = (eqn.params[key] for key in ("jaxpr", "length", "reverse"))
        shared, stacked, _ = scan_carry(eqn).indices(len(given))
        scan = Scan(partial(self._run, body), length, reverse, kinds[stacked - shared :])
        unrolled = length <= _MOST_UNROLLED and self._lengths.get(body.jaxpr, np.inf) <= _TINY
        return scan.run(block, given[:shared], given[shared:stacked], given[stacked:], unrolled)


def _kind(aval: Any) -> Kind:
    if getattr(aval, "dtype", None) not in DTYPES:
        raise Unsupported(f"the type {aval}")
    return Kind(aval.shape, aval.dtype)


def _kinds(atoms: Sequence[Any]) -> list[Kind]:
    return [_kind(atom.aval) for atom in atoms]


def _choice(which: Array, *cases: Array) -> Array | None:
    if not isinstance(which, Uniform) or which.dtype.kind != "b" or len(cases) != 2:
        return None
    if which.value.op == "const":
        return cases[which.value.data]
    all_uniform = all(isinstance(case, Uniform) for case in cases)
    return None if all_uniform or is_small(cases[0].shape) else Choice(which.value, *cases)


def _table_of(array: Array) -> Node | None:
    is_table = isinstance(array, Stored) and array.memory.op == "table" and array.is_whole
    return array.buffer() if is_table else None
