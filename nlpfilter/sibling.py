"""How a method other than the barrier method enters `solve` and `compile`.

A problem's source names it in an attribute `sibling`. Of that source, the rest of the package then
needs only the shapes, `x0`, `data`, `traits`, `limits`, `tune`, `derivatives` and `find_fault`.
A source with several objectives has their shape in `costs`, and its answers have a vector as f.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from nlpfilter.engine import Flag, Scalar
from nlpfilter.journal.record import Record
from nlpfilter.options import Options
from nlpfilter.result import Proofs, Result
from nlpfilter.task import Task

Observer = Callable[[Any, Scalar, Flag, Callable[[], Record]], tuple[Any, Scalar]]
"""Takes its log, any number of the iteration, whether that is new, and a way to its record.

It gives the log, and `RUNNING` or the status to stop with.
"""


class Ending(NamedTuple):
    status: Scalar
    best: Any
    """An `Answer`. The barrier method has None if Ctrl-C came before the first iterate."""
    iterations: Scalar
    evaluations: Scalar
    engine: str
    proofs: Proofs | None = None


class Sibling(Protocol):
    """One method, for one problem."""

    def run(self, options: Options, task: Task, desk: Callable[[Record], bool]) -> Ending:
        """With actual numbers. The desk gets each record, and returns True to stop."""

    def trace(
        self, options: Options, task: Task, observe: Observer, log: Any
    ) -> tuple[Ending, Any]:
        """The same on the traced engine. It also returns the log."""

    @property
    def obstacle(self) -> str | None:
        """Why that trace must not become native code."""

    def key(self, *more: Any) -> Any:
        """Names that trace in the cache on disk, or is None."""

    def sensitivity(self, options: Options) -> Any:
        """Something with the `tangent` of `compiled.sensitivity.Sensitivity`."""

    def explain(self, result: Result, options: Options) -> str | None:
        """The result's message, or None for the usual one."""
