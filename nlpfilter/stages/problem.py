"""The constructor for problems in stages."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from nlpfilter.model.constraints import Constraint, as_constraints
from nlpfilter.model.problem import Problem, copy_limit, own_copy
from nlpfilter.model.trees import real_array
from nlpfilter.stages.by_node import ByNode
from nlpfilter.stages.forest import Forest
from nlpfilter.stages.quasi_newton import UPDATES
from nlpfilter.stages.recipe import Recipe, spans_of
from nlpfilter.stages.share import Share
from nlpfilter.stages.source import StageSource
from nlpfilter.stages.statement import Expectation, NodeFunction, Statement, Terms, kept
from nlpfilter.stages.tree import Tree


class _OfTheWhole:
    """An attribute that takes the whole tree, which is then built when it is first needed."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, problem: Any, owner: type) -> Any:
        if problem is None:
            return self
        problem._state_whole()
        return vars(problem)[self._name]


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

    Whatever has one row for each node may be a `ByNode`.

    `x0`, `lower` and `upper` are dicts of "states" and "inputs", with a vector that serves every
    node or one row for each. `hessian` is "exact", "sr1" or "psb". `convexify` is "all" to shift
    the whole Hessian when its inertia is wrong, or "nodes" to shift only the nodes at fault.
    """

    tree: Tree
    hessian: str
    convexify: str
    _statement: Statement
    _recipe: Recipe
    _spans: Any
    _shares: dict[Any, Any]
    objective: Any = _OfTheWhole()
    x0: Any = _OfTheWhole()
    constraints: Any = _OfTheWhole()
    lower: Any = _OfTheWhole()
    upper: Any = _OfTheWhole()
    _source: Any = _OfTheWhole()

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
            Forest(tree),
            NodeFunction(dynamics, "dynamics", form),
            terms(0, tree.nodes if leaf_inputs else tree.inner, "running", cost, running),
            terms(tree.inner, tree.nodes, "terminal", terminal_cost, terminal),
            kept(initial_state, "initial_state"),
            kept(node_data, "node_data"),
            kept(edge_data, "edge_data"),
        )
        blocks = [*map(own_copy, (*running, *terminal, *coupled))]
        recipe = Recipe(statement, _checked_start(x0), blocks, copy_limit(lower), copy_limit(upper))
        self.__setstate__(
            {"tree": tree, "hessian": hessian, "convexify": convexify, "name": name}
            | {"params": params, "_recipe": recipe}
        )

    def __getstate__(self) -> dict[str, Any]:
        names = "tree", "hessian", "convexify", "name", "params", "_recipe"
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _shares={})
        if not self._recipe.is_by_node:
            return self._state_whole()
        # Two nodes are enough to trace the functions, and to find most mistakes.
        sample = self._on(self._recipe.without_limits(), Share.first_two(self.tree))
        vars(self).update(
            params=sample.params, _spans=spans_of(self._recipe, sample._source.layout)
        )

    def __repr__(self) -> str:
        if "_source" in vars(self):
            return super().__repr__()
        name = "" if self.name is None else f" {self.name!r}"
        n, m = (sum((s.end - s.first) * s.size for s in spans) for spans in self._spans)
        return f"<Problem{name}: {n} variables, {m} rows>"

    def _on(self, recipe: Recipe, forest: Forest) -> Any:
        """The same problem, on some of the nodes."""
        part = object.__new__(StageProblem)
        vars(part).update(self.__getstate__())
        part._state(recipe.on(forest, self.params is not None))
        return part

    def _state_whole(self) -> None:
        self._state(self._recipe.on(Forest(self.tree), self.params is not None))

    def _state(self, recipe: Recipe) -> None:
        statement = vars(self)["_statement"] = recipe.statement
        super().__init__(
            statement.objective,
            recipe.x0,
            constraints=statement.blocks(recipe.blocks),
            lower=recipe.lower,
            upper=recipe.upper,
            params=self.params,
            name=self.name,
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


def _checked_start(x0: Any) -> dict[str, Any]:
    if not isinstance(x0, Mapping) or x0.keys() != {"states", "inputs"}:
        raise TypeError(
            "x0 must be a dict of 'states' and 'inputs', which also fixes their sizes; "
            "for example {'states': [0, 0], 'inputs': [0]}"
        )
    return {
        part: guess if isinstance(guess, ByNode) else real_array(guess, f"x0[{part!r}]")
        for part, guess in x0.items()
    }
