"""Rewritten functions, compared with the user's own at one point.

A rewrite reads JAX's internals, and a new JAX can make it wrong without any error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlpfilter.caching import store
from nlpfilter.derivatives.parts import Anatomy, Parts
from nlpfilter.jaxpr.compiler import HASTY, run_once
from nlpfilter.jaxpr.equations import primitives
from nlpfilter.jaxpr.program import Program, template_constants
from nlpfilter.jaxpr.reference import interpret
from nlpfilter.native.routine import Routine

_RELATIVE, _OF_LARGEST = 1e-5, 1e-10
"""A wrong rewrite is far off. These leave room for single precision, and for cancellation."""


@dataclass
class Sample:
    """The user's functions at one point."""

    program: Program
    x: np.ndarray
    data: tuple[np.ndarray, ...]

    @cached_property
    def values(self) -> np.ndarray:
        return _flat(self.program.on_host(self.x, *self.data))

    def flaw(self, culprit: str, evaluate: Callable[[], Sequence[Any]]) -> str | None:
        """Why `evaluate`, which should give the same values, cannot be trusted.

        A check that has passed is not made again in later processes.
        """
        try:
            key = self.program.key_by_identity("checked", culprit)
            if key and store.read(key):
                return None
            found, finite = _flat(evaluate()), np.isfinite(self.values)
            expected = self.values[finite]
            rounding = _OF_LARGEST * np.abs(expected).max(initial=1)
            if not np.allclose(found[finite], expected, _RELATIVE, rounding):
                return f"a wrong value from {culprit}"
        except Exception as error:
            return f"an error in {culprit} ({error!r})"
        if key:
            store.write(key, True)
        return None


def rewriting_flaw(program: Program, sample: Sample) -> str | None:
    """Checks the program, its template, its parts, and the work taken out of its loops."""

    def by_parts() -> Sequence[Any]:
        anatomy, constants = Anatomy(program.template), (program.numbers, *program.arrays)
        if "scan" in primitives(anatomy.jaxpr):
            return run_once(hoisted, constants, sample.data, sample.x)
        given = [*program.arrays, *program.numbers]
        parts = anatomy.objective(), anatomy.rows(anatomy.pieces)
        return [
            result for part in parts for result in interpret(part, given, sample.x, *sample.data)
        ]

    def hoisted(constants: Any, data: Any, x: Any) -> Sequence[Any]:
        parts = Parts(Anatomy(program.template), template_constants(constants), data)
        return parts.objective(x), parts.rows(parts.anatomy.pieces)(x)

    return sample.flaw("a rewrite of the model", by_parts)


def native_flaw(parts: Parts, sample: Sample) -> str | None:
    def by_native_code() -> Sequence[Any]:
        values = lambda x, data: parts._replace(data=data).values(x)
        return Routine(values, sample.x, sample.data, flags=HASTY)(sample.x, sample.data)

    return sample.flaw("native code", by_native_code)


def _flat(arrays: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(array) for array in arrays])
