"""A journalist that keeps the input and output of each evaluation of the model."""

from collections import Counter, deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.jaxpr.lazy import jax
from nlpfilter.journal.history import Header
from nlpfilter.journal.record import Record


class Evaluation(NamedTuple):
    """One call of the model, in the user's units and with flat vectors.

    | kind      | inputs                   | outputs              |
    | values    | (x,)                     | (f, c)               |
    | gradients | (x,)                     | (gradient, Jacobian) |
    | hessian   | (x, weight, multipliers) | (Hessian,)           |
    """

    kind: str
    inputs: tuple[Any, ...]
    outputs: tuple[Any, ...]
    iteration: int
    """The iteration that was being worked on."""

    @property
    def x(self) -> np.ndarray:
        return self.inputs[0]


class Evaluations(Sequence[Evaluation]):
    """The evaluations of every solve that it was given to: all of them, or the `last` few."""

    def __init__(self, last: int | None = None) -> None:
        self.counts: Counter[str] = Counter()
        """Evaluations of each kind, including those no longer kept."""
        self._kept: deque[Evaluation] = deque(maxlen=last)
        self._iteration = 0

    def start(self, header: Header) -> None:
        self._iteration = 0

    def __call__(self, record: Record) -> None:
        self._iteration = record.iteration + 1

    def evaluation(self, kind: str, inputs: tuple[Any, ...], outputs: tuple[Any, ...]) -> None:
        # Copies, because a callback may return the same buffer each time.
        inputs, outputs = jax.tree.map(np.array, (inputs, outputs))
        self._kept.append(Evaluation(kind, inputs, outputs, self._iteration))
        self.counts[kind] += 1

    def __len__(self) -> int:
        return len(self._kept)

    def __getitem__(self, index: Any) -> Any:
        return list(self._kept)[index] if isinstance(index, slice) else self._kept[index]

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {kind}" for kind, count in self.counts.items())
        return f"<Evaluations: {counts or 'none yet'}>"
