"""The solvers in the race. To add one, write its class and list it in ENTRANTS."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .cases import CHAINS, HEAVY, TREES, Case

TOLERANCE = 1e-8


class Outcome(NamedTuple):
    solved: bool
    status: str
    objective: float
    iterations: int


class Runner(Protocol):
    """One solver on one case. Construction is not timed: it pays the process's one-off costs."""

    variables: int

    def __init__(self, case: Case) -> None: ...

    def set_up(self) -> None:
        """Build the model and the solver."""

    def solve(self) -> object:
        """Solve from the model's start, and return a finished result."""

    def outcome(self, result: object) -> Outcome: ...


@dataclass(frozen=True)
class Entrant:
    label: str
    runner: str
    """The Runner, as module:class, so that a process imports only the solver it measures."""
    peer: bool = False
    baseline: bool = False
    """Whether it is an Ipopt. Speeds are relative to the fastest of those."""
    models: tuple[str, ...] | None = None
    """The models that it can take, if not all."""
    refuses: tuple[str, ...] = ()

    def accepts(self, case: Case) -> bool:
        return case.model in (self.models or [case.model]) and case.model not in self.refuses


ENTRANTS = {
    "solve": Entrant("solve()", "racing.own_runners:Solve"),
    "compile": Entrant("compile()", "racing.own_runners:Compiled"),
    "staged": Entrant("compile(), staged", "racing.own_runners:Staged", models=CHAINS + TREES),
    # SX would need billions of operations for a dense Hessian of this size.
    "ipopt": Entrant(
        "Ipopt", "racing.peer_runners:Ipopt", peer=True, baseline=True, refuses=("nnls",)
    ),
    "fatrop": Entrant("Fatrop", "racing.peer_runners:Fatrop", peer=True, models=CHAINS),
    "pounce": Entrant("POUNCE", "racing.peer_runners:Pounce", peer=True),
    "cyipopt": Entrant(
        "Ipopt, cyipopt", "racing.peer_runners:Cyipopt", peer=True, baseline=True, models=HEAVY
    ),
}
