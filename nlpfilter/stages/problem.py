"""The constructor for problems in stages."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlpfilter.model.constraints import Constraint, as_constraints
from nlpfilter.model.problem import Problem
from nlpfilter.model.trees import real_array
from nlpfilter.stages.quasi_newton import UPDATES
from nlpfilter.stages.source import StageSource
from nlpfilter.stages.statement import Expectation, NodeFunction, Statement, Terms, kept
from nlpfilter.stages.tree import Tree


class StageProblem(Problem):
    """Minimize an expected cost over the states and inputs of a chain of `steps`, or of a `tree`.

    A node's state is `dynamics(state, input)` of its parent, and the root's is `initial_state`
    (None leaves it free). `cost(state, input)` and `constraints` apply at each node that has
    inputs: those with children, or all with `leaf_inputs`. `terminal_cost(state)` and
    `terminal_constraints` apply at the leaves, and get the input too if leaves have one.
    `coupling` limits sums over all nodes; see `Expectation`.

    With `edge_data`, the dynamics also get their edge's entry, and with `node_data` the other
    functions get their node's. With `params`, every function gets them last, and the initial
    state, the data and the limits may be functions of them.

    `x0`, `lower` and `upper` are dicts of "states" and "inputs", with a vector that serves every
    node or one row for each. `hessian` is "exact", "sr1" or "psb". `convexify` is "all" to shift
    the whole Hessian when its inertia is wrong, or "nodes" to shift only the nodes at fault.
    """

    tree: Tree
    hessian: str
    convexify: str
    _statement: Statement

    def __init__(
        self,
        dynamics: Callable[..., Any],
        cost: Callable[..., Any] | None,
        x0: Mapping[str, Any],
        *,
        initial_state: Any,
        steps: int | None = None,
        tree: Tree | None = None,
        terminal_cost: Callable[..., Any] | None = None,
        constraints: Any = (),
        terminal_constraints: Any = (),
        coupling: Any = (),
        lower: Any = None,
        upper: Any = None,
        node_data: Any = None,
        edge_data: Any = None,
        params: Any = None,
        leaf_inputs: bool = False,
        hessian: str = "exact",
        convexify: str = "all",
        name: str | None = None,
    ) -> None:
        tree = _tree_of(steps, tree)
        _check_choice("hessian", hessian, ("exact", *UPDATES))
        _check_choice("convexify", convexify, ("all", "nodes"))
        acting = tree.nodes if leaf_inputs else tree.inner
        running = _named(constraints, "constraints")
        terminal = _named(terminal_constraints, "terminal_constraints")
        coupled = _named(coupling, "coupling")
        sums = [b.fun if isinstance(b.fun, Expectation) else Expectation(b.fun) for b in coupled]
        shared = None if params is None else "params"

        def terms(first: int, end: int, side: str, cost: Any, blocks: list[Constraint]) -> Terms:
            acts = side == "running" or leaf_inputs
            form = "state", "input" if acts else None, None if node_data is None else "data", shared
            wrap = lambda fun, label: None if fun is None else NodeFunction(fun, label, form)
            parts = zip(sums, coupled, strict=True)
            return Terms(
                first,
                end,
                wrap(cost, "cost" if side == "running" else "terminal_cost"),
                tuple(NodeFunction(block.fun, str(block.name), form) for block in blocks),
                tuple(wrap(getattr(s, side), f"the {side} part of {b.name}") for s, b in parts),
            )

        form = "state", "input", None if edge_data is None else "data", shared
        statement = Statement(
            tree,
            NodeFunction(dynamics, "dynamics", form),
            terms(0, acting, "running", cost, running),
            terms(tree.inner, tree.nodes, "terminal", terminal_cost, terminal),
            kept(initial_state, "initial_state"),
            kept(node_data, "node_data"),
            kept(edge_data, "edge_data"),
        )
        vars(self).update(tree=tree, hessian=hessian, convexify=convexify, _statement=statement)
        super().__init__(
            statement.objective,
            _start(x0, {"states": tree.nodes, "inputs": acting}),
            constraints=statement.blocks([*running, *terminal, *coupled]),
            lower=lower,
            upper=upper,
            params=params,
            name=name,
        )

    def _make_source(self, trace: Any) -> StageSource:
        return StageSource(trace, self._statement, self.hessian, self.convexify == "nodes")


def _tree_of(steps: Any, tree: Any) -> Tree:
    if (steps is None) == (tree is None):
        raise TypeError("give either steps, for a chain, or tree")
    if tree is None:
        return Tree.chain(steps)
    if not isinstance(tree, Tree):
        raise TypeError(f"tree must be a nlpfilter.Tree, but is a {type(tree).__name__}")
    return tree


def _check_choice(argument: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{argument} must be one of {choices}, but is {value!r}")


def _named(given: Any, argument: str) -> list[Constraint]:
    blocks = given if isinstance(given, list | tuple) else as_constraints(given)
    for i, block in enumerate(blocks):
        if not isinstance(block, Constraint):
            raise TypeError(
                f"{argument}[{i}] is a {type(block).__name__}; "
                "wrap each function in eq, geq, leq or between"
            )
    return [replace(block, name=block.name or f"{argument}[{i}]") for i, block in enumerate(blocks)]


def _start(x0: Any, counts: dict[str, int]) -> dict[str, np.ndarray]:
    if not isinstance(x0, Mapping) or x0.keys() != counts.keys():
        raise TypeError(
            "x0 must be a dict of 'states' and 'inputs', which also fixes their sizes; "
            "for example {'states': [0, 0], 'inputs': [0]}"
        )
    start = {}
    for part, count in counts.items():
        guess = np.atleast_1d(real_array(x0[part], f"x0[{part!r}]"))
        if guess.shape[:-1] not in ((), (count,)):
            raise ValueError(
                f"x0[{part!r}] has shape {guess.shape}; give one vector for all nodes, or one row "
                f"for each of the {count} nodes that have {part}"
            )
        start[part] = np.broadcast_to(guess, (count, guess.shape[-1]))
    if not start["states"].size:
        raise ValueError("x0['states'] is empty; a node needs at least one state")
    return start
