"""How a solve ended."""

from enum import IntEnum


class Status(IntEnum):
    """Why the solver stopped. Only `SOLVED` is a success."""

    SOLVED = 0
    ACCEPTABLE = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    MAX_ITER = 4
    MAX_TIME = 5
    STOPPED = 6
    EVALUATION_ERROR = 7
    STALLED = 8

    def __str__(self) -> str:
        return self.name
