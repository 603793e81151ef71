"""A nest as a C function of its own. Equal nests then share their code, and compile quickly.

Along the nest's lane, what `lanes.h` has in vectors is written so, and the rest lane by lane.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import NamedTuple

from nlpfilter.native.c.code import Code
from nlpfilter.native.c.numbers import (
    ON_FLAGS,
    SIGNS,
    apply,
    declared,
    expression,
    index_of,
    is_number,
    literal,
    stored,
    type_of,
)
from nlpfilter.native.ir.graph import COMPARISONS, FLAG, REAL, WHOLE, Node, in_order
from nlpfilter.native.ir.nests import NO_LANE, Nest, place_of, stride
from nlpfilter.native.ir.operations import neutral

_MOST_LANES = 4
_MOST_TOTALS, _MOST_IN_GROUP = 9, 6
"""Vectors that a product of matrices sums at once, in all and for one row."""
_VECTORS = {REAL: "reals", FLAG: "flags", WHOLE: "wholes"}
_ON_REALS = {
    "neg": "-{}", "abs": "magnitude({})", "sqrt": "ROOT({})", "select": "blend({}, {}, {})",
    "max": "larger({}, {})", "min": "smaller({}, {})",
    **{op: f"{{}} {SIGNS[op]} {{}}" for op in ("add", "sub", "mul", "div")},
}  # fmt: skip
_ON_MASKS = {
    "not": "{} ^ SET", "select": "({0} & {1}) | (~{0} & {2})",
    **{op: f"{{}} {SIGNS[ON_FLAGS.get(op, op)]} {{}}" for op in ("and", "or", "xor", *ON_FLAGS)},
}  # fmt: skip
_ON_BITS = {
    "ashr": "{} >> {}",
    **{op: f"(wholes)((words){{}} {SIGNS[op]} (words){{}})" for op in ("add", "sub", "shl")},
}
_WORTH_A_CALL = 48
"""A nest with fewer operations than this, in all its turns, is written where it is used."""


class Kernel(NamedTuple):
    text: str
    """From its parameters on."""
    returns: str
    is_tiny: bool
    arguments: list[tuple[Node, int]]
    """Each with the entry at which a buffer is to start."""
    folds: list[Node]
    """What it returns. Several come in a record."""


def kernel_of(
    nest: Nest, entries: Callable[[Node], str], record: Callable[[Sequence[Node]], str]
) -> Kernel:
    """`entries` gives the type in a buffer, and `record` one that holds several numbers."""
    writer = _Writer(nest)
    folds = [task for task in nest.tasks if task.op == "fold"]
    names, returns = writer.write(folds), "void"
    if len(folds) == 1:
        returns = type_of(folds[0].dtype)
        writer.code.add(f"return {names[0]};")
    elif folds:
        returns = record(folds)
        writer.code.add(f"return ({returns}){{{', '.join(names)}}};")
    written = {task.args[0].root for task in nest.tasks if task.op == "store"}
    params = [
        f"{'const ' * (node not in written)}{entries(node)} *restrict {name}"
        if node.size
        else declared(node) + name
        for node, name in writer.params.items()
    ]
    text = f"({', '.join(params) or 'void'}) {writer.code.body([*writer.params.values()])}"
    turns = math.prod(axis.data for axis in (*nest.outer, *nest.inner))
    is_tiny = turns <= _MOST_LANES and turns * len(nest.nodes) < _WORTH_A_CALL
    arguments = [(node, writer.firsts.get(node, 0)) for node in writer.params]
    return Kernel(text, returns, is_tiny, arguments, folds)


class _Writer:
    def __init__(self, nest: Nest) -> None:
        self.code, self._nest = Code(), nest
        self.params: dict[Node, str] = {}
        self.firsts: dict[Node, int] = {}
        for node in map(self._actual, (*nest.nodes, *nest.tasks)):
            if node.op in ("load", "store"):
                buffer, offset = node.args[0].root, place_of(node).offset
                self.firsts[buffer] = min(offset, self.firsts.get(buffer, offset))
        self._numbers: ChainMap[Node, str] = ChainMap()
        self._vectors: ChainMap[Node, str] = ChainMap()
        self._lane, self._seen = nest.lane, ""
        self._formulas: dict[Node, str] = {}
        """How each node that vectors can do follows from its arguments."""
        along = [node for node in nest.nodes if self._varies(node) and node.op != "axis"]
        for node in along:
            if formula := self._formula(self._actual(node)):
                self._formulas[node] = formula
        whole = sum(map(self._is_in_a_row, nest.tasks)) + len(self._formulas)
        if nest.lane.data < _MOST_LANES or 2 * whole < len(along) + len(nest.tasks):
            self._lane, self._formulas = NO_LANE, {}
        self._group = _group_for(nest, self._lane)
        self._step = f"{self._group} * LANES" if self._group else "LANES"

    def write(self, folds: list[Node]) -> list[str]:
        nest = self._nest
        stores = [task for task in nest.tasks if task.op == "store"]
        inner = [node for node in nest.nodes if node.op == "fold"]
        with self._folding(nest.outer, folds), ExitStack() as group:
            if inner:
                with self._folding(nest.inner, inner):
                    pass
                group.enter_context(self._each_in_group())
            self._evaluate([arg for task in nest.tasks for arg in task.args])
            for store in filter(self._is_in_a_row, stores):
                self.code.add(f"put(&{self._entry(store)}, {self._vector(store.args[1])});")
            if others := [store for store in stores if not self._is_in_a_row(store)]:
                needs = [arg for store in others for arg in store.args]
                with self._each_lane(needs) if self._varies(others[0]) else ExitStack():
                    for store in others:
                        self.code.add(stored(store, self._entry(store), self._number))
        return [self._numbers[fold] for fold in folds]

    def _actual(self, node: Node) -> Node:
        return self._nest.reloads.get(node, node)

    def _varies(self, node: Node) -> bool:
        return self._lane in node.axes

    def _is_in_a_row(self, access: Node) -> bool:
        return access.op != "fold" and access.dtype == REAL and stride(access, self._lane) == 1

    def _formula(self, node: Node) -> str | None:
        if node.op in ("load", "fold"):
            return "fetch(&{})" if self._is_in_a_row(node) else None
        old, from_vectors = node.args[-1].dtype, any(arg in self._formulas for arg in node.args)
        if node.op == "bitcast":
            return {(REAL, WHOLE): "bits_of({})", (WHOLE, REAL): "of_bits({})"}.get(
                (old, node.dtype)
            )
        if node.op == "convert":
            is_unit = (old, node.dtype) == (FLAG, REAL) and from_vectors
            return "blend({}, SPREAD(reals, 1.0), SPREAD(reals, 0.0))" if is_unit else None
        if old == REAL and node.op in COMPARISONS:
            return f"(flags)({{}} {SIGNS[node.op]} {{}})"
        if old == REAL:
            return _ON_REALS.get(node.op)
        return (
            {FLAG: _ON_MASKS, WHOLE: _ON_BITS}.get(old, {}).get(node.op) if from_vectors else None
        )

    @contextmanager
    def _scope(self, head: str) -> Iterator[None]:
        outside = self._numbers, self._vectors
        self._numbers, self._vectors = (names.new_child() for names in outside)
        with self.code.braces(head):
            yield
        self._numbers, self._vectors = outside

    @contextmanager
    def _folding(self, axes: Sequence[Node], folds: Sequence[Node]) -> Iterator[None]:
        """The loops over the axes. Each turn ends by adding the folds' terms."""
        code, across = self.code, self._lane in axes
        totals = {}
        for fold in folds:
            start = neutral(fold.data[0], fold.dtype)
            if not (across or self._varies(fold)):
                totals[fold] = code.value(declared(fold), self._number(start))
            elif self._group:
                totals[fold] = f"{(name := code.fresh())}[g]"
                code.add(f"reals {name}[{self._group}];")
                code.add(f"EACH_OF({self._group}) {name}[g] = {self._vector(start)};")
            elif fold.dtype in (REAL, FLAG):
                totals[fold] = code.value(f"{_VECTORS[fold.dtype]} ", self._vector(start))
            else:
                totals[fold] = code.fresh()
                code.add(f"{declared(fold)}{totals[fold]}[LANES];")
                code.add(f"EACH_LANE {totals[fold]}[l] = {self._number(start)};")
        with ExitStack() as loops:
            for axis in axes:
                self._enter(axis, loops)
            if folds:
                loops.enter_context(self._each_in_group())
            yield
            self._evaluate([fold.args[0] for fold in folds])
            for fold, total in totals.items():
                self._add_term(fold, total, across)
        for fold, total in totals.items():
            if across:
                first, each = (_lane_of(total, fold, at) for at in ("0", "l"))
                self._numbers[fold] = name = code.value(declared(fold), first)
                code.add(
                    f"EACH_LANE if (l) {name} = {apply(fold.data[0], fold.dtype, [name, each])};"
                )
            else:
                (self._vectors if self._varies(fold) else self._numbers)[fold] = total

    def _enter(self, axis: Node, loops: ExitStack) -> None:
        count, extent = self.code.fresh("n"), axis.data
        step = f"{count} += {self._step}" if axis is self._lane else f"{count}++"
        loops.enter_context(self._scope(f"for (long {count} = 0; {count} < {extent}; {step})"))
        self._numbers[axis] = count
        if axis is self._lane and extent % _MOST_LANES and not self._group:
            self._numbers[axis] = self.code.value("long ", f"FITTED({count}, {extent}, LANES)")
            self._seen = f"{count} - {self._numbers[axis]}"

    @contextmanager
    def _each_in_group(self) -> Iterator[None]:
        if not self._group:
            yield
            return
        with self._scope(f"EACH_OF({self._group})"):
            place = f"{self._numbers[self._lane]} + g * LANES, {self._lane.data}, {self._step}"
            self._numbers[self._lane] = self.code.value("long ", f"FITTED({place})")
            yield

    def _add_term(self, fold: Node, total: str, across: bool) -> None:
        op, (term,), code = fold.data[0], fold.args, self.code
        repeats = across and self._seen and op in ("add", "mul") and fold.dtype != FLAG
        if not (across or self._varies(fold)):
            code.add(f"{total} = {apply(op, fold.dtype, [total, self._number(term)])};")
        elif fold.dtype in (REAL, FLAG):
            name = self._vector(term)
            if repeats:
                name = f"blend(unseen({self._seen}), {name}, {self._vector(neutral(op, REAL))})"
            formula = (_ON_REALS if fold.dtype == REAL else _ON_MASKS)[op]
            code.add(f"{total} = {formula.format(total, name)};")
        else:
            with self._each_lane([term]):
                added = apply(op, fold.dtype, [f"{total}[l]", self._number(term)])
                code.add(f"if (l >= {self._seen}) " * bool(repeats) + f"{total}[l] = {added};")

    def _missing(self, targets: Iterable[Node]) -> list[Node]:
        found, waiting = set(), list(targets)
        while waiting:
            node = waiting.pop()
            if node.axes and not (node in found or node in self._numbers or node in self._vectors):
                found.add(node)
                waiting += self._actual(node).args
        return in_order(found)

    def _evaluate(self, targets: Iterable[Node]) -> None:
        """Integers that vary along the lane wait for whoever needs them."""
        for node in self._missing(targets):
            if not self._varies(node):
                self._compute(node)
            elif node in self._formulas:
                self._vectors[node] = self.code.value(f"{_VECTORS[node.dtype]} ", self._wide(node))
            elif node.dtype == REAL:
                self._vector(node)

    def _wide(self, node: Node) -> str:
        formula, node = self._formulas[node], self._actual(node)
        if node.op == "load":
            return formula.format(self._entry(node))
        if node.op in ("max", "min"):
            for limit, other in node.args, node.args[::-1]:
                if limit.op == "const" and is_number(self._number(limit)):
                    formula = "ABOVE({}, {})" if node.op == "max" else "BELOW({}, {})"
                    return formula.format(self._vector(limit), self._vector(other))
        return formula.format(*map(self._vector, node.args))

    def _compute(self, node: Node) -> None:
        actual = self._actual(node)
        text = self._entry(actual) if actual.op == "load" else expression(actual, self._number)
        self._numbers[node] = self.code.value(declared(node), text)

    @contextmanager
    def _each_lane(self, targets: Iterable[Node]) -> Iterator[None]:
        with self._scope("EACH_LANE"):
            self._numbers[self._lane] = f"({self._numbers[self._lane]} + l)"
            for node in self._missing(targets):
                self._compute(node)
            yield

    def _entry(self, access: Node) -> str:
        buffer = access.args[0].root
        return f"{self._number(buffer)}[{index_of(access, self._number, self.firsts[buffer])}]"

    def _number(self, node: Node) -> str:
        if node.op == "const":
            return literal(node.data, node.dtype)
        if node in self._numbers:
            return self._numbers[node]
        if not node.axes:
            return self.params.setdefault(node, f"a{len(self.params)}")
        return _lane_of(self._vectors[node], node, "l")

    def _vector(self, node: Node) -> str:
        kind = _VECTORS[node.dtype]
        as_lane = lambda: f"{self._number(node)}{' * SET' * (node.dtype == FLAG)}"
        if not self._varies(node):
            return f"SPREAD({kind}, {as_lane()})"
        if node not in self._vectors:
            lanes = self.code.fresh()
            self.code.add(f"{'double' if node.dtype == REAL else 'i64'} {lanes}[LANES];")
            with self._each_lane([node]):
                self.code.add(f"{lanes}[l] = {as_lane()};")
            self._vectors[node] = self.code.value(f"{kind} ", f"PACKED({kind}, {lanes})")
        return self._vectors[node]


def _group_for(nest: Nest, lane: Node) -> str:
    """How many vectors of a row a product sums at once, so that they share each factor."""
    folds = [node for node in nest.nodes if node.op == "fold"]
    is_product = folds and all(fold.dtype == REAL and lane in fold.axes for fold in folds)
    if not is_product or len(nest.nodes) > _MOST_TOTALS * len(folds):
        return ""
    choices = range(1, max(min(_MOST_TOTALS // len(folds), _MOST_IN_GROUP), 1) + 1)
    cost = lambda lanes, size: math.ceil(lane.data / (lanes * size)) * (size + 1)
    return "GROUP({}, {})".format(*(min(choices, key=partial(cost, lanes)) for lanes in (2, 4)))


def _lane_of(vector: str, node: Node, lane: str) -> str:
    if node.dtype == FLAG:
        return f"(int)(LANE({vector}, {lane}) & 1)"
    is_array = node.op == "fold" and node.dtype != REAL
    return f"{vector}[{lane}]" if is_array else f"LANE({vector}, {lane})"
