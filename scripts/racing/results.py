"""The race's results, and the JSON file that collects them over partial runs."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from statistics import median

from .cases import CASES
from .entrants import ENTRANTS, TOLERANCE

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Measurement:
    solved: bool
    status: str
    objective: float
    iterations: int
    variables: int
    seconds: float
    """The median over `samples` solves."""
    samples: int
    set_up_seconds: float
    """Building the model and the solver, and what the first solve takes beyond the median."""
    peak_megabytes: float
    idle_megabytes: float
    """The process's peak before set-up: Python and its libraries."""

    @property
    def added_megabytes(self) -> float:
        return self.peak_megabytes - self.idle_megabytes


@dataclass(frozen=True)
class Failure:
    reason: str


@dataclass
class Results:
    runs: dict[str, dict[str, Measurement | Failure]] = field(default_factory=dict)
    """By case, then by solver."""
    machines: dict[str, dict[str, str]] = field(default_factory=dict)
    """Where each run was made, since a file may merge several sittings."""

    @classmethod
    def load(cls, path: Path) -> "Results":
        results = cls()
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has version {stored['format_version']}")
            for row in stored["runs"]:
                case, solver, machine = row.pop("case"), row.pop("solver"), row.pop("machine")
                run = Failure(**row) if "reason" in row else Measurement(**row)
                results.record(case, solver, run, machine)
        except (KeyError, TypeError, ValueError) as error:
            expected = f"race results of format version {FORMAT_VERSION}"
            raise ValueError(f"{path} does not hold {expected} ({error})") from error
        return results

    def save(self, path: Path) -> None:
        rows = [
            {"case": case, "solver": solver, **asdict(run), "machine": self.machines[case][solver]}
            for case, runs in self.runs.items()
            for solver, run in runs.items()
        ]
        path.parent.mkdir(parents=True, exist_ok=True)
        # Written whole and then renamed, so that an interrupted race keeps its earlier runs.
        draft = path.with_suffix(".partial")
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION, "runs": rows}, indent=1))
        draft.replace(path)

    def record(self, case: str, solver: str, run: Measurement | Failure, machine: str) -> None:
        self.runs.setdefault(case, {})[solver] = run
        self.machines.setdefault(case, {})[solver] = machine

    def cases(self) -> list[str]:
        return [case for case in CASES if case in self.runs]

    def solvers(self, cases: Sequence[str]) -> list[str]:
        return [name for name in ENTRANTS if any(name in self.runs[case] for case in cases)]

    def solved(self, case: str, solver: str) -> Measurement | None:
        run = self.runs.get(case, {}).get(solver)
        return run if isinstance(run, Measurement) and run.solved else None

    def baseline(self, case: str) -> str | None:
        """The fastest Ipopt that solved the case."""
        runs = {name: self.solved(case, name) for name in ENTRANTS if ENTRANTS[name].baseline}
        return min(filter(runs.get, runs), key=lambda name: runs[name].seconds, default=None)

    def speedup(self, case: str, solver: str) -> float | None:
        """Return the ratio of the medians, if both solved the case to the same objective."""
        ours, theirs = self.solved(case, solver), self.solved(case, self.baseline(case) or "")
        if ours and theirs and same_objective(ours, theirs):
            return theirs.seconds / ours.seconds
        return None


def typical(rounds: Sequence[Measurement | Failure]) -> Measurement | Failure:
    """The median of each time over several processes. One failure fails them all."""
    runs = [run for run in rounds if isinstance(run, Measurement) and run.solved]
    if len(runs) < len(rounds):
        return next(run for run in rounds if run not in runs)
    return replace(
        max(runs, key=lambda run: run.peak_megabytes),
        seconds=median(run.seconds for run in runs),
        samples=sum(run.samples for run in runs),
        set_up_seconds=median(run.set_up_seconds for run in runs),
    )


def same_objective(one: Measurement, other: Measurement) -> bool:
    # A barrier method stops with a gap of up to its tolerance for each active bound.
    allowance = 1e-6 * max(1.0, abs(other.objective)) + TOLERANCE * other.variables
    return abs(one.objective - other.objective) <= allowance
