"""The method's fixed ingredients, and the immutable state that it threads through a solve."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.journal.record import Record
from nlpfilter.model.form import Form, Units
from nlpfilter.model.standard import Model
from nlpfilter.options import Options

# An outcome is a `Status`, or one of these.
RUNNING = -1
BLOCKED = -2
"""No step is acceptable."""
RESTORED = -4
"""A restoration phase has reached a point that the main phase accepts."""


class Point(NamedTuple):
    """A point with its values: all that the line search needs."""

    v: Array
    f: Scalar
    c: Array
    residual: Array
    distance: Array
    objective: Scalar
    barrier: Scalar
    """The barrier objective is objective + mu * barrier."""
    theta: Scalar


class Errors(NamedTuple):
    """The parts of the optimality error."""

    dual: Scalar
    primal: Scalar
    complementarity_scale: Scalar
    dual_scale: Scalar
    total: Scalar


class Iterate(NamedTuple):
    """A point with its derivatives, row multipliers y and bound multipliers z."""

    point: Point
    y: Array
    z: Array
    gradients: tuple[Array, Array]
    """The model's own, unscaled."""
    gradient: Array
    """Of the form's objective."""
    stationarity: Array
    """The Lagrangian's gradient without the bounds' terms."""
    errors: Errors


class Trial(NamedTuple):
    """Where a line search ended."""

    point: Point
    y: Array
    z: Array


class Barrier(NamedTuple):
    mu: Scalar
    free: Flag
    """Whether mu is chosen afresh in each iteration, and not lowered monotonically."""
    recent_errors: Array
    ceiling: Scalar
    objective: Scalar
    """Of the iterate before."""


class Filter(NamedTuple):
    entries: Array
    """One (theta, phi) corner in each row; unused rows are infinite."""
    barriers: Array
    """Each entry's barrier term, by which its phi follows a change in mu."""
    ceiling: Scalar
    small_theta: Scalar


class Shifts(NamedTuple):
    """The regularization of the latest Newton matrix."""

    hessian: Scalar
    rows: Scalar
    last_hessian: Scalar
    """The latest shift that was not zero."""
    row_streak: Scalar


class Watchdog(NamedTuple):
    short_steps: Scalar
    trusted_steps: Scalar
    anchor: Trial
    slope: Scalar


class Region(NamedTuple):
    """The trust region, and the weight of the violation in its merit function."""

    radius: Scalar
    penalty: Scalar = 1.0


class Futility(NamedTuple):
    """The trial points that were refused since the latest of these lows was reached."""

    refused: Scalar = 0
    objective: Scalar = float("inf")
    theta: Scalar = float("inf")
    error: Scalar = float("inf")


class Streaks(NamedTuple):
    """How many iterations in a row were of each kind."""

    acceptable: Scalar = 0
    soft: Scalar = 0
    tiny: Scalar = 0
    crawling: Scalar = 0
    futility: Futility = Futility()


class Stride(NamedTuple):
    """The step that led to an iterate, for its record."""

    move: Scalar
    norm: Scalar
    primal: Scalar
    dual: Scalar
    trials: Scalar
    corrections: Scalar
    path: Scalar


class Grade(IntEnum):
    """What is known of a point, best first."""

    SOLVED = 0
    VERIFIED = 1
    """Short of the tolerance, but optimal to the acceptable one in the user's units."""
    ACCEPTABLE = 2
    """Optimal to the acceptable tolerance in the scaled problem only."""
    FEASIBLE = 3
    LEAST_VIOLATION = 4
    INFEASIBLE = 5
    UNDEFINED = 6


class Answer(NamedTuple):
    """A point in the user's units. Within a grade, a lower merit is better."""

    x: Array
    f: Scalar
    c: Array
    y: Array
    z: Array
    mu: Scalar
    objective_weight: Scalar
    violation: Scalar
    grade: Scalar
    merit: Scalar


class Ledger(NamedTuple):
    """What outlasts phases and restarts."""

    iteration: Scalar
    reported: Scalar
    """The latest iteration that the observer has seen."""
    evaluations: Scalar
    best: Answer
    log: Any


class State(NamedTuple):
    iterate: Iterate
    barrier: Barrier
    filter: Filter
    shifts: Shifts
    memory: Any
    """The curvature's own."""
    watchdog: Watchdog
    region: Region
    streaks: Streaks
    longest_step: Scalar
    """Below 1 after a step has led to derivatives that are not finite."""
    last_error: Scalar
    reduction: Scalar
    """The share of the violation that the next restoration may leave."""
    stride: Stride
    ledger: Ledger
    outcome: Scalar


class Observer(Protocol):
    """The method's one window to the outside: it keeps the log and the clock."""

    def __call__(
        self, log: Any, best: Answer, is_new: Flag, record: Callable[[], Record], /
    ) -> tuple[Any, Scalar]:
        """Return the new log, and `RUNNING` or the status to stop with."""


class Method(NamedTuple):
    """All that stays fixed during one phase."""

    engine: Engine
    options: Options
    model: Model
    observe: Observer
    units: Units
    form: Form
    phase: Scalar
    mu_floor: Scalar
    deadline: Scalar = float("inf")
    """The iteration at which the attempt gives way, unless it is nearly finished."""
    plain: Flag = False
    """Whether to do without the devices that only hasten the method."""
    horizon: Array = float("inf")
    """A variable that grows beyond this has run away."""
    leash: Scalar = float("inf")
    """The share of its size by which a variable may change in one step."""

    @property
    def rows(self) -> Scalar:
        return self.engine.size(self.model.layout.m)

    @property
    def restoring(self) -> bool:
        return self.form.penalty is not None
