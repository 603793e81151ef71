"""What the conic method asks of each way to state a problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.conic.layout import Layout
from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.engine import Array, Engine, Scalar
from nlpfilter.method.state import Answer
from nlpfilter.model.standard import Guess
from nlpfilter.options import Options


class Form:
    """Translates between the user's rows and the method's. `data` is the leaves of the params."""

    source: Any
    data: tuple[np.ndarray, ...]
    """Those that were checked."""
    layout: Layout
    aligns = False
    """Whether the user's multipliers are right only if s and z lie on opposite rays."""
    obstacle: str | None = None

    def numbers(self, engine: Engine, data: tuple[Array, ...]) -> Data:
        raise NotImplementedError

    def unknowns(self, algebra: Algebra, numbers: Data, guess: Guess) -> Array:
        """The method's unknowns for the user's x and multipliers."""
        raise NotImplementedError

    def multipliers(self, xp: Any, of_rows: Array) -> tuple[Array, Array]:
        """Those of the user's rows and bounds, for the method's."""
        raise NotImplementedError

    def row_values(self, engine: Engine, data: Any, x: Array, values: Array) -> Array:
        """Those of the user's rows, given those of the method's."""
        raise NotImplementedError

    def settled(
        self, engine: Engine, options: Options, data: Any, status: Scalar, answer: Answer
    ) -> tuple[Scalar, Answer]:
        """The outcome, after any check with the user's own functions."""
        return status, answer

    def infeasibility_proof(self, y: Array, z: Array) -> Any:
        """The certificate that these multipliers of rows and bounds make."""
        raise NotImplementedError

    def carriers(self, certificate: Any) -> tuple[Callable[[int], str], np.ndarray]:
        """The name of each constraint, and its weight in that certificate."""
        raise NotImplementedError

    def require_derivatives(self) -> None:
        """Refuse if `numbers` does not follow all the params."""

    def constants(self) -> tuple[Any, ...] | None:
        """What a trace depends on besides the layout, or None if nothing can name that."""
        return None
