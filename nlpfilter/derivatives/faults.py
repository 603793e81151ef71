"""Which function and which variables gave a NaN or an infinity."""

from typing import Any, NamedTuple

import numpy as np

from nlpfilter.derivatives.interface import Fault
from nlpfilter.derivatives.modes import Modes, pushforward
from nlpfilter.derivatives.parts import Function, Parts, Piece
from nlpfilter.derivatives.sparsity.errors import TooDense, Undetectable
from nlpfilter.jaxpr.compiler import run_once

_ORDERS = ("value", "first derivative", "second derivative")
_MOST_PATTERN_BYTES = 2**28


class FaultFinder(NamedTuple):
    """Forward mode keeps rows apart and reverse mode variables, so together they place a fault."""

    parts: Parts
    modes: Modes
    x: np.ndarray

    def find(self, free: np.ndarray, exact: bool) -> Fault | None:
        """The lowest order that is not finite. Only the `free` variables need derivatives."""
        pieces = self.parts.anatomy.pieces
        for order in range(3 if exact else 2):
            if fault := self._in_part(None, order, free):
                return fault
            if pieces and self._flaws(self.parts.rows(pieces), order, free).any():
                return next(filter(None, (self._in_part(p, order, free) for p in pieces)), None)
        return None

    def _in_part(self, piece: Piece | None, order: int, free: np.ndarray) -> Fault | None:
        """None stands for the objective."""
        parts = self.parts
        function = parts.rows([piece]) if piece else lambda x: parts.objective(x)[None]
        flaws = self._flaws(function, order, free)
        if not flaws.any():
            return None
        row = int((self._rows_behind(function, order, flaws) if order else flaws).argmax())
        involved = self._read_by(lambda x: function(x)[row])
        suspects = flaws if order else self._at_origin(piece, involved)
        blamed = next((s for s in (suspects & involved, involved) if s.any()), suspects)
        variables = tuple(np.flatnonzero(blamed).tolist())
        return Fault(_ORDERS[order], piece.start + row if piece else None, variables)

    def _flaws(self, function: Function, order: int, free: np.ndarray) -> np.ndarray:
        """The rows whose value is bad, or the variables whose derivative is."""
        total = lambda x: function(x).sum()
        if order == 0:
            return self._not_finite(function)
        if order == 1:
            return free & self._not_finite(self.modes.gradient(total))
        return free & self._not_finite(lambda x: self.modes.hessian_product(total, x)(1.0 * free))

    def _rows_behind(self, function: Function, order: int, variables: np.ndarray) -> np.ndarray:
        def slope(function: Function) -> Function:
            return lambda x: pushforward(function, x)(np.ones(x.size))

        if self.modes.forward:
            rows = self._not_finite(slope(function) if order == 1 else slope(slope(function)))
            if rows.any():
                return rows
        # Reverse mode alone fails, as it does on the branch that a `where` does not take.
        pattern = self._pattern(function)
        return np.ones(1, bool) if pattern is None else pattern @ variables

    def _at_origin(self, piece: Piece | None, involved: np.ndarray) -> np.ndarray:
        """The variables of the operation that first went wrong, such as one term of a long sum."""
        anatomy = self.parts.anatomy
        jaxpr = anatomy.rows([piece]) if piece else anatomy.objective()
        steps = lambda x: self.parts.steps(jaxpr, x)
        for index, step in enumerate(run_once(steps, self.x)):
            if len(places := np.flatnonzero(~np.isfinite(np.asarray(step)))):
                read = self._read_by(lambda x, i=index, at=places: steps(x)[i].ravel()[at])
                if (read & involved).any():
                    return read
        return involved

    def _not_finite(self, function: Function) -> np.ndarray:
        return ~np.isfinite(np.asarray(run_once(function, self.x)))

    def _read_by(self, function: Any) -> np.ndarray:
        read = np.zeros(self.x.size, bool)
        if (pattern := self._pattern(lambda x: function(x).sum())) is not None:
            read[pattern.indices] = True
        return read

    def _pattern(self, function: Function) -> Any:
        from nlpfilter.derivatives.sparsity.detection import dependences

        try:
            return dependences(function, self.x.size, (), _MOST_PATTERN_BYTES)
        except (TooDense, Undetectable):
            return None
