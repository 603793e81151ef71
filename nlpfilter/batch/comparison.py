"""The figures by which solvers are compared."""

import statistics
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from nlpfilter.batch.rows import Row

Key = TypeVar("Key", bound=Hashable)

SAME_MINIMUM = 1e-4
"""Objectives within this share of max(1, their size) count as the same minimum."""


class Comparison(NamedTuple):
    """One solver against another, on the problems that both ran. Lists hold problem names."""

    both: list[str]
    """Verified by both. The ratios and the minima are taken over these."""
    gained: list[str]
    lost: list[str]
    lower: list[str]
    higher: list[str]
    iteration_ratio: float | None
    """The geometric mean of the ratios of (iterations + 1)."""
    time_ratio: float | None


def compare(rows: Iterable[Row], rivals: Iterable[Row]) -> Comparison:
    """Compare one solver's rows with another's."""
    theirs = {row.problem: row for row in rivals}
    pairs = [(row, theirs[row.problem]) for row in rows if row.problem in theirs]
    both = [(row, rival) for row, rival in pairs if row.verified and rival.verified]
    return Comparison(
        both=[row.problem for row, _ in both],
        gained=[row.problem for row, rival in pairs if row.verified and not rival.verified],
        lost=[row.problem for row, rival in pairs if rival.verified and not row.verified],
        lower=[row.problem for row, rival in both if _is_lower(row.objective, rival.objective)],
        higher=[row.problem for row, rival in both if _is_lower(rival.objective, row.objective)],
        iteration_ratio=_mean(
            [
                (row.iterations + 1) / (rival.iterations + 1)
                for row, rival in both
                if row.iterations is not None and rival.iterations is not None
            ]
        ),
        time_ratio=_mean([row.time / rival.time for row, rival in both if row.time and rival.time]),
    )


def is_false_success(row: Row) -> bool:
    """ACCEPTABLE promises less than the check asks, so only SOLVED can be false."""
    return row.status == "SOLVED" and not row.verified


def grouped(rows: Iterable[Row], key: Callable[[Row], Key]) -> dict[Key, list[Row]]:
    """Group rows, in order of first appearance."""
    groups: dict[Key, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _is_lower(value: float | None, other: float | None) -> bool:
    if value is None or other is None:
        return False
    return other - value > SAME_MINIMUM * max(1, abs(value), abs(other))


def _mean(ratios: Sequence[float]) -> float | None:
    return statistics.geometric_mean(ratios) if ratios else None
