"""A problem as one rank holds it, and the machine code for its solves."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

from nlpfilter.model.standard import Traits
from nlpfilter.stages import runs
from nlpfilter.stages.distributed.messages import LinkedShare
from nlpfilter.stages.distributed.team import Team
from nlpfilter.stages.problem import StageProblem
from nlpfilter.stages.recipe import spans_of
from nlpfilter.stages.runs import Runs
from nlpfilter.stages.share import Share


class Part:
    """All ranks make theirs together."""

    def __init__(self, problem: StageProblem, team: Team) -> None:
        self.alone = alone = Share(problem.tree, *runs.split(problem.tree, team.rank, team.size))
        self.source = source = problem._on(problem._recipe, alone)._source
        self.variables, self.rows = spans_of(problem._recipe, source.layout)
        self.obstacle = source.obstacle
        self.forest = forest = LinkedShare(alone, team)
        forest.noise = cache(partial(runs.noise, self.variables + self.rows, alone.runs))
        whole = Runs.whole(problem.tree.nodes)
        self.n, self.m = (runs.length(spans, whole) for spans in (self.variables, self.rows))
        source.layout = replace(source.layout, forest=forest, all_rows=self.m)

        # What decides a branch must be the same everywhere.
        traits, obstacles = zip(
            *team.everyones_objects((source.traits, self.obstacle)), strict=True
        )
        anywhere = Traits(*map(any, zip(*traits, strict=True)))
        source.traits = anywhere._replace(quadratic=all(each.quadratic for each in traits))
        self.obstacle = next(filter(None, obstacles), None)

        self.programs: dict[Any, Any] = {}
        self.observe: Any = None
        """What the programs report to, during a solve."""

    @classmethod
    def of(cls, problem: StageProblem, team: Team) -> "Part":
        key = team.rank, team.size
        if not all(team.everyones_objects(key in problem._shares)):
            problem._shares[key] = cls(problem, team)
        problem._shares[key].forest.team = team
        return problem._shares[key]
