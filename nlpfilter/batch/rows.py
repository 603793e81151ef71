"""One row of a batch: what one solver did on one problem."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Row:
    """The outcome of one solve. A value that is unknown, or not finite, is None."""

    problem: str
    """As the command line takes it: HS71, cutest:DTOC3 or cutest:DTOC3:N=50."""
    solver: str
    """As the command line takes it: nlpfilter, ipopt or ipopt:adaptive."""
    status: str
    """The name of a `Status`, or REFUSED, ERROR, TIMEOUT, OUT_OF_MEMORY or CRASHED."""
    verified: bool = False
    """The status is SOLVED or ACCEPTABLE, and the independent check agrees."""
    objective: float | None = None
    iterations: int | None = None
    evaluations: int | None = None
    """Evaluations of the objective."""
    time: float | None = None
    """Seconds of wall clock in the solve."""
    cpu_time: float | None = None
    setup_time: float | None = None
    """Seconds spent building the problem and, on the traced engine, compiling the solver.

    With repeats, also in the first solve.
    """
    n: int | None = None
    m: int | None = None
    classification: str = ""
    violation: float | None = None
    """This and the next two are the errors that `verify` found."""
    stationarity: float | None = None
    complementarity: float | None = None
    restoration: dict[str, int] = field(default_factory=dict)
    """Iterations in each restoration phase that ran: inequality, equality, least_squares.

    A peer has one phase, called restoration.
    """
    message: str = ""
    certified: bool | None = None
    """Whether the certificate of a cone program passes the independent check, if it has one."""
