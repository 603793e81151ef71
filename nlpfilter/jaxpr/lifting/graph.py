"""A jaxpr as one flat graph, in which a repeated expression is one node."""

import math
import os
import sysconfig
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax._src.source_info_util import user_frames
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from nlpfilter.engine import Array
from nlpfilter.jaxpr.equations import aval, bind
from nlpfilter.jaxpr.internals import callee
from nlpfilter.jaxpr.lifting.loops import outside_the_loop
from nlpfilter.jaxpr.lifting.operations import KINKS
from nlpfilter.jaxpr.program import is_from_jax
from nlpfilter.jaxpr.reference import apply as on_host

_WHOLE = {"_interp": "interp", "hypot": "hypot", "softplus": "softplus"}
"""JAX's functions that say more as one operation than as their parts."""
_LIBRARIES = sysconfig.get_paths()["purelib"]


@dataclass(eq=False, slots=True)
class Node:
    """One array. An operation with several results is a node without a shape, and a "pick" each."""

    index: int
    operation: str
    inputs: tuple["Node", ...]
    shape: tuple[int, ...]
    dtype: Any
    varies: bool
    """Whether it depends on x."""
    detail: Any = None
    """The equation; a constant's value; or the number of a "pick" or of an argument."""
    written: JaxprEqn | None = None
    """The equation in the user's own code that it is part of."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def params(self) -> dict[str, Any]:
        return self.detail.params

    @property
    def number(self) -> float | None:
        """The value, if this is one constant number, perhaps spread over an array."""
        node = self
        while node.operation in ("broadcast_in_dim", "convert_element_type"):
            if node.dtype != np.float64:
                return None
            node = node.inputs[0]
        is_number = node.operation == "constant" and node.size == 1 and np.isrealobj(node.detail)
        return float(node.detail.item()) if is_number else None


Rule = tuple[Sequence[Node], Callable[..., Array]]
"""Another way to evaluate a node: its operands, and a function of their values."""


class Graph:
    def __init__(self, jaxpr: Jaxpr, constants: Sequence[Any]) -> None:
        """The first argument is x."""
        self.nodes: list[Node] = []
        self.effects: list[Node] = []
        self._seen: dict[Any, Node] = {}
        self.arguments = [
            self._add("argument", (), var.aval, number) for number, var in enumerate(jaxpr.invars)
        ]
        self.arguments[0].varies = True
        self.results = self._inline(jaxpr, constants, self.arguments, None)

    def given(self, x: Array, data: Sequence[Array]) -> dict[Node, Array]:
        return dict(zip(self.arguments, [x, *data], strict=True))

    def _inline(
        self, jaxpr: Jaxpr, constants: Sequence[Any], operands: Sequence[Node], outer: Any
    ) -> list[Node]:
        known = dict(zip(jaxpr.invars, operands, strict=True))
        for var, constant in zip(jaxpr.constvars, constants, strict=True):
            known[var] = self._add("constant", (), var.aval, np.asarray(constant))

        def read(atom: Any) -> Node:
            if not isinstance(atom, Literal):
                return known[atom]
            value = np.asarray(atom.val, aval(atom).dtype)
            return self._add("constant", (), atom.aval, value, key=(value.dtype, value.tobytes()))

        for eqn in jaxpr.eqns:
            results = self._equation(eqn, tuple(map(read, eqn.invars)), outer)
            known.update(zip(eqn.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _equation(self, eqn: JaxprEqn, inputs: tuple[Node, ...], outer: Any) -> list[Node]:
        name, written = eqn.primitive.name, outer or eqn
        if name in ("jit", "custom_jvp_call"):
            body = callee(eqn)
            own = jax_function(eqn)
            if own in _WHOLE:
                name = _WHOLE[own]
            elif name == "jit" or own == "relu":
                return self._inline(body.jaxpr, body.consts, inputs, written if own else outer)
        elif name == "scan" and (split := outside_the_loop(eqn)):
            return self._inline(split.jaxpr, split.consts, inputs, outer)
        # Equal kinks stay apart, since the use of one may allow what that of the other forbids.
        key = None if name in KINKS or eqn.effects else (name, inputs, *eqn.params.items())
        several = eqn.primitive.multiple_results and name not in _WHOLE.values()
        node = self._add(name, inputs, None if several else eqn.outvars[0].aval, eqn, key)
        node.written = written
        if eqn.effects:
            self.effects.append(node)
        if not several:
            return [node]
        return [self._add("pick", (node,), v.aval, i, (node, i)) for i, v in enumerate(eqn.outvars)]

    def _add(
        self, operation: str, inputs: tuple[Node, ...], kind: Any, detail: Any, key: Any = None
    ) -> Node:
        shape, dtype = getattr(kind, "shape", ()), getattr(kind, "dtype", None)
        varies = any(each.varies for each in inputs)
        node = Node(len(self.nodes), operation, inputs, shape, dtype, varies, detail)
        with suppress(TypeError):  # A parameter may not be hashable.
            node = node if key is None else self._seen.setdefault((shape, key), node)
        if node.index == len(self.nodes):
            self.nodes.append(node)
        return node


def ancestors(
    wanted: Iterable[Node], operands: Callable[[Node], Iterable[Node]], known: Any = ()
) -> list[Node]:
    """These nodes and all that they need and that is not `known`, each after its operands."""
    found: set[Node] = set()
    waiting = list(wanted)
    while waiting:
        if (node := waiting.pop()) not in found and node not in known:
            found.add(node)
            waiting.extend(operands(node))
    return sorted(found, key=lambda node: node.index)


def evaluate(
    wanted: Sequence[Node], known: dict[Node, Array], rules: Mapping[Node, Rule] | None = None
) -> dict[Node, Array]:
    """Inside a trace, add these nodes and all that they need to what is known."""
    rules = rules or {}
    operands = lambda node: rules[node][0] if node in rules else node.inputs
    for node in ancestors(wanted, operands, known):
        values = [known[each] for each in operands(node)]
        known[node] = rules[node][1](*values) if node in rules else _apply(node, values)
    return known


def value_of(wanted: Node, known: dict[Node, Array]) -> Array:
    """With NumPy where it can be. `known` holds the arguments, and keeps what is found."""
    for node in ancestors([wanted], lambda node: node.inputs, known):
        values = [known[each] for each in node.inputs]
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
            known[node] = _apply(node, values)
        else:
            with jax.core.eval_context():
                known[node] = jax.tree.map(np.asarray, _apply(node, values, on_host))
    return known[wanted]


def jax_function(eqn: JaxprEqn) -> str | None:
    """The name of the function of JAX's that this equation calls, if it calls one."""
    if eqn.primitive.name not in ("jit", "custom_jvp_call"):
        return None
    body = callee(eqn).jaxpr
    return body.debug_info.func_name if is_from_jax(body) else None


def place(eqn: JaxprEqn) -> str:
    """Such as 'model.py, line 12': in the user's own code, or else in a library's."""
    frames = [*user_frames(eqn.source_info.traceback)]
    package = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep
    # Frames beyond our first are those that built the problem.
    inside = next((i for i, f in enumerate(frames) if f.file_name.startswith(package)), None)
    frames = frames[:inside] or [f for f in frames if not f.file_name.startswith(package)]
    own = [frame for frame in frames if not frame.file_name.startswith(_LIBRARIES)] or frames
    return f"{os.path.basename(own[0].file_name)}, line {own[0].start_line}" if own else "?"


def _apply(node: Node, values: list[Any], evaluate: Callable[..., list[Any]] = bind) -> Any:
    if node.operation == "constant":
        return node.detail
    if node.operation == "pick":
        return values[0][node.detail]
    results = evaluate(node.detail, values)
    return results if node.dtype is None else results[0]
