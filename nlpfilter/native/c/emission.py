"""C's text for a whole program: its tables, its memory and its functions."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.resources import files

import numpy as np

from nlpfilter.native.c.code import Code
from nlpfilter.native.c.loops import kernel_of
from nlpfilter.native.c.numbers import declared, expression, in_memory, index_of, literal, stored
from nlpfilter.native.c.storage import (
    ALIGNMENT,
    HEADER_BYTES,
    Needs,
    Room,
    possible_rooms,
    room_for,
)
from nlpfilter.native.ir.graph import Block, Kind, Node
from nlpfilter.native.ir.liveness import Liveness
from nlpfilter.native.ir.nests import Nest
from nlpfilter.native.ir.ownership import Values, Walk
from nlpfilter.native.ir.schedule import Planner

_HEADER = f"""\
typedef union header {{
  struct {{ long owners; union header **list, *next; }} is; /* A constant has -1 owners. */
  u8 room[{HEADER_BYTES}];
}} header;"""


def initializer(values: np.ndarray) -> str:
    """The braces for an array. C has no empty one."""
    numbers = (literal(value, values.dtype) for value in values.ravel().tolist())
    text = ", ".join(text[1:-1] if text[-1] == ")" else text for text in numbers) or "0"
    lines = textwrap.wrap(text, 98, break_on_hyphens=False)
    return f"{{{text}}}" if len(lines) == 1 else "{\n  " + "\n  ".join(lines) + "\n}"


class Module:
    """Its text needs `math.h` and `string.h`, and all that it defines is static.

    `run` takes `bytes` of memory, and the address of each argument and result that has entries.
    A result may lie where an argument does.
    """

    def __init__(self, main: Block, results: Sequence[Kind]) -> None:
        self.liveness = Liveness(main)
        self.planner, self.rooms = Planner(self.liveness), possible_rooms(self.liveness)
        self.lists: dict[Room, int] = {}
        self._functions: dict[Block, tuple[str, Needs]] = {}
        self._known: dict[object, str] = {}
        self._data: list[str] = []
        self._texts: list[str] = []
        entry = _Function(self)
        self._texts.append(entry.run(main, results))
        memory, self.bytes = self._memory(entry.needs)
        basics, lanes, pool = (
            files(__package__).joinpath(f"{name}.h").read_text("utf-8").rstrip()
            for name in ("basics", "lanes", "pool")
        )
        self.text = "\n\n".join([basics, lanes, _HEADER, memory, pool, *self._data, *self._texts])

    def function(self, body: Block) -> tuple[str, Needs]:
        if body not in self._functions:
            function = _Function(self)
            self._functions[body] = self._defined("part", *function.shared(body)), function.needs
        return self._functions[body]

    def kernel(self, returns: str, text: str, is_tiny: bool) -> str:
        return self._defined("loop", f"{'INLINE' if is_tiny else 'APART'} {returns}", text)

    def record(self, members: Sequence[Node]) -> str:
        fields = " ".join(f"{declared(node)}r{at};" for at, node in enumerate(members))
        if fields not in self._known:
            self._known[fields] = name = f"record{len(self._data)}"
            self._data.append(f"typedef struct {{ {fields} }} {name};")
        return self._known[fields]

    def entries(self, buffer: Node) -> str:
        return in_memory(self._dtype(buffer))

    def table(self, node: Node) -> str:
        values, kind = node.data.values.astype(self._dtype(node)), self.entries(node)
        is_shared = node in self.liveness.escaping
        if (key := (kind, is_shared, values.tobytes())) not in self._known:
            name, numbers = f"table{len(self._data)}", initializer(values)
            if is_shared:
                layout = f"struct {{ header head; {kind} values[{node.size}]; }}"
                self._data.append(
                    f"static const {layout} {name} = {{{{{{-1, 0, 0}}}}, {numbers}}};"
                )
                name = f"(({kind} *)((const header *)&{name} + 1))"
            else:
                self._data.append(f"static const {kind} {name}[{node.size}] = {numbers};")
            self._known[key] = name
        return self._known[key]

    def _dtype(self, buffer: Node) -> np.dtype:
        """A table of integers that is only read is as narrow as it can be."""
        if buffer.op == "table" and buffer.dtype.kind in "iu":
            low, high = buffer.data.range
            for narrow in map(np.dtype, ("u1", "i1", "u2", "i2", "i4")):
                fits = np.iinfo(narrow).min <= low and high <= np.iinfo(narrow).max
                if fits and buffer not in self.liveness.escaping:
                    return narrow
        return buffer.dtype

    def _defined(self, word: str, head: str, text: str) -> str:
        if (head, text) not in self._known:
            self._known[head, text] = name = f"{word}{len(self._texts)}"
            self._texts.append(f"{head} {name}{text}")
        return self._known[head, text]

    def _memory(self, needs: Needs) -> tuple[str, int]:
        """Its declaration, and bytes that are enough on any machine."""
        fixed, lists = needs.below + needs.own, 8 * (len(self.lists) // 8 + 1)
        rooms = [HEADER_BYTES + room.bytes for room in self.lists]
        pool = sum((HEADER_BYTES + room.bytes) * count for room, count in needs.pooled.items())
        size = 8 * lists + HEADER_BYTES + fixed.total() + pool + ALIGNMENT
        lines = [
            "typedef struct {",
            f"  header *lists[{lists}];",
            f"  union {{ size_t bytes; u8 room[{HEADER_BYTES}]; }} used;",
            *(f"  {in_memory(t)} {t.name}s[{n // t.itemsize}];" for t, n in fixed.items()),
            f"  u8 pool[{pool}];",
            "} memory;",
            f"typedef char needs_room[sizeof(memory) + {ALIGNMENT} <= {size} ? 1 : -1];",
            f"static const size_t room[] = {initializer(np.array(rooms, int))};",
        ]
        return "\n".join(lines), size


class _Function(Walk):
    def __init__(self, module: Module) -> None:
        super().__init__(module.liveness, module.planner)
        self._module, self._code, self.needs = module, Code(), Needs(module.rooms)

    def run(self, main: Block, results: Sequence[Kind]) -> str:
        given = {param: f"a{param.data}" for param in main.params if param.size}
        copied: set[Node] = set()
        for param, name in given.items():
            self._names[param] = name
            if param in self._liveness.escaping:
                self._owners = [copied]
                self._names[param] = self._from_pool(param)
                self._code.add(f"memcpy({self._names[param]}, {name}, {_bytes_of(param)});")
                copied.add(param)
        self._owners = []
        params = [f"const {declared(param)}{name}" for param, name in given.items()]
        filled = [kind for kind in results if kind.bytes]
        for kind, (at, name) in zip(filled, self._block(main, copied).items(), strict=True):
            params.append(f"{in_memory(kind.dtype)} *r{at}")
            self._code.add(f"memcpy(r{at}, {name}, {math.prod(kind.shape) * kind.dtype.itemsize});")
        body = self._body("memory *m = emptied(place);", given.values())
        return f"APART SMALL void run(void *place, {', '.join(params)}) {body}"

    def shared(self, body: Block) -> tuple[str, str]:
        """What comes before its name, and what after."""
        names = {param: f"a{param.data}" for param in body.params}
        self._names |= names
        values = self._block(body, [])
        returns = self._module.record([body.results[at] for at in values])
        self._code.add(f"return ({returns}){{{', '.join(values.values())}}};")
        params = "".join(f", {declared(param)}{name}" for param, name in names.items())
        return f"APART {returns}", f"(memory *m{params}) {self._body('(void)m;', names.values())}"

    def _body(self, first: str, params: Iterable[str]) -> str:
        places = [
            f"{in_memory(t)} *{t.name}s = m->{t.name}s + {self.needs.below[t] // t.itemsize};"
            for t in self.needs.own
        ]
        return "\n  ".join(["{", first, *places]) + self._code.body([*params])[1:]

    def _name(self, node: Node) -> str:
        if node.op == "const":
            return literal(node.data, node.dtype)
        if node.op == "table" and node not in self._names:
            self._names[node] = self._module.table(node)
        return self._names[node.root]

    def _write_work(self, work: Node | Nest) -> None:
        if isinstance(work, Nest):
            return self._write_nest(work)
        if work.op not in ("load", "store"):
            text = expression(work, self._name)
        else:
            text = f"{self._name(work.args[0])}[{index_of(work, self._name)}]"
        if work.op == "store":
            self._code.add(stored(work, text, self._name))
        else:
            self._names[work] = self._code.value(declared(work), text)

    def _write_nest(self, nest: Nest) -> None:
        module = self._module
        kernel = kernel_of(nest, module.entries, module.record)
        given = [self._name(node) + f" + {first}" * bool(first) for node, first in kernel.arguments]
        call = f"{module.kernel(kernel.returns, kernel.text, kernel.is_tiny)}({', '.join(given)})"
        if not kernel.folds:
            return self._code.add(f"{call};")
        name = self._code.value(f"{kernel.returns} ", call)
        for at, fold in enumerate(kernel.folds):
            self._names[fold] = name if len(kernel.folds) == 1 else f"{name}.r{at}"

    def _fixed_place(self, buffer: Node) -> str:
        return f"({buffer.dtype.name}s + {self.needs.place(buffer) // buffer.dtype.itemsize})"

    def _vacate(self, buffer: Node) -> None:
        self.needs.vacate(buffer)

    def _list_for(self, buffer: Node) -> int:
        """The list of the pool, which must have one more buffer here."""
        room, lists = room_for(buffer), self._module.lists
        self.needs.take(Counter([room]), self._owners)
        return lists.setdefault(room, len(lists))

    def _from_pool(self, buffer: Node) -> str:
        return self._code.value(declared(buffer), f"allocate(m, {self._list_for(buffer)})")

    def _add_owner(self, name: str) -> None:
        self._code.add(f"retain({name});")

    def _release(self, name: str) -> None:
        self._code.add(f"release({name});")

    def _write_claim(self, node: Node, name: str) -> str:
        how = "copied(m, " if node.args[0].op == "table" else "CLAIM("
        claim = f"{how}{self._list_for(node)}, {name}, {_bytes_of(node)})"
        return self._code.value(declared(node), claim)

    def _write_pick(self, node: Node) -> str:
        return self._code.value(declared(node), "{} ? {} : {}".format(*map(self._name, node.args)))

    def _write_call(self, node: Node) -> Values:
        body, (function, needs) = node.data, self._module.function(node.data)
        self.needs.call(needs, self._owners)
        wanted = sorted(self._liveness.wanted[body])
        kind = self._module.record([body.results[at] for at in wanted])
        arguments = "".join(f", {self._name(arg)}" for arg in node.args)
        name = self._code.value(f"{kind} ", f"{function}(m{arguments})")
        return {at: f"{name}.r{place}" for place, at in enumerate(wanted)}

    def _write_call_out(self, node: Node) -> None:
        raise AssertionError(f"a program that stands alone has no {node.op}")

    def _write_cond(self, node: Node, given: set[Node]) -> Values:
        code, which, first = self._code, self._name(node.args[0]), node.data[0]
        ends = {at: code.fresh() for at in sorted(self._liveness.wanted[first])}
        code.add(" ".join(f"{_carried(first.results[at])}{name};" for at, name in ends.items()))
        for number, branch in enumerate(node.data):
            test = f"if ({which} == {number})" * (branch is not node.data[-1])
            with code.braces(f"{'else ' * bool(number)}{test}".rstrip()):
                for at, name in self._block(branch, given).items():
                    code.add(f"{ends[at]} = {name};")
        return ends

    def _write_loop(self, node: Node, places: list[int], starts: Values) -> Values:
        code, body = self._code, node.data
        state = {at: code.value(declared(body.params[at]), starts.get(at, "0")) for at in places}
        self._names |= {body.params[at]: name for at, name in state.items()}
        goes_on = code.value("int ", self._name(node.args[-1]))
        with code.braces(f"while ({goes_on})"):
            ends = self._block(body, [body.params[at] for at in places if body.params[at].size])
            code.add(f"{goes_on} = {ends.pop(len(body.params))};")
            ends = {at: name for at, name in ends.items() if name != state[at]}
            overwritten = {state[at] for at in ends}
            for at, name in ends.items():
                if name in overwritten:
                    ends[at] = code.value(declared(body.params[at]), name)
            for at, name in ends.items():
                code.add(f"{state[at]} = {name};")
        return state


def _carried(node: Node) -> str:
    """Another branch may give any number where this one gives an index."""
    return "i64 " if node.op == "index" else declared(node)


def _bytes_of(buffer: Node) -> int:
    return buffer.size * buffer.dtype.itemsize
