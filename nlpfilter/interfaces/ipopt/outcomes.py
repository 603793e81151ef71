"""Ipopt's return codes, and the words by which each of its clients recognizes them."""

from typing import NamedTuple

from nlpfilter.status import Status

NUMBERS = {
    Status.SOLVED: 0,
    Status.ACCEPTABLE: 1,
    Status.INFEASIBLE: 2,
    Status.STALLED: 3,
    Status.UNBOUNDED: 4,
    Status.STOPPED: 5,
    Status.MAX_ITER: -1,
    Status.MAX_TIME: -5,
    Status.EVALUATION_ERROR: -13,
}
OUT_OF_CPU_TIME = -4


class Outcome(NamedTuple):
    name: str
    """CasADi's `return_status`."""
    ampl_code: int
    exit_line: str
    cyipopt_key: bytes


_OUT_OF_TIME = b"Maximum CPU time exceeded."  # PyNumero knows no words for the wall clock.

OUTCOMES = {
    0: Outcome(
        "Solve_Succeeded",
        0,
        "Optimal Solution Found.",
        b"Algorithm terminated successfully at a locally optimal point, satisfying the "
        b"convergence tolerances (can be specified by options).",
    ),
    1: Outcome(
        "Solved_To_Acceptable_Level",
        1,
        "Solved To Acceptable Level.",
        b'Algorithm stopped at a point that was converged, not to "desired" tolerances, but to '
        b'"acceptable" tolerances (see the acceptable-... options).',
    ),
    2: Outcome(
        "Infeasible_Problem_Detected",
        200,
        "Converged to a point of local infeasibility. Problem may be infeasible.",
        b"Algorithm converged to a point of local infeasibility. Problem may be infeasible.",
    ),
    3: Outcome(
        "Search_Direction_Becomes_Too_Small",
        500,
        "Search Direction is becoming Too Small.",
        b"Algorithm proceeds with very little progress.",
    ),
    4: Outcome(
        "Diverging_Iterates",
        300,
        "Iterates diverging; problem might be unbounded.",
        b"It seems that the iterates diverge.",
    ),
    5: Outcome(
        "User_Requested_Stop",
        403,
        "Stopping optimization at current point as requested by user.",
        b"The user call-back function intermediate_callback (see Section 3.3.4 in the "
        b"documentation) returned false, i.e., the user code requested a premature termination "
        b"of the optimization.",
    ),
    -1: Outcome(
        "Maximum_Iterations_Exceeded",
        400,
        "Maximum Number of Iterations Exceeded.",
        b"Maximum number of iterations exceeded (can be specified by an option).",
    ),
    -4: Outcome("Maximum_CpuTime_Exceeded", 401, "Maximum CPU time exceeded.", _OUT_OF_TIME),
    -5: Outcome("Maximum_WallTime_Exceeded", 402, "Maximum wallclock time exceeded.", _OUT_OF_TIME),
    -13: Outcome(
        "Invalid_Number_Detected",
        550,
        "Invalid number in NLP function or derivative detected.",
        b"Algorithm received an invalid number (such as NaN or Inf) from the NLP; see also option "
        b"check_derivatives_for_naninf.",
    ),
}
