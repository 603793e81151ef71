"""A result that stays on its ranks: gathering it, saving it, and starting from one."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.journal.history import VECTORS, History
from nlpfilter.journal.record import Phase, Record
from nlpfilter.method.state import Answer
from nlpfilter.model.standard import Guess
from nlpfilter.model.trees import flat
from nlpfilter.options import Options
from nlpfilter.result import Origin, Result, make_result
from nlpfilter.stages import runs
from nlpfilter.stages.distributed import folder as folders
from nlpfilter.stages.distributed.folder import Saved
from nlpfilter.stages.distributed.part import Part
from nlpfilter.stages.distributed.team import Team, Traffic
from nlpfilter.stages.problem import StageProblem
from nlpfilter.stages.recipe import spans_of
from nlpfilter.stages.runs import Runs
from nlpfilter.status import Status


class ResultShare:
    """`Result.share`: where a rank's arrays belong."""

    def __init__(self, part: Part, comm: Any) -> None:
        self._part, self._comm, self.source = part, comm, part.source
        self.rank, self.ranks = comm.rank, comm.size
        self.traffic = Traffic()

    @property
    def nodes(self) -> np.ndarray:
        """The numbers of the nodes that it has rows for, in the order of those rows."""
        return self._part.forest.numbers

    def __repr__(self) -> str:
        own, whole = self._part.forest.nodes, self._part.forest.tree.nodes
        return f"rank {self.rank} of {self.ranks}, with {own:,} of {whole:,} nodes"

    def gather(self, result: Result, root: int | None) -> Result | None:
        part, own = self._part, list[Any](_saved(result))
        with Team(self._comm) as team:
            if root is not None and root not in range(team.size):
                raise ValueError(f"root must be a rank from 0 to {team.size - 1}, but is {root!r}")
            takers = range(team.size) if root is None else [root]
            sizes = (part.n, part.n, part.m, part.m) if team.rank in takers else ()
            whole, everything = [*map(np.empty, sizes)], Runs.whole(part.forest.tree.nodes)
            for rank, theirs in enumerate(team.everyones_objects(part.forest.runs)):
                for at, spans in enumerate(_spans(part)):
                    vector = (
                        own[at]
                        if rank == team.rank
                        else np.empty(runs.length(spans, theirs) * bool(whole))
                    )
                    if rank == team.rank:
                        team.exchange({taker: vector for taker in takers if taker != rank}, {})
                    else:
                        team.exchange({}, {rank: vector})
                    if whole:
                        runs.copy(spans, theirs, vector, everything, whole[at])
        if not whole:
            return None
        records = [record._replace(**dict.fromkeys(VECTORS)) for record in result.history]
        origin = Origin(result.problem, result._origin.options, result.engine)
        history = History(origin.header(origin.source.limits(EAGER, result._data())), records)
        history.status = result.status
        return _result(origin, Saved._make([*whole, own[-1]]), result._data(), history)

    def save(self, result: Result, folder: Any) -> None:
        with Team(self._comm) as team:
            self.write(result, folder, team)

    def write(self, result: Result, folder: Any, team: Team) -> None:
        _write(folder, team, self._part, _saved(result))


class Checkpoints:
    """A journalist that saves a solve with `comm` in `folder`, every so many seconds.

    To resume, on any number of ranks, pass the folder as `warm_start`.
    """

    def __init__(self, folder: str | os.PathLike[str], seconds: float = 600.0) -> None:
        if not seconds >= 0:
            raise ValueError(f"seconds must not be negative, but is {seconds!r}")
        self.folder, self.seconds = Path(folder).expanduser(), seconds
        self._latest = 0.0

    def __call__(self, record: Record) -> None:
        raise TypeError("Checkpoints needs a solve with comm; MPI.COMM_SELF serves for one process")

    def prepare(self) -> None:
        """A folder that cannot be written should not show only after hours of work."""
        self.folder.mkdir(parents=True, exist_ok=True)
        if not os.access(self.folder, os.W_OK):
            raise PermissionError(f"no checkpoint can be written to {self.folder}")

    def begin(self) -> None:
        self._latest = time.monotonic()

    def is_due(self, record: Record) -> bool:
        """A restoration phase's multipliers are for another problem."""
        return record.phase == Phase.MAIN and time.monotonic() - self._latest >= self.seconds

    def write(self, team: Team, part: Part, record: Record, weight: float) -> None:
        facts = {
            "status": int(Status.STOPPED),
            "nit": int(record.iteration),
            "nfev": 0,
            "mu": float(record.mu),
        }
        facts |= {
            "fun": float(record.objective),
            "violation": float(record.violation),
            "weight": weight,
        }
        unknown = np.full(len(record.multipliers), np.nan)
        _write(
            self.folder,
            team,
            part,
            Saved(record.x, record.bound_multipliers, unknown, record.multipliers, facts),
        )
        self.begin()


def load(folder: str | os.PathLike[str], problem: StageProblem) -> Result:
    """The whole of a saved result or a checkpoint, in one process and without MPI."""
    if not isinstance(problem, StageProblem):
        raise TypeError(
            f"load needs the StageProblem that was solved, but got a {type(problem).__name__}"
        )
    source = problem._source
    saved = _read(folder, *spans_of(problem._recipe, source.layout), Runs.whole(problem.tree.nodes))
    return _result(Origin(problem, Options(reformulate=False)), saved, source.data, None)


def guess_from(warm_start: Any, part: Part) -> Guess:
    """From a folder, or from the result for the whole tree."""
    own = part.forest.runs
    if isinstance(warm_start, Result):
        whole, everything = _saved(warm_start), Runs.whole(part.forest.tree.nodes)
        if (sizes := (whole.x.size, whole.y.size)) != (part.n, part.m):
            raise ValueError(
                f"warm_start has {sizes[0]} variables and {sizes[1]} rows, but this problem has "
                f"{part.n} and {part.m}; a result from other ranks must be gathered first"
            )
        saved = Saved._make(
            [*(np.empty(runs.length(spans, own)) for spans in _spans(part)), whole.facts]
        )
        for spans, source, target in zip(_spans(part), whole[:4], saved[:4], strict=True):
            runs.copy(spans, everything, source, own, target)
    else:
        saved = _read(warm_start, part.variables, part.rows, own)
    mu, weight = (np.float64(saved.facts[name]) for name in ("mu", "weight"))
    return Guess(saved.x, saved.y, saved.z, mu, weight, np.True_)


def _spans(part: Part) -> list[Any]:
    return [part.variables, part.variables, part.rows, part.rows]


def _read(folder: Any, variables: Any, rows: Any, own: Runs) -> Saved:
    saved = folders.read(folder, variables, rows, own)
    for name in "status", "nit", "nfev", "fun", "violation", "mu", "weight":
        if not isinstance(saved.facts.get(name), int | float):
            raise ValueError(f"the save in {folder} is damaged: it has no number for {name!r}")
    return saved


def _write(folder: Any, team: Team, part: Part, saved: Saved) -> None:
    folders.write(folder, team, part.variables, part.rows, part.forest.runs, saved)


def _saved(result: Result) -> Saved:
    facts: dict[str, Any] = {name: int(getattr(result, name)) for name in ("status", "nit", "nfev")}
    facts |= {name: float(getattr(result, name)) for name in ("fun", "violation", "mu")}
    facts |= {"weight": float(result._objective_weight), "message": vars(result).get("message")}
    vectors = result.x, result.bound_multipliers, result.constraint_values, result.multipliers
    return Saved._make([*map(flat, vectors), facts])


def _result(origin: Origin, saved: Saved, data: Any, history: Any) -> Result:
    x, z, c, y, facts = saved
    f, mu, weight, violation = (np.float64(facts[n]) for n in ("fun", "mu", "weight", "violation"))
    answer = Answer(x, f, c, y, z, mu, weight, violation, None, None)
    result = make_result(
        origin, answer, (Status(facts["status"]), facts["nit"], facts["nfev"]), data, None, history
    )
    if facts.get("message"):
        vars(result)["message"] = facts["message"]
    return result
