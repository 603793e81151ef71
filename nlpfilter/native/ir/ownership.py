"""The walk through a function's steps that every printer takes, and who owns each buffer.

A buffer counts its owners. So a branch or a loop hands on a pointer, where XLA would copy, and an
update is made in place whenever nothing else can see it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from nlpfilter.native.ir.graph import Block, Node, in_order
from nlpfilter.native.ir.liveness import Liveness
from nlpfilter.native.ir.nests import Nest
from nlpfilter.native.ir.schedule import Planner

Values = dict[int, str]
"""The names of a block's results, by their places."""

_CALLS_OUT = frozenset(("library", "checkpoint", "host", "link"))


class Walk(ABC):
    """It decides what happens to each buffer. A subclass writes that in its language."""

    def __init__(self, liveness: Liveness, planner: Planner) -> None:
        self._liveness, self._planner = liveness, planner
        self._names: dict[Node, str] = {}
        self._unshared: set[Node] = set()
        """The buffers that are known to have one owner."""
        self._owners: list[set[Node]] = []
        """All that this function owns at the current step."""
        self._controls = {
            "claim": self._claim,
            "pick": self._pick,
            "call": self._call,
            "cond": self._cond,
            "loop": self._loop,
        }
        """Each gets the buffers that are not needed afterwards, and leaves those it did not use."""

    @abstractmethod
    def _name(self, node: Node) -> str: ...

    @abstractmethod
    def _write_work(self, work: Node | Nest) -> None:
        """A nest, a store or one number. It names what it computes."""

    @abstractmethod
    def _fixed_place(self, buffer: Node) -> str | None:
        """Room outside the pool, for a buffer that never gets another owner."""

    @abstractmethod
    def _vacate(self, buffer: Node) -> None:
        """That room has had its last use."""

    @abstractmethod
    def _from_pool(self, buffer: Node) -> str: ...

    @abstractmethod
    def _add_owner(self, name: str) -> None: ...

    @abstractmethod
    def _release(self, name: str) -> None: ...

    @abstractmethod
    def _write_claim(self, node: Node, name: str) -> str:
        """The buffer itself if it has one owner, or else a copy."""

    @abstractmethod
    def _write_pick(self, node: Node) -> str: ...

    @abstractmethod
    def _write_call(self, node: Node) -> Values: ...

    @abstractmethod
    def _write_call_out(self, node: Node) -> None: ...

    @abstractmethod
    def _write_cond(self, node: Node, given: set[Node]) -> Values:
        """Each branch owns the `given` buffers."""

    @abstractmethod
    def _write_loop(self, node: Node, places: list[int], starts: Values) -> Values:
        """The loop carries the `places`. The first turn does not read one that has no start."""

    def _block(self, block: Block, given: Iterable[Node]) -> Values:
        """It owns the `given` buffers, and its caller owns the ones among its results."""
        steps, owned, fixed = self._planner.plan(block).steps, set(given), set[Node]()
        results = {at: block.results[at] for at in sorted(self._liveness.wanted[block])}
        last = {buffer: at for at, step in enumerate(steps) for buffer in step.buffers}
        last |= {node.root: len(steps) for node in results.values()}

        def release_all_but_those_used_after(at: int, buffers: Iterable[Node]) -> None:
            for buffer in buffers:
                if buffer in owned and last.get(buffer, -1) <= at:
                    owned.remove(buffer)
                    self._release(self._names[buffer])
                elif buffer in fixed and last[buffer] <= at:
                    fixed.remove(buffer)
                    self._vacate(buffer)

        self._owners.append(owned)
        release_all_but_those_used_after(-1, in_order(owned))
        for at, (work, buffers) in enumerate(steps):
            self._allocate(buffers, owned, fixed)
            if isinstance(work, Node) and work.op in self._controls:
                spare = {buffer for buffer in buffers if buffer in owned and last[buffer] == at}
                owned -= spare
                self._owners.append(spare)
                made = [node for node in self._controls[work.op](work, spare) if node.size]
                owned |= {*self._owners.pop(), *made}
                buffers = [*buffers, *made]
            elif isinstance(work, Node) and work.op in _CALLS_OUT:
                self._write_call_out(work)
            else:
                self._write_work(work)
            release_all_but_those_used_after(at, buffers)
        self._allocate([node.root for node in results.values()], owned, fixed)
        self._owners.pop()
        return {at: self._take(node, owned) for at, node in results.items()}

    def _allocate(self, buffers: Iterable[Node], owned: set[Node], fixed: set[Node]) -> None:
        for buffer in buffers:
            if buffer.op != "alloc" or buffer in self._names:
                continue
            if buffer not in self._liveness.escaping and (place := self._fixed_place(buffer)):
                self._names[buffer] = place
                fixed.add(buffer)
            else:
                self._names[buffer] = self._from_pool(buffer)
                owned.add(buffer)
                self._unshared.add(buffer)

    def _take(self, node: Node, spare: set[Node]) -> str:
        """A value for a new owner. A `spare` buffer just changes hands."""
        name = self._name(node)
        if node.root in spare:
            spare.remove(node.root)
        elif node.size:
            self._retain(node.root, name)
        return name

    def _retain(self, buffer: Node, name: str) -> None:
        self._unshared.discard(buffer)
        if buffer.op != "table":
            self._add_owner(name)

    def _claim(self, node: Node, spare: set[Node]) -> list[Node]:
        source = node.args[0].root
        is_alone = source in spare and source in self._unshared
        name = self._take(source, spare)
        self._names[node] = name if is_alone else self._write_claim(node, name)
        self._unshared.add(node)
        return [node]

    def _pick(self, node: Node, spare: set[Node]) -> list[Node]:
        self._names[node] = self._write_pick(node)
        self._unshared.difference_update(arg.root for arg in node.args)
        self._retain(node, self._names[node])
        return [node]

    def _call(self, node: Node, spare: set[Node]) -> list[Node]:
        self._unshared.difference_update(arg.root for arg in node.args)
        return self._ends(node, node.data, self._write_call(node))

    def _cond(self, node: Node, spare: set[Node]) -> list[Node]:
        given = set(spare)
        spare.clear()
        return self._ends(node, node.data[0], self._write_cond(node, given))

    def _loop(self, node: Node, spare: set[Node]) -> list[Node]:
        *places, _ = sorted(self._liveness.wanted[node.data])
        read = {outer.root for outer in self._planner.plan(node.data).outside} & spare
        spare -= read
        starts = {
            at: self._take(node.args[at], spare) for at in sorted(self._liveness.started[node])
        }
        spare |= read
        return self._ends(node, node.data, self._write_loop(node, places, starts))

    def _ends(self, control: Node, body: Block, values: Values) -> list[Node]:
        used = self._liveness.ends[control]
        for at, name in values.items():
            if at in used:
                self._names[used[at]] = name
            elif body.results[at].size:
                self._release(name)
        return in_order(used.values())
