"""Which nodes a program's results need, through all its branches, loops and calls."""

from collections import defaultdict

from nlpfilter.native.ir.graph import Block, Node

_HANDS_ON = frozenset(("claim", "pick", "call"))


class Liveness:
    def __init__(self, main: Block) -> None:
        self.nodes: dict[Block | None, list[Node]] = defaultdict(list)
        self.live: set[Node] = set()
        self.wanted: dict[Block, set[int]] = defaultdict(set)
        """The places of the results that each block must give."""
        self.started: dict[Node, set[int]] = defaultdict(set)
        """The places of the starting values that each loop needs."""
        self.ends: dict[Node, dict[int, Node]] = defaultdict(dict)
        """The results of each cond, loop and call that are used."""
        self.escaping: set[Node] = set()
        """The buffers that may get another owner."""
        self._waiting: list[Node] = [*main.ordered]
        for at in range(len(main.results)):
            self._want(main, at)
        while self._waiting:
            if (node := self._waiting.pop()) not in self.live:
                self.live.add(node)
                self.nodes[node.block].append(node)
                self._visit(node)

    def _visit(self, node: Node) -> None:
        if node.op in ("cond", "loop", "call"):
            for body in node.data if node.op == "cond" else [node.data]:
                self._waiting += body.ordered
        if node.op == "loop":
            self._waiting.append(node.args[-1])
            self._want(node.data, len(node.data.params))
            return
        self._waiting += node.args
        if node.op in _HANDS_ON:
            self.escaping.update(arg.root for arg in node.args)
        elif node.op == "param" and node.block and node.block.loop:
            self._want(node.block, node.data)
            self._start(node.block.loop, node.data)
        elif node.op == "result":
            (control,) = node.args
            self.ends[control][node.data] = node
            for body in control.data if control.op == "cond" else [control.data]:
                self._want(body, node.data)
            if control.op == "loop" and control.args[-1].op != "const":
                self._start(control, node.data)

    def _want(self, block: Block, at: int) -> None:
        self.wanted[block].add(at)
        self._hand_on(block.results[at])

    def _start(self, loop: Node, at: int) -> None:
        self.started[loop].add(at)
        self._hand_on(loop.args[at])

    def _hand_on(self, node: Node) -> None:
        self._waiting.append(node)
        self.escaping.add(node.root)
