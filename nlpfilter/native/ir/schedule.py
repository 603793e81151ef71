"""The order of a block's work: loops share nests where they can, and overwrite in place."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

from nlpfilter.native.ir.graph import Block, Node, in_order
from nlpfilter.native.ir.liveness import Liveness
from nlpfilter.native.ir.nests import Keeper, Nest, is_nested, loops_of, make_nest, varying

_TAKING = frozenset(("claim", "loop", "cond"))
"""These may overwrite a buffer, if nothing else has yet to read it."""
_NO_STEP = frozenset(("alloc", "input", "param", "fill", "result"))


class Step(NamedTuple):
    work: Node | Nest
    buffers: list[Node]
    """The roots of those that it reads or writes."""


class Plan(NamedTuple):
    steps: list[Step]
    outside: set[Node]
    """What it reads of the blocks around it."""
    taken: set[Node]
    """The buffers that it would overwrite."""


class Planner:
    def __init__(self, liveness: Liveness, repeatable: bool = False) -> None:
        self._liveness, self._repeatable = liveness, repeatable
        self._plans: dict[Block, Plan] = {}

    def plan(self, block: Block) -> Plan:
        if block not in self._plans:
            self._plans[block] = self._plan(block)
        return self._plans[block]

    def _plan(self, block: Block) -> Plan:
        own = in_order(self._liveness.nodes[block])
        tasks = [node for node in own if node.op == "store" or not node.axes]
        needs = {task: self._needs(task) for task in tasks}
        for before, task in pairwise(block.ordered):
            needs[task].add(before)
        takes = {task: self._takes(task) for task in tasks if task.op in _TAKING}
        groups, keeper = list(_in_turn(block, needs, takes)), Keeper(block)
        reloads = [keeper.reloads(group) if is_nested(group[0]) else None for group in groups]

        steps = []
        for group, kept in zip(groups, reloads, strict=True):
            if kept is not None:
                read = varying(group, kept)[1] | {load.args[0] for load in kept.values()}
                steps.append(Step(make_nest(group, kept, self._repeatable), _roots(read)))
            elif group[0].op not in _NO_STEP:
                steps.append(Step(group[0], _roots(needs[group[0]])))
        read = set().union(
            *needs.values(), (block.results[at] for at in self._liveness.wanted[block])
        )
        outside = {node for node in read if node.block and node.block is not block}
        return Plan(steps, outside, set().union(*takes.values()))

    def _needs(self, task: Node) -> set[Node]:
        if task.op == "loop":
            starts = {task.args[at] for at in self._liveness.started[task]}
            return {task.args[-1], *starts, *self.plan(task.data).outside}
        if task.op == "cond":
            return set(task.args).union(*(self.plan(branch).outside for branch in task.data))
        return varying([task])[1] if is_nested(task) else set(task.args)

    def _takes(self, task: Node) -> set[Node]:
        if task.op == "cond":
            return set().union(*(self.plan(branch).taken for branch in task.data))
        if task.op == "claim":
            return {task.args[0].root}
        taken, params = self.plan(task.data).taken, task.data.params
        return {task.args[at].root for at in self._liveness.started[task] if params[at] in taken}


def _roots(nodes: set[Node]) -> list[Node]:
    return in_order({node.root for node in nodes if node.size})


def _in_turn(
    block: Block, needs: dict[Node, set[Node]], takes: dict[Node, set[Node]]
) -> Iterator[list[Node]]:
    """Loops wait as long as other work is ready, since more of them may then join."""
    users, missing = defaultdict(list), Counter[Node]()
    readers = Counter(node.root for needed in needs.values() for node in needed if node.size)
    for task, needed in needs.items():
        for node in needed:
            if node.block is block:
                users[node].append(task)
                missing[task] += 1
    single: list[tuple[int, Node]] = []
    nests: dict[Any, list[Node]] = defaultdict(list)
    taking: list[Node] = []

    def offer(task: Node) -> None:
        if is_nested(task):
            nests[loops_of(task)].append(task)
        elif takes.get(task):
            taking.append(task)
        else:
            heapq.heappush(single, (task.number, task))

    def choose() -> list[Node]:
        due = [task for task in taking if not single or task.number < single[0][0]]
        alone = [task for task in due if all(readers[root] <= 1 for root in takes[task])]
        if single and not alone:
            return [heapq.heappop(single)[1]]
        if nests and not alone:
            first = min(nests, key=lambda loops: min(task.number for task in nests[loops]))
            return in_order(nests.pop(first))
        taking.remove(task := in_order(alone or taking)[0])
        return [task]

    for task in needs:
        if not missing[task]:
            offer(task)
    while single or nests or taking:
        group = choose()
        yield group
        for task in group:
            readers.subtract([node.root for node in needs[task] if node.size])
            for user in users[task]:
                missing[user] -= 1
                if not missing[user]:
                    offer(user)
