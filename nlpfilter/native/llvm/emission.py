"""LLVM's text for a whole program: its blocks and its functions."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from nlpfilter.native.ir.graph import Block, Kind, Node
from nlpfilter.native.ir.liveness import Liveness
from nlpfilter.native.ir.nests import Nest
from nlpfilter.native.ir.ownership import Values, Walk
from nlpfilter.native.ir.schedule import Planner
from nlpfilter.native.ir.sizes import Lengths, is_open
from nlpfilter.native.llvm.instructions import TYPES, Code, literal
from nlpfilter.native.llvm.libraries import symbol
from nlpfilter.native.llvm.loops import Writer
from nlpfilter.native.llvm.runtime import checkpoint, header
from nlpfilter.native.memory import SLACK_BYTES

_LARGEST_ON_STACK, _STACK_BYTES = 256, 2**17
_NO_BUFFER = "getelementptr (%Header, ptr @nothing, i64 1)"


def _bytes_of(buffer: Node) -> int:
    return buffer.size * buffer.dtype.itemsize


def _type(node: Node) -> str:
    return "ptr" if node.size else TYPES[node.dtype]


class Module:
    def __init__(
        self, main: Block, results: Sequence[Kind], open_sizes: int = 0, repeatable: bool = False
    ) -> None:
        self.liveness, self.lengths = Liveness(main), Lengths(open_sizes)
        for node in self.liveness.nodes[None] if open_sizes else ():
            if node.op == "const":
                self.lengths.refuse_leak(node.data)
        self.planner = Planner(self.liveness, repeatable)
        self.declarations: dict[str, None] = {}
        self.tables: dict[Node, int] = {}
        self.stack_bytes = 0
        self.lists: dict[int, int] = {}
        self._functions: dict[Block, str] = {}
        self._texts: list[str] = []
        member = _Function(self).member(main, results)
        support = header(len(self.lists), len(self.tables))
        self.text = "\n".join([support, *self.declarations, *self._texts, member])
        if repeatable:
            self.text = self.text.replace(" contract ", " ")

    def function(self, body: Block) -> str:
        if body not in self._functions:
            name = self._functions[body] = f"@function{len(self._functions)}"
            self._texts.append(_Function(self).shared(name, body))
        return self._functions[body]


class _Function(Walk):
    def __init__(self, module: Module) -> None:
        super().__init__(module.liveness, module.planner)
        self._module = module
        self._code, self._entry = Code(module.declarations, self._length), list[str]()
        self._lengths: dict[int, str] = {}

    def member(self, main: Block, results: Sequence[Kind]) -> str:
        """One run of the program. Each argument advances by its stride from member to member."""
        code, params = self._code, [p for p in main.params if p in self._liveness.live]
        copied = [param for param in params if param in self._liveness.escaping]

        def entry(array: str, at: int, kind: str) -> str:
            address = code.value(f"getelementptr i64, ptr %{array}, i64 {at}")
            return code.value(f"load {kind}, ptr {address}")

        def place(array: str, at: int, stride: object) -> str:
            offset = code.value(f"mul i64 %member, {stride}")
            return code.value(f"getelementptr i8, ptr {entry(array, at, 'ptr')}, i64 {offset}")

        for param in params:
            source = place("arguments", param.data, entry("strides", param.data, "i64"))
            self._names[param] = self._from_pool(param) if param in copied else source
            if param in copied:
                self._copy(self._names[param], source, self._bytes(param.size, param.dtype))
        filled = [at for at, kind in enumerate(results) if kind.bytes]
        for at, name in zip(filled, self._block(main, copied).values(), strict=True):
            size = self._bytes(math.prod(results[at].shape), results[at].dtype)
            self._copy(place("results", at, size), name, size)
            self._release(name)
        head = "void @member(ptr %pool, ptr %arguments, ptr %strides, ptr %results, i64 %member)"
        return self._text(head, "ret void")

    def shared(self, name: str, body: Block) -> str:
        self._names |= {param: f"%a{param.data}" for param in body.params}
        kind, struct = self._result_type(body), "poison"
        for place, (at, value) in enumerate(self._block(body, []).items()):
            member = f"{_type(body.results[at])} {value}"
            struct = self._code.value(f"insertvalue {kind} {struct}, {member}, {place}")
        params = "".join(f", {_type(param)} %a{param.data}" for param in body.params)
        return self._text(f"internal {kind} {name}(ptr %pool{params})", f"ret {kind} {struct}")

    def _result_type(self, body: Block) -> str:
        wanted = sorted(self._liveness.wanted[body])
        return f"{{{', '.join(_type(body.results[at]) for at in wanted)}}}"

    def _text(self, head: str, end: str) -> str:
        lines = [*self._entry, *self._code.lines, end]
        return "\n".join([f"define {head} nounwind {{", "start:", *lines, "}"])

    def _name(self, node: Node) -> str:
        if node.op == "const":
            return literal(node.data, node.dtype)
        if node.op == "table" and node not in self._names:
            tables, name = self._module.tables, self._code.fresh()
            slot = f"getelementptr (ptr, ptr @tables, i64 {tables.setdefault(node, len(tables))})"
            self._entry.append(f"{name} = load ptr, ptr {slot}, !invariant.load !{{}}")
            self._names[node] = name
        return self._names[node.root]

    def _length(self, length: int) -> str:
        if (place := self._module.lengths.place(length)) is None:
            return str(length)
        if place not in self._lengths:
            name = self._lengths[place] = self._code.fresh()
            self._entry.append(f"{name} = call i64 @length(ptr %pool, i64 {place})")
        return self._lengths[place]

    def _bytes(self, size: int, dtype: np.dtype) -> str:
        if not (length := self._length(size)).startswith("%"):
            return str(size * dtype.itemsize)
        return self._code.value(f"mul i64 {length}, {dtype.itemsize}")

    def _room_for(self, buffer: Node) -> str:
        """The arguments that name a free list, and the size of the buffers in it."""
        size = _bytes_of(buffer)
        if is_open(buffer.size):
            room = self._bytes(buffer.size, buffer.dtype)
        else:
            room = str(size := -(-size // 64) * 64)
        lists = self._module.lists
        return f"ptr %pool, i64 {lists.setdefault(size, len(lists))}, i64 {room}"

    def _write_work(self, work: Node | Nest) -> None:
        if isinstance(work, Nest):
            self._names |= Writer(self._code, self._name, work.lane, work.width).nest(work)
        elif work.op == "store":
            Writer(self._code, self._name).store(work)
        else:
            self._names[work] = Writer(self._code, self._name).compute(work)

    def _fixed_place(self, buffer: Node) -> str | None:
        module, size = self._module, _bytes_of(buffer)
        if size > _LARGEST_ON_STACK or module.stack_bytes >= _STACK_BYTES:
            return None
        module.stack_bytes += size + SLACK_BYTES
        name = self._code.fresh()
        self._entry.append(f"{name} = alloca [{size + SLACK_BYTES} x i8], align 64")
        return name

    def _vacate(self, buffer: Node) -> None:
        """Each keeps its own room on the stack, so that LLVM can move it to registers."""

    def _from_pool(self, buffer: Node) -> str:
        return self._code.value(f"call ptr @allocate({self._room_for(buffer)})")

    def _add_owner(self, name: str) -> None:
        self._code.lines.append(f"call void @retain(ptr {name})")

    def _release(self, name: str) -> None:
        self._code.lines.append(f"call void @release(ptr {name})")

    def _copy(self, target: str, source: str, size: str) -> None:
        self._code.lines.append(
            f"call void @llvm.memcpy.p0.p0.i64(ptr {target}, ptr {source}, i64 {size}, i1 false)"
        )

    def _write_claim(self, node: Node, name: str) -> str:
        return self._code.value(f"call ptr @claim({self._room_for(node)}, ptr {name})")

    def _write_pick(self, node: Node) -> str:
        flag, one, other = map(self._name, node.args)
        return self._code.value(f"select i1 {flag}, ptr {one}, ptr {other}")

    def _write_call(self, node: Node) -> Values:
        code, body, kind = self._code, node.data, self._result_type(node.data)
        arguments = "".join(f", {_type(arg)} {self._name(arg)}" for arg in node.args)
        struct = code.value(f"call {kind} {self._module.function(body)}(ptr %pool{arguments})")
        wanted = enumerate(sorted(self._liveness.wanted[body]))
        return {at: code.value(f"extractvalue {kind} {struct}, {place}") for place, at in wanted}

    def _write_call_out(self, node: Node) -> None:
        _CALLS_OUT[node.op](self, node)

    def _library(self, node: Node) -> None:
        name, addresses = symbol(node.data), [f"ptr {self._name(arg)}" for arg in node.args]
        self._code.declare(f"declare void @{name}({', '.join(['ptr'] * len(addresses))})")
        self._code.lines.append(f"call void @{name}({', '.join(addresses)})")

    def _checkpoint(self, node: Node) -> None:
        self._module.declarations[checkpoint()] = None
        seconds = self._name(node.args[-1])
        self._code.lines.append(f"call void @checkpoint(ptr %pool, ptr {seconds})")

    def _host(self, node: Node) -> None:
        code, addresses = self._code, self._code.fresh()
        self._entry.append(f"{addresses} = alloca [{len(node.args)} x ptr]")
        for at, arg in enumerate(node.args):
            place = code.value(f"getelementptr ptr, ptr {addresses}, i64 {at}")
            code.lines.append(f"store ptr {self._name(arg)}, ptr {place}")
        code.lines.append(f"call void @call_host(ptr %pool, i64 {node.data}, ptr {addresses})")

    def _link(self, node: Node) -> None:
        """Copy the arguments to the link's own arrays, call it, and copy its results back."""
        code, (number, given, wanted), buffers = self._code, node.data, iter(node.args)
        link = code.value(f"call ptr @link(ptr %pool, i64 {number})")

        def slots(sizes: list[int], first: int) -> Iterator[tuple[str, str, str]]:
            for at, size in enumerate(sizes, first):
                if size:
                    buffer = next(buffers)
                    slot = code.value(f"call ptr @slot(ptr {link}, i64 {at})")
                    yield self._name(buffer), slot, self._bytes(size, buffer.dtype)

        for buffer, slot, size in slots(given, 0):
            self._copy(slot, buffer, size)
        code.lines.append(f"call void @call_link(ptr %pool, ptr {link})")
        for buffer, slot, size in slots(wanted, len(given)):
            self._copy(buffer, slot, size)

    def _write_cond(self, node: Node, given: set[Node]) -> Values:
        code, (which,), join = self._code, node.args, self._code.fresh("join")
        labels, kind = [code.fresh("case") for _ in node.data], _type(which)
        cases = " ".join(f"{kind} {at}, label %{label}" for at, label in enumerate(labels[:-1]))
        code.lines.append(f"switch {kind} {self._name(which)}, label %{labels[-1]} [{cases}]")
        exits = []
        for label, branch in zip(labels, node.data, strict=True):
            code.begin(label)
            exits.append((self._block(branch, given), code.label))
            code.lines.append(f"br label %{join}")
        code.begin(join)
        return self._merged(node.data[0], exits)

    def _write_loop(self, node: Node, places: list[int], starts: Values) -> Values:
        code, body, entered = self._code, node.data, self._name(node.args[-1])
        starts = {at: _NO_BUFFER if body.params[at].size else "undef" for at in places} | starts
        before, top, after = code.label, code.fresh("turn"), code.fresh("done")
        skip = "" if entered == "true" else f", label %{after}"
        code.lines.append(f"br {f'i1 {entered}, ' if skip else ''}label %{top}{skip}")
        code.begin(top)
        first, params = code.reserve(len(places)), [body.params[at] for at in places]
        self._names |= {param: code.fresh() for param in params}
        ends = self._block(body, [param for param in params if param.size])
        code.lines.append(f"br i1 {ends.pop(len(body.params))}, label %{top}, label %{after}")
        for line, (at, param) in enumerate(zip(places, params, strict=True), first):
            sources = f"[{starts[at]}, %{before}], [{ends[at]}, %{code.label}]"
            code.lines[line] = f"{self._names[param]} = phi {_type(param)} {sources}"
        exits = [(ends, code.label), (starts, before)]
        code.begin(after)
        return self._merged(body, exits) if skip else ends

    def _merged(self, body: Block, exits: Sequence[tuple[Values, str]]) -> Values:
        sources = lambda at: ", ".join(f"[{values[at]}, %{label}]" for values, label in exits)
        phi = lambda at: self._code.value(f"phi {_type(body.results[at])} {sources(at)}")
        return {at: phi(at) for at in exits[0][0]}


_CALLS_OUT = {
    "library": _Function._library,
    "checkpoint": _Function._checkpoint,
    "host": _Function._host,
    "link": _Function._link,
}
