"""The solvers in the race. To add one, write its class and list it in ENTRANTS."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .cases import CHAINS, TREES, Case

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
    models: tuple[str, ...] | None = None
    """The models that it can take, if not all."""

    def accepts(self, case: Case) -> bool:
        return self.models is None or case.model in self.models


ENTRANTS = {
    "solve": Entrant("solve()", "racing.own_runners:Eager"),
    "compile": Entrant("compile()", "racing.own_runners:Compiled"),
    "staged": Entrant("compile(), staged", "racing.own_runners:Staged", models=CHAINS + TREES),
    "ipopt": Entrant("Ipopt", "racing.peer_runners:Ipopt", peer=True),
    "fatrop": Entrant("Fatrop", "racing.peer_runners:Fatrop", peer=True, models=CHAINS),
    "pounce": Entrant("POUNCE", "racing.peer_runners:Pounce", peer=True),
}
