"""What a solve returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.engine.eager import EAGER
from nlpfilter.jaxpr.lazy import jax, tree_leaves, when_loaded
from nlpfilter.journal import tape
from nlpfilter.journal.history import Header, History
from nlpfilter.journal.record import Record
from nlpfilter.method.state import Answer
from nlpfilter.model.kinks import lifted_of
from nlpfilter.model.source import source_of
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import Shape, flat, is_traced
from nlpfilter.options import Options
from nlpfilter.results import hiding, messages, summary
from nlpfilter.status import Status

if TYPE_CHECKING:
    from nlpfilter.model.lifted import LiftedSource


class Proofs(NamedTuple):
    """That there is no solution. Each is NaN unless the status calls for it."""

    infeasible: Any
    unbounded: Any


class Origin:
    """What a result came from. JAX compares this, so the options do not count."""

    engine: str | None = None
    sibling: Any = None
    """The method, unless it is the barrier method."""
    share: Any = None
    """The rank's part of a tree, after a solve with `comm`."""

    def __init__(
        self, problem: Any, options: Options, engine: str | None = None, sibling: Any = None
    ) -> None:
        self.problem, self.options, self.engine, self.sibling = problem, options, engine, sibling

    @property
    def source(self) -> Any:
        return self.share.source if self.share else source_of(self.problem)

    @cached_property
    def lifted(self) -> "LiftedSource | None":
        return None if self.sibling else lifted_of(self.source, self.options)

    @property
    def working(self) -> Any:
        """The source that the method solves: with extra variables and rows, if it has kinks."""
        return self.lifted or self.source

    def header(self, limits: Limits | None) -> Header:
        variables, rows = self.source.variables, self.source.rows
        if limits is not None and self.lifted:
            ends = variables.size, variables.size, rows.size, rows.size
            limits = Limits(*(each[..., :end] for each, end in zip(limits, ends, strict=True)))
        return Header(self.problem.name, variables, rows, limits)

    def shown(self, engine: Engine, record: Record, data: tuple[Array, ...]) -> Record:
        """The method's record, in the user's terms."""
        if self.lifted:
            record = hiding.own_record(engine, self.lifted, record, data)
        return record._replace(objective=-record.objective) if self.problem.maximize else record

    def settled(
        self, engine: Engine, status: Scalar, answer: Answer, data: tuple[Array, ...]
    ) -> tuple[Scalar, Answer]:
        """The method's outcome, with the values of the user's own functions."""
        if not self.lifted:
            return status, answer
        status, answer = hiding.own_answer(engine, self.lifted, self.options, status, answer, data)
        return status if engine.traced else Status(status), answer

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin) and self.problem is other.problem

    def __hash__(self) -> int:
        return id(self.problem)


@dataclass(frozen=True, eq=False)
class Outline:
    """Stands in for the problem in a pickled result, since functions do not pickle."""

    name: str | None
    variables: Shape
    rows: Shape
    known_derivatives: str
    known_limits: list[tuple[tuple[np.ndarray, ...], Limits]]
    """The limits for each member's parameters, or one entry where they do not move."""
    known_fault: Any
    maximize: bool = False
    known_replaced: tuple[str, ...] = ()
    is_share: bool = False

    @classmethod
    def of(cls, result: "Result") -> "Outline":
        source, options = result._origin.source, result._origin.options
        if isinstance(source, Outline):
            return source
        members = result._members()
        moving = members if source.traits.limits_move else members[:1]
        fault = None
        if len(members) == 1 and members[0].status == Status.EVALUATION_ERROR and not result.share:
            fault = source.find_fault(options, np.asarray(flat(members[0].x)), members[0]._data())
        limits = [(member._data(), member.limits) for member in moving]
        return cls(
            result.problem.name, source.variables, source.rows, result.derivatives, limits, fault,
            result.problem.maximize, result.replaced, bool(result.share),
        )  # fmt: skip

    @property
    def _source(self) -> "Outline":
        return self

    def derivatives(self, _options: Options) -> str:
        return self.known_derivatives

    def limits(self, _engine: Any, data: tuple[np.ndarray, ...]) -> Limits:
        fitting = (lim for own, lim in self.known_limits if all(map(np.array_equal, own, data)))
        return next(fitting, self.known_limits[0][1])

    def find_fault(self, *_arguments: Any) -> Any:
        return self.known_fault


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best point found, in the user's units. A pytree.

    At a solution, grad f + J' multipliers + bound_multipliers = 0, where f is the objective, or
    its negative if it was maximized.
    """

    x: Any
    fun: Any
    """The objective. For a game, a dict with each player's."""
    status: Any
    """A `Status`; an integer array under `jit` or in a batch."""
    nit: Scalar
    """Iterations, with those of restoration phases and restarts."""
    nfev: Scalar
    violation: Scalar
    """The largest amount by which a row misses its limits."""
    multipliers: tuple[Array, ...]
    bound_multipliers: Any
    constraint_values: tuple[Array, ...]
    mu: Scalar
    """The last barrier parameter, which a warm start takes up."""
    params: Any
    _objective_weight: Scalar
    _tape: Any
    _origin: Origin
    _history: History | None = None
    _extras: Any = None
    """x, y and z of the variables and rows that replace kinks, for a warm start."""
    _proofs: Proofs | None = None

    @property
    def success(self) -> Any:
        return self.status == Status.SOLVED

    @property
    def certificate(self) -> Any:
        """The proof of `INFEASIBLE` or `UNBOUNDED`, from a method that has one; or None.

        For a batch, a list with one for each member.
        """
        self._require_numbers("certificate")
        if np.ndim(self.violation):
            return [self._member(i).certificate for i in range(len(self.violation))]
        if self._proofs is None or self.status not in (Status.INFEASIBLE, Status.UNBOUNDED):
            return None
        return (
            self._proofs.unbounded if self.status == Status.UNBOUNDED else self._proofs.infeasible
        )

    @property
    def problem(self) -> Any:
        return self._origin.problem

    @property
    def engine(self) -> str | None:
        """What ran: "core" or "eager" in `solve`, "compiled", or "c" for exported code."""
        return self._origin.engine

    @cached_property
    def derivatives(self) -> str:
        """Where the derivatives came from."""
        return self._origin.working.derivatives(self._origin.options)

    @property
    def replaced(self) -> tuple[str, ...]:
        """The kinks and long sums that were replaced, each with its place in the user's code."""
        source, lifted = self._origin.source, self._origin.lifted
        if isinstance(source, Outline):
            return source.known_replaced
        return lifted.replaced if lifted else ()

    @cached_property
    def message(self) -> Any:
        """What happened and what to try. For a batch, a list with one for each member."""
        self._require_numbers("message")
        if np.ndim(self.violation):
            return [self._member(i).message for i in range(len(self.violation))]
        sibling, options = self._origin.sibling, self._origin.options
        own = sibling and sibling.explain(self, options)
        return own or messages.explain(self, options, self._data())

    @cached_property
    def history(self) -> Any:
        """One record for each iteration. A compiled solver needs `history=True`, or gives None."""
        if self._tape is None:
            return self._history
        self._require_numbers("history")
        if np.ndim(self.violation):
            return [self._member(i).history for i in range(len(self.violation))]
        history = tape.read(self._tape, self._origin.header(self.limits))
        history.status = Status(int(self.status))
        return history

    @cached_property
    def limits(self) -> Limits:
        """The flat bounds and row limits that were in force."""
        return self._origin.source.limits(EAGER, self._data())

    @property
    def share(self) -> Any:
        """After a solve with `comm`, which nodes this rank's arrays are for. Otherwise None."""
        return self._origin.share

    def gather(self, root: int | None = None) -> Any:
        """The result for the whole tree: on every rank, or on `root` with None on the others.

        Every rank must call it. A result that is whole already returns itself.
        """
        if self.share is None and getattr(self._origin.source, "is_share", False):
            raise TypeError("this pickle holds one rank's share; gather() or save() it instead")
        return self.share.gather(self, root) if self.share else self

    def save(self, folder: Any) -> None:
        """After a solve with `comm`, let each rank write its share. Every rank must call it."""
        if self.share is None:
            raise TypeError("save is for the result of a solve with comm; pickle any other")
        self.share.save(self, folder)

    def shift(self, branch: int = 0) -> "Result":
        """This result one stage later, to warm-start the next step of a receding horizon.

        On a tree, `branch` says which of the root's children has come true.
        """
        source = self._origin.source
        if self.share:
            raise TypeError("a shift moves nodes between ranks; use result.gather().shift()")
        if not hasattr(source, "shift"):
            raise TypeError(
                "only the result of a StageProblem has stages to shift; for another problem, "
                "move x and the multipliers yourself with dataclasses.replace"
            )
        vectors = map(flat, (self.x, self.multipliers, self.bound_multipliers))
        x, y, z = source.shift(*vectors, branch=branch)
        variables = source.variables
        return replace(
            self,
            x=variables.unflatten(x),
            multipliers=source.rows.unflatten(y),
            bound_multipliers=variables.unflatten(z),
        )

    def _data(self) -> tuple[np.ndarray, ...]:
        return tuple(map(np.asarray, tree_leaves(self.params)))

    def _member(self, index: int) -> "Result":
        return jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)

    def _members(self) -> list["Result"]:
        if not np.ndim(self.violation):
            return [self]
        return [each for i in range(len(self.violation)) for each in self._member(i)._members()]

    def _require_numbers(self, name: str) -> None:
        if is_traced(self):
            raise TypeError(f"a result has no {name} inside jit or vmap; return it and ask outside")

    def __getstate__(self) -> dict[str, Any]:
        options = self._origin.options
        if callable(options.mu_strategy):
            options = replace(options, mu_strategy=Options.mu_strategy)
        return vars(self) | {
            "message": self.message,
            "_origin": Origin(Outline.of(self), options, self.engine),
        }

    def __copy__(self) -> "Result":
        return replace(self)

    def __deepcopy__(self, _memo: Any) -> "Result":
        copied = jax.tree.map(lambda leaf: leaf.copy() if hasattr(leaf, "copy") else leaf, self)
        return replace(copied, _history=self._history)

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)


_LEAVES = (
    *("x", "fun", "status", "nit", "nfev", "violation", "multipliers", "bound_multipliers"),
    *("constraint_values", "mu", "params", "_objective_weight", "_tape", "_extras"),
    "_proofs",
)


def _flatten(result: Result) -> tuple[list[tuple[Any, Any]], Origin]:
    # Plain integers would be weakly typed, and make jit and scan trace again.
    firm = lambda leaf: np.int64(leaf) if isinstance(leaf, int) else leaf
    keyed = [(jax.tree_util.GetAttrKey(name), firm(getattr(result, name))) for name in _LEAVES]
    return keyed, result._origin


def _unflatten(origin: Origin, leaves: Any) -> Result:
    fields = dict(zip(_LEAVES, leaves, strict=True))
    status = fields["status"]
    is_number = isinstance(status, np.integer | jax.Array) and not is_traced(status)
    if is_number and status.shape == () and status.dtype == np.int64:
        fields["status"] = _STATUSES.get(int(status), status)
    return Result(**fields, _origin=origin)


_STATUSES = {int(status): status for status in Status}
when_loaded(lambda: jax.tree_util.register_pytree_with_keys(Result, _flatten, _unflatten))


def make_result(
    origin: Origin,
    answer: Answer,
    counts: tuple[Scalar, Scalar, Scalar],
    data: tuple[Array, ...],
    tape: Any = None,
    history: History | None = None,
    proofs: Proofs | None = None,
) -> Result:
    """`counts` holds the status, the iterations and the evaluations."""
    source = origin.source
    variables, rows, parameters = source.variables, source.rows, source.parameters
    extras = None
    if origin.lifted:
        n, m, (x, _, c, y, z, *_) = variables.size, rows.size, answer
        answer, extras = answer._replace(x=x[:n], c=c[:m], y=y[:m], z=z[:n]), (x[n:], y[m:], z[n:])
    fun = -answer.f if origin.problem.maximize else answer.f
    return Result(
        variables.unflatten(answer.x),
        source.costs.structure.unflatten([*fun]) if hasattr(source, "costs") else fun,
        *counts,
        violation=answer.violation,
        multipliers=rows.unflatten(answer.y),
        bound_multipliers=variables.unflatten(answer.z),
        constraint_values=rows.unflatten(answer.c),
        mu=answer.mu,
        params=None if parameters is None else parameters.structure.unflatten(data),
        _objective_weight=answer.objective_weight,
        _tape=tape,
        _origin=origin,
        _history=history,
        _extras=extras,
        _proofs=proofs,
    )
