"""LLVM's text for loads, stores, and the loops of a nest."""

from collections.abc import Callable, Sequence

from nlpfilter.native.ir.graph import FLAG, WHOLE, Node
from nlpfilter.native.ir.nests import NO_LANE, Nest, is_shuffled, place_of, stride
from nlpfilter.native.ir.sizes import is_open
from nlpfilter.native.llvm.instructions import TYPES, Code, in_memory, literal, neutral, type_of


class Writer:
    """Writes nodes. Within a nest, those that depend on its `lane` axis become vectors."""

    def __init__(
        self, code: Code, outside: Callable[[Node], str], lane: Node = NO_LANE, width: int = 1
    ) -> None:
        self._code, self._outside, self._lane, self._width = code, outside, lane, width
        self._names: dict[Node, str] = {}
        self._vectors: dict[Node, str] = {}
        self._addresses: dict[tuple[object, ...], str] = {}
        self._read: set[Node] = set()
        self._fresh_lanes = ""
        self._within = ""
        """Along an open axis, the lanes that have not passed its end."""

    def nest(self, nest: Nest) -> dict[Node, str]:
        """Return the names of its folds."""
        folds = [task for task in nest.tasks if task.op == "fold"]
        inner = [node for node in nest.nodes if node.op == "fold"]

        def evaluate() -> None:
            for node in nest.nodes:
                if node.op not in ("axis", "fold"):
                    self._names[node] = self.compute(nest.reloads.get(node, node))

        def turn() -> None:
            if inner:
                self._names |= self._folds(nest.inner, inner, evaluate)
            else:
                evaluate()
            for task in nest.tasks:
                if task.op == "store":
                    self.store(task)

        return self._folds(nest.outer, folds, turn)

    def compute(self, node: Node) -> str:
        width = self._width_of(node)
        if node.op == "load":
            self._read.add(node)
            return self._load(node, width)
        return self._code.compute(node, [self._name(arg, width) for arg in node.args], width)

    def store(self, node: Node) -> None:
        code, dtype, width, combine = self._code, node.dtype, self._width_of(node), node.data[1]
        value, kept = self._name(node.args[1], width), in_memory(dtype)
        if combine:
            old = self._load(node, 1)
            value = value if combine == "set" else code.apply(combine, dtype, [old, value])
            if (wanted := self._name(node.args[2], 1)) != "true":
                value = code.apply("select", dtype, [wanted, value, old])
        value = code.convert(value, dtype, kept, width)
        if width > 1 and self._within:
            old = code.value(f"load {type_of(kept, width)}, ptr {self._address(node)}, align 1")
            value = code.apply("select", kept, [self._within, value, old], width)
        if width == 1 or stride(node, self._lane) == 1:
            pairs, kind = [(value, self._address(node))], type_of(kept, width)
        else:
            pairs = list(zip(code.lanes(value, kept, width), self._each_address(node), strict=True))
            kind = TYPES[kept]
        code.lines += [f"store {kind} {v}, ptr {at}, align {kept.itemsize}" for v, at in pairs]

    def _load(self, node: Node, width: int) -> str:
        code, kept = self._code, in_memory(node.dtype)
        load = lambda at, n: code.value(f"load {type_of(kept, n)}, ptr {at}, align {kept.itemsize}")
        step = stride(node, self._lane) if width > 1 else 1
        if step == 1:
            name = load(self._address(node), width)
        elif step and is_shuffled(node, step, width):
            wide = load(self._address(node), step * width)
            name = code.shuffle(wide, kept, step * width, range(0, step * width, step))
        else:
            name = code.vector([load(at, 1) for at in self._each_address(node)], kept)
        return code.convert(name, kept, node.dtype, width)

    def _address(self, node: Node, skipped: Sequence[Node] = ()) -> str:
        """Of the first lane."""
        place, kind = place_of(node), TYPES[in_memory(node.dtype)]
        key: tuple[object, ...] = (node.args[0].root,)
        address = self._outside(node.args[0])
        for term, step in sorted(place.terms, key=lambda pair: len(pair[0].axes)):
            if term not in skipped:
                if (key := (*key, term, step)) not in self._addresses:
                    self._addresses[key] = self._moved(address, kind, step, self._name(term, 1))
                address = self._addresses[key]
        return (
            self._moved(address, kind, 1, self._code.length(place.offset))
            if place.offset
            else address
        )

    def _each_address(self, node: Node) -> list[str]:
        kind, terms = TYPES[in_memory(node.dtype)], place_of(node).terms
        jumps = {t: step for t, step in terms if self._lane in t.axes and t is not self._lane}
        first, step = self._address(node, list(jumps)), dict(terms).get(self._lane, 0)
        addresses = [self._moved(first, kind, step, str(at)) for at in range(self._width)]
        for term, step in jumps.items():
            lanes = self._indices(term)
            addresses = [
                self._moved(a, kind, step, at) for a, at in zip(addresses, lanes, strict=True)
            ]
        return addresses

    def _indices(self, term: Node) -> list[str]:
        """Those that lie in memory are loaded one by one, which beats taking a vector apart."""
        code, (source,) = self._code, term.args
        if source not in self._read or stride(source, self._lane) is None:
            return code.lanes(self._names[term], WHOLE, self._width)
        kind, align = TYPES[source.dtype], source.dtype.itemsize
        loads = [f"load {kind}, ptr {at}, align {align}" for at in self._each_address(source)]
        return [code.compute(term, [code.value(load)]) for load in loads]

    def _moved(self, address: str, kind: str, step: int, count: str) -> str:
        if count == "0" or not step:
            return address
        if is_open(step):
            count, step = self._code.value(f"mul i64 {count}, {self._code.length(step)}"), 1
        if step < 0:
            count = self._code.value(f"sub i64 0, {count}")
        return self._code.value(f"getelementptr [{abs(step)} x {kind}], ptr {address}, i64 {count}")

    def _width_of(self, node: Node) -> int:
        return self._width if self._lane in node.axes else 1

    def _name(self, node: Node, width: int) -> str:
        if node.op == "const":
            return literal(node.data, node.dtype, width)
        name = self._names[node] if node.axes else self._outside(node)
        if width == 1 or (self._lane in node.axes and node is not self._lane):
            return name
        if node not in self._vectors:
            name = self._code.splat(name, node.dtype, width)
            if node is self._lane:
                name = self._code.apply("add", WHOLE, [name, _counting(width)], width)
            self._vectors[node] = name
        return self._vectors[node]

    def _folds(
        self, axes: Sequence[Node], folds: Sequence[Node], turn: Callable[[], None]
    ) -> dict[Node, str]:
        code, across = self._code, self._lane in axes
        widths = [self._width if across else self._width_of(fold) for fold in folds]
        starts = [
            self._name(neutral(f.data[0], f.dtype), w) for f, w in zip(folds, widths, strict=True)
        ]

        # LLVM takes a vector of another length apart where it passes from turn to turn.
        carried = [1 << (width - 1).bit_length() for width in widths]

        def resized(names: Sequence[str], old: list[int], new: list[int]) -> list[str]:
            parts = zip(names, folds, old, new, strict=True)
            return [code.resized(name, fold.dtype, a, b) for name, fold, a, b in parts]

        def add_terms(totals: Sequence[str]) -> list[str]:
            totals = resized(totals, carried, widths)
            turn()
            sums = []
            for fold, width, start, total in zip(folds, widths, starts, totals, strict=True):
                op, term = fold.data[0], self._name(fold.args[0], width)
                if across and self._within:
                    term = code.apply("select", fold.dtype, [self._within, term, start], width)
                elif across and op in ("add", "mul") and self._lane.data % width:
                    term = code.apply("select", fold.dtype, [self._unseen(), term, start], width)
                sums.append(code.apply(op, fold.dtype, [total, term], width))
            return resized(sums, widths, carried)

        kinds = [type_of(fold.dtype, width) for fold, width in zip(folds, carried, strict=True)]
        totals = self._loops(axes, kinds, resized(starts, widths, carried), add_terms)
        totals = resized(totals, carried, widths)
        return {
            fold: code.across(fold.data[0], fold.dtype, total, self._width) if across else total
            for fold, total in zip(folds, totals, strict=True)
        }

    def _unseen(self) -> str:
        """The lanes that the turn before has not counted."""
        code, width = self._code, self._width
        overlap = code.value(f"sub i64 {self._fresh_lanes}, {self._names[self._lane]}")
        overlap = code.splat(overlap, WHOLE, width)
        return code.apply("ge", WHOLE, [_counting(width), overlap], width)

    def _loops(
        self,
        axes: Sequence[Node],
        kinds: Sequence[str],
        starts: Sequence[str],
        turn: Callable[[Sequence[str]], list[str]],
    ) -> list[str]:
        if not axes:
            return turn(starts)
        code, axis = self._code, axes[0]
        step = self._width if axis is self._lane else 1
        if step == axis.data:
            self._names[axis] = "0"
            return self._loops(axes[1:], kinds, starts, turn)
        before, top, after = code.label, code.fresh("top"), code.fresh("after")
        extent, may_be_empty = code.length(axis.data), is_open(axis.data)
        entered = code.value(f"icmp sgt i64 {extent}, 0") if may_be_empty else "true"
        skip = f"i1 {entered}, label %{top}, label %{after}" if may_be_empty else f"label %{top}"
        code.lines.append(f"br {skip}")
        code.begin(top)
        first = code.reserve(1 + len(kinds))
        count, *totals = names = [code.fresh() for _ in range(1 + len(kinds))]
        self._names[axis] = count
        if may_be_empty and step > 1:
            left = code.splat(code.value(f"sub i64 {extent}, {count}"), WHOLE, step)
            self._within = code.apply("lt", WHOLE, [_counting(step), left], step)
        elif axis.data % step:
            # The last vector overlaps the one before, so that no loop is needed for the rest.
            self._fresh_lanes = count
            self._names[axis] = code.apply("min", WHOLE, [count, str(axis.data - step)])
        sums = self._loops(axes[1:], kinds, totals, turn)
        following = code.value(f"add nuw nsw i64 {count}, {step}")
        more = code.value(f"icmp ult i64 {following}, {extent}")
        code.lines.append(f"br {TYPES[FLAG]} {more}, label %{top}, label %{after}")
        phis = zip(names, ["i64", *kinds], ["0", *starts], [following, *sums], strict=True)
        for at, (name, kind, start, end) in enumerate(phis, first):
            code.lines[at] = f"{name} = phi {kind} [{start}, %{before}], [{end}, %{code.label}]"
        last = code.label
        code.begin(after)
        if not may_be_empty:
            return sums
        ends = zip(kinds, starts, sums, strict=True)
        return [code.value(f"phi {kind} [{a}, %{before}], [{b}, %{last}]") for kind, a, b in ends]


def _counting(width: int) -> str:
    return f"<{', '.join(f'i64 {at}' for at in range(width))}>"
