"""nlpfilter's entries in the race."""

import importlib
from typing import Any

import jax
from timing import finished

import nlpfilter as nf
from nlpfilter import problems

from .cases import Case
from .entrants import TOLERANCE, Outcome


class Solve:
    suffix = ""

    def __init__(self, case: Case) -> None:
        self.case = case
        # Start JAX's backend and import the sparse libraries and LLVM, as the peers load theirs.
        nf.solve(lambda x: x @ x, [1.0, 2.0], lower=0.5, linear_solver="sparse")
        importlib.import_module("nlpfilter.native.program")

    def set_up(self) -> None:
        self.problem = problems.load(self.case.model + self.suffix, **self.case.sizes)
        self.variables = sum(jax.numpy.size(leaf) for leaf in jax.tree.leaves(self.problem.x0))

    def solve(self) -> Any:
        return nf.solve(self.problem, tol=TOLERANCE)

    def outcome(self, result: Any) -> Outcome:
        status = nf.Status(int(result.status))
        return Outcome(bool(result.success), status.name, float(result.fun), int(result.nit))


class Compiled(Solve):
    def set_up(self) -> None:
        super().set_up()
        self.solver = nf.compile(self.problem, tol=TOLERANCE)

    def solve(self) -> Any:
        return finished(self.solver())


class Staged(Compiled):
    suffix = "_staged"

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        importlib.import_module("nlpfilter.stages.problem")  # nlpfilter loads it on first use
