"""A problem in stages as the user gave it: node functions and their data, with checks."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.engine import Array
from nlpfilter.jaxpr.program import Program
from nlpfilter.model.constraints import Constraint, eq
from nlpfilter.model.tracing import real_output
from nlpfilter.model.trees import is_plain_sequence, real_array, snapshot
from nlpfilter.stages.by_node import ByNode
from nlpfilter.stages.forest import Forest


@dataclass(frozen=True)
class Expectation:
    """The function of a coupling row: terms of the nodes, weighted by probability and added up.

    `running` is called like the cost, and `terminal` like the terminal cost.
    """

    running: Callable[..., Any] | None = None
    terminal: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if self.running is None and self.terminal is None:
            raise TypeError("an Expectation needs a running or a terminal function")

    def __call__(self, *arguments: Any) -> NoReturn:
        raise TypeError("an Expectation belongs in a StageProblem's `coupling`")


class NodeFunction:
    """A user's function of one node, called with only the arguments that the problem has."""

    def __init__(self, function: Any, label: str, arguments: Sequence[str | None]) -> None:
        self.label, self._function, self._arguments = label, function, tuple(arguments)
        self._programs: dict[Any, Program] = {}
        self.shape: tuple[int, ...] = ()
        """Of its value, once it has been called."""
        names = [name for name in arguments if name]
        form = f"({', '.join(names)})"
        if not callable(function):
            raise TypeError(
                f"{label} must be a function of {form}, but is a {type(function).__name__}"
            )
        try:
            inspect.signature(function).bind(*names)
        except TypeError as error:
            raise TypeError(f"{label} is called with {form}: {error}") from None
        except ValueError:
            pass  # It has no signature to go by.

    def __call__(self, state: Array, inputs: Array, data: Any, params: Any) -> Array:
        """The first trace serves for good, so that a share built later is of the same problem."""
        pairs = zip(self._arguments, (state, inputs, data, params), strict=True)
        structure: Any
        leaves, structure = jax.tree.flatten([value for name, value in pairs if name])
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if (structure, kinds) not in self._programs:
            call = lambda *given: [
                real_output(self._function(*structure.unflatten(given)), self.label)
            ]
            self._programs[structure, kinds] = Program(call, *(np.zeros(*kind) for kind in kinds))
        (value,) = self._programs[structure, kinds](*leaves)
        self.shape = np.shape(value)
        return jnp.asarray(value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_programs": {}}


class Terms(NamedTuple):
    """What the nodes from `first` to `end` add to the objective and to the rows."""

    first: int
    end: int
    cost: NodeFunction | None
    rows: tuple[NodeFunction, ...]
    coupling: tuple[NodeFunction | None, ...]

    def cost_at(self, *arguments: Any) -> Array:
        if self.cost is None:
            return jnp.zeros(())
        value = self.cost(*arguments)
        if value.size != 1:
            raise ValueError(
                f"{self.cost.label} must return one real number for a node, but returns shape "
                f"{value.shape}; sum its terms"
            )
        return value.reshape(())


@dataclass(frozen=True, eq=False)
class Statement:
    forest: Forest
    dynamics: NodeFunction
    running: Terms
    terminal: Terms
    initial_state: Any
    """This and the data are each a value, None, or a function of the parameters."""
    node_data: Any
    edge_data: Any

    def next_state(self, state: Array, *rest: Any) -> Array:
        reached = self.dynamics(state, *rest)
        if reached.size != state.size or reached.ndim > 1:
            raise ValueError(
                f"dynamics must return the next state, of shape {state.shape}, but returns shape "
                f"{reached.shape}"
            )
        return reached.reshape(state.shape)

    def start(self, params: Any, size: int) -> Array:
        if self.initial_state is None:
            return jnp.zeros(size)
        state = real_array(_value(self.initial_state, params, "initial_state"), "initial_state")
        if state.size != size or state.ndim > 1:
            raise ValueError(
                f"initial_state has shape {state.shape}, but a node has {size} states in x0"
            )
        return state.reshape(size)

    def at_nodes(self, params: Any) -> Any:
        return _data(self.node_data, params, "node_data", self.forest.nodes, "nodes")

    def at_edges(self, params: Any) -> Any:
        return _data(
            self.edge_data, params, "edge_data", self.forest.nodes - self.forest.rooted, "edges"
        )

    def objective(self, x: Any, params: Any = None) -> Array:
        """The expected cost. This and `blocks` state the whole problem as plain JAX."""
        return sum(self._expected(t, t.cost_at, x, params) for t in (self.running, self.terminal))

    def blocks(self, limited: Sequence[Constraint]) -> list[Constraint]:
        """All blocks of rows. `limited` has the limits and names of those after the dynamics."""

        def at_root(value: Array) -> Array:
            return value if self.forest.rooted else value[None][:0]

        def initial_gap(x: Any, params: Any = None) -> Array:
            return at_root(x["states"][0] - self.start(params, x["states"].shape[1]))

        def gaps(x: Any, params: Any = None) -> Array:
            before = (self.forest.at_parents(x[part]) for part in ("states", "inputs"))
            step = jax.vmap(self.next_state, (0, 0, 0, None))
            return x["states"][self.forest.rooted :] - step(*before, self.at_edges(params), params)

        def own(terms: Terms, function: NodeFunction) -> Callable[..., Array]:
            return lambda x, params=None: self._each(terms, function, x, params)

        def coupled(*functions: NodeFunction | None) -> Callable[..., Array]:
            pairs = [(t, f) for t, f in zip(both, functions, strict=True) if f is not None]

            def total(x: Any, params: Any = None) -> Array:
                first, *rest = (self._expected(*pair, x, params) for pair in pairs)
                if rest and rest[0].shape != first.shape:
                    raise ValueError(
                        f"{pairs[0][1].label} returns shape {first.shape}, but "
                        f"{pairs[1][1].label} returns shape {rest[0].shape}"
                    )
                return at_root(sum(rest, first))

            return total

        both = self.running, self.terminal
        functions = [own(terms, function) for terms in both for function in terms.rows]
        functions += map(coupled, self.running.coupling, self.terminal.coupling)
        return [
            *([] if self.initial_state is None else [eq(initial_gap, name="initial_state")]),
            eq(gaps, name="dynamics"),
            *(replace(block, fun=fun) for block, fun in zip(limited, functions, strict=True)),
        ]

    def _each(self, terms: Terms, function: Callable[..., Array], x: Any, params: Any) -> Array:
        inputs = jnp.pad(x["inputs"], ((0, self.forest.nodes - len(x["inputs"])), (0, 0)))
        given = x["states"], inputs, self.at_nodes(params)
        given = jax.tree.map(lambda values: values[terms.first : terms.end], given)
        return jax.vmap(function, (0, 0, 0, None))(*given, params)

    def _expected(self, terms: Terms, function: Callable[..., Array], x: Any, params: Any) -> Array:
        weights = self.forest.probabilities[terms.first : terms.end]
        return jnp.tensordot(weights, self._each(terms, function, x, params), 1)


def kept(given: Any, argument: str) -> Any:
    """A snapshot of a value, or a function of the parameters as it is."""
    return (
        given
        if callable(given) or isinstance(given, ByNode)
        else snapshot(given, argument, keep_integers=True)
    )


def _value(given: Any, params: Any, argument: str) -> Any:
    if not callable(given):
        return given
    if params is None:
        raise TypeError(f"{argument} is a function of params, but the problem has none")
    return given(params)


def _data(given: Any, params: Any, argument: str, count: int, noun: str) -> Any:
    return checked_data(_value(given, params, argument), argument, count, noun)


def checked_data(data: Any, argument: str, count: int, noun: str) -> Any:
    def checked(path: Any, leaf: Any) -> Array:
        leaf = leaf if hasattr(leaf, "shape") else jnp.asarray(leaf)
        if leaf.shape[:1] != (count,):
            raise ValueError(
                f"{argument}{jax.tree_util.keystr(path)} has shape {leaf.shape}, but needs one "
                f"entry for each of the {count} {noun}; what they all share belongs in params"
            )
        return leaf

    return jax.tree_util.tree_map_with_path(checked, data, is_leaf=is_plain_sequence)
