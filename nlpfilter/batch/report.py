"""A batch's rows as text and as CSV."""

import csv
import re
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any, TextIO

from nlpfilter.batch.comparison import compare, grouped, is_false_success
from nlpfilter.batch.rows import Row
from nlpfilter.batch.solvers import OURS

OBJECTIVE_CLASSES = {
    "N": "none",
    "C": "constant",
    "L": "linear",
    "Q": "quadratic",
    "S": "sum of squares",
    "O": "other",
}
CONSTRAINT_CLASSES = {
    "U": "none",
    "X": "fixed variables",
    "B": "bounds",
    "N": "network",
    "L": "linear",
    "Q": "quadratic",
    "O": "other",
}
_PHASES = ("inequality", "equality", "least_squares", "restoration")

BySolver = Mapping[str, Sequence[Row]]


def report(rows: Iterable[Row], *, table: bool = True) -> str:
    """Describe a batch: each row if `table`, the counts, and last the summary."""
    ordered = _ordered(rows)
    if not ordered:
        return "No rows."
    groups = grouped(ordered, lambda row: row.solver)
    solvers = {name: groups[name] for name in sorted(groups, key=_solver_order)}
    sections = [
        _rows_table(ordered, several=len(solvers) > 1) if table else "",
        _by_class(solvers, "objective", 0, OBJECTIVE_CLASSES),
        _by_class(solvers, "constraints", 1, CONSTRAINT_CLASSES),
        _by_restoration(solvers),
        _certificates(solvers),
        _failures(solvers),
        _comparisons(solvers),
        _summary(solvers),
    ]
    return "\n\n".join(filter(None, sections))


def write_csv(rows: Iterable[Row], stream: TextIO) -> None:
    """Write one line for each row, with a column for each restoration phase."""
    columns = [each.name for each in fields(Row) if each.name != "restoration"]
    columns[-2:-2] = [f"{phase}_iterations" for phase in _PHASES]
    writer = csv.DictWriter(stream, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for row in _ordered(rows):
        phases = {f"{phase}_iterations": row.restoration.get(phase, 0) for phase in _PHASES}
        writer.writerow(asdict(row) | phases | {"verified": int(row.verified)})


def format_table(headings: Sequence[str], lines: Iterable[Sequence[Any]], left: int = 1) -> str:
    """Align the first `left` columns to the left, and the rest to the right. None is a dash."""
    cells = [["-" if cell is None else str(cell) for cell in line] for line in [headings, *lines]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    pad = lambda index, cell: (cell.ljust if index < left else cell.rjust)(widths[index])
    return "\n".join("  ".join(map(pad, range(len(line)), line)).rstrip() for line in cells)


def number(value: float | None, style: str) -> str | None:
    return None if value is None else format(value, style)


def _solver_order(name: str) -> tuple[bool, str]:
    return name != OURS, name


def _ordered(rows: Iterable[Row]) -> list[Row]:
    """By name, with HS9 before HS10."""
    padded = lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)
    return sorted(rows, key=lambda row: (padded(row.problem), _solver_order(row.solver)))


def _rows_table(rows: Sequence[Row], several: bool) -> str:
    def line(row: Row) -> list[Any]:
        errors = [row.violation, row.stationarity, row.complementarity]
        known = [error for error in errors if error is not None]
        return [
            *([row.problem, row.solver] if several else [row.problem]),
            *(
                row.status,
                "yes" if row.verified else "proof" if row.certified else "no",
                row.n,
                row.m,
            ),
            number(row.objective, ".8g"),
            number(max(known) if len(known) == len(errors) else None, ".0e"),
            *(row.iterations, row.evaluations, number(row.time, ".3g")),
        ]

    names = ["problem", "solver"] if several else ["problem"]
    figures = ["n", "m", "objective", "error", "iterations", "evaluations", "seconds"]
    return format_table([*names, "status", "verified", *figures], map(line, rows), len(names) + 2)


def _counts(
    solvers: BySolver, title: str, labels: Iterable[str], has: Callable[[Row, str], bool]
) -> str:
    def share(rows: Sequence[Row], label: str) -> str | None:
        chosen = [row for row in rows if has(row, label)]
        return f"{sum(row.verified for row in chosen)} / {len(chosen)}" if chosen else None

    lines = [[label, *(share(rows, label) for rows in solvers.values())] for label in labels]
    lines = [line for line in lines if any(line[1:])]
    return format_table([f"verified, by {title}", *solvers], lines) if lines else ""


def _by_class(solvers: BySolver, title: str, position: int, letters: Mapping[str, str]) -> str:
    kind = lambda row: letters.get(row.classification[position : position + 1], "unclassified")
    labels = [*letters.values(), "unclassified"]
    return _counts(solvers, title, labels, lambda row, label: kind(row) == label)


def _by_restoration(solvers: BySolver) -> str:
    if not any(row.restoration for rows in solvers.values() for row in rows):
        return ""
    used = lambda row, phase: phase in (row.restoration or ["none"])
    return _counts(solvers, "restoration phase", ["none", *_PHASES], used)


def _certificates(solvers: BySolver) -> str:
    lines = [
        [solver, *(sum(row.certified is holds for row in rows) for holds in (True, False))]
        for solver, rows in solvers.items()
    ]
    has_any = any(any(line[1:]) for line in lines)
    return format_table(["certificates", "hold", "fail the check"], lines) if has_any else ""


def _failures(solvers: BySolver) -> str:
    lines = []
    for solver, rows in solvers.items():
        failed = grouped(
            (row for row in rows if not (row.verified or row.certified)), lambda row: row.status
        )
        lines += [f"not verified, {solver}"] if failed else []
        for status, group in sorted(failed.items()):
            text = f"  {status} ({len(group)}): {' '.join(row.problem for row in group)}"
            lines += textwrap.wrap(text, 100, subsequent_indent="    ", break_on_hyphens=False)
            if status in ("ERROR", "CRASHED"):
                causes = Counter(row.message.partition("\n")[0] for row in group)
                lines += [f"    {count} x {cause}" for cause, count in causes.most_common(3)]
    return "\n".join(lines)


def _comparisons(solvers: BySolver) -> str:
    first, *rivals = solvers
    lines = []
    for rival in rivals:
        found = compare(solvers[first], solvers[rival])
        counts = map(len, (found.both, found.gained, found.lost, found.lower, found.higher))
        ratios = number(found.iteration_ratio, ".3f"), number(found.time_ratio, ".3g")
        lines.append([rival, *counts, *ratios])
    headings = ["both verify", "gained", "lost", "lower f", "higher f", "iterations", "time"]
    return format_table([f"{first} against", *headings], lines) if lines else ""


def _summary(solvers: BySolver) -> str:
    headings = ["problems", "verified", "SOLVED", "ACCEPTABLE", "false successes"]
    lines = [
        [
            *(solver, len(rows), sum(row.verified for row in rows)),
            *(sum(row.status == status for row in rows) for status in ("SOLVED", "ACCEPTABLE")),
            sum(map(is_false_success, rows)),
            sum(row.iterations or 0 for row in rows if row.verified),
            f"{sum(row.time or 0 for row in rows):.3g}",
        ]
        for solver, rows in solvers.items()
    ]
    return format_table(["solver", *headings, "iterations", "seconds"], lines)
