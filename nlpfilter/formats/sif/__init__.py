"""What the two sources of the CUTEst collection share: names, parameters and limits."""

import difflib
import math
from collections.abc import Iterable, Mapping
from importlib import resources
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from nlpfilter.model.limits import NO_LIMIT

LISTED_SETS = ("cutest-small", "cutest-large")


def listed_set(name: str) -> list[str]:
    """The members of one of `LISTED_SETS`, each with its SIF parameters."""
    lines = resources.files(__name__).joinpath(f"{name}.txt").read_text("ascii").splitlines()
    return [member for line in lines for member in line.partition("#")[0].split()]


def match_name(name: str, known: Iterable[str], collection: str) -> str:
    """Return the collection's spelling of `name`, whatever its case."""
    spellings = {each.upper(): each for each in known}
    if name.upper() in spellings:
        return spellings[name.upper()]
    close = difflib.get_close_matches(name.upper(), spellings, n=3)
    hint = f"; did you mean {' or '.join(spellings[each] for each in close)}?" if close else ""
    raise ValueError(f"{collection} has no problem {name!r}{hint}")


def checked_parameters(
    name: str, given: Mapping[str, float], declared: Mapping[str, type]
) -> dict[str, float]:
    """Convert each SIF parameter to its declared type, int or float."""
    checked: dict[str, float] = {}
    for key, value in given.items():
        if key not in declared:
            known = f"it has {', '.join(declared)}" if declared else "it has none"
            raise ValueError(f"{name} has no SIF parameter {key!r}; {known}")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"SIF parameter {key} of {name} must be a number, not {value!r}")
        if declared[key] is int and value != int(value):
            raise ValueError(f"SIF parameter {key} of {name} must be an integer, not {value!r}")
        checked[key] = declared[key](value)
    return checked


def limits(values: ArrayLike) -> np.ndarray:
    """Return a flat copy in which SIF's stand-in for infinity is infinity."""
    flat = np.asarray(values, dtype=float).ravel()
    return np.where(np.abs(flat) >= NO_LIMIT, np.copysign(np.inf, flat), flat)
