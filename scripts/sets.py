"""Run a set of problems beside Ipopt through cyipopt, and write its tables in docs/results.md.

Rows are saved as they come, and the same command goes on from them. Each solve has one core.
The page is written only when the whole set has run with its own time limit.
"""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import pages
from timing import digits, duration

from nlpfilter.batch import Row, bench, compare, load_rows, select
from nlpfilter.batch.comparison import grouped, is_false_success
from nlpfilter.batch.selection import short_name
from nlpfilter.batch.solvers import OURS
from nlpfilter.batch.worker import THREAD_VARIABLES

ROOT = Path(__file__).resolve().parents[1]
SHIFT_SECONDS = 0.01
SLOWEST_SHOWN = 8
LABELS = {"ipopt": "Ipopt", "ipopt:adaptive": "Ipopt, adaptive", "pounce": "POUNCE"}


class Rules(NamedTuple):
    time_limit: float
    repeats: int = 0
    """With none, the first solve is timed."""
    compile_every: int = 0
    """Also measure compile(), which takes seconds, on every Nth problem."""


SETS = {
    "hs": Rules(10, repeats=15, compile_every=8),
    "cutest-small": Rules(10),
    "cutest-large": Rules(15),
}


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("set", choices=SETS)
    add("--against", default="ipopt", metavar="SOLVERS", help="as for nlpfilter bench")
    add("--names", metavar="LIST", help="only these names or patterns, with commas between")
    add("--time-limit", type=float, metavar="SECONDS", help="in place of the set's own")
    add("--jobs", type=int, help="solves at once (default: one for each core)")
    add("--fresh", action="store_true", help="drop the saved rows")
    add("--report-only", action="store_true", help="run nothing; report the saved rows")
    add("--folder", type=Path, default=ROOT / "build", help="for the rows (default: build)")
    return parser.parse_args(argv)


def shifted_mean(rows: Sequence[Row]) -> float:
    return geometric_mean(row.time + SHIFT_SECONDS for row in rows) - SHIFT_SECONDS


def timed_pairs(ours: Sequence[Row], theirs: Sequence[Row]) -> list[tuple[Row, Row]]:
    """A time counts only where both are verified, at the same minimum."""
    found, rivals = compare(ours, theirs), {row.problem: row for row in theirs}
    counted = set(found.both) - {*found.lower, *found.higher}
    return [(row, rivals[row.problem]) for row in ours if row.problem in counted]


def speed(pair: tuple[Row, Row]) -> float:
    return pair[1].time / pair[0].time


def counts(rows: Sequence[Row]) -> dict[str, object]:
    return {
        f"verified, of {len(rows):,}": sum(row.verified for row in rows),
        "reported solved, but not verified": sum(map(is_false_success, rows)),
        "out of time": sum(row.status in ("MAX_TIME", "TIMEOUT") for row in rows),
        "refused": sum(row.status == "REFUSED" for row in rows),
    }


def against(ours: Sequence[Row], theirs: Sequence[Row]) -> dict[str, object]:
    found, pairs = compare(ours, theirs), timed_pairs(ours, theirs)
    if not pairs:
        return {}
    own_mean, their_mean = map(shifted_mean, zip(*pairs, strict=True))
    level = [pair for pair in pairs if pair[0].iterations <= pair[1].iterations]
    slower = lambda among: f"{sum(speed(pair) < 1 for pair in among)} of {len(among)}"
    return {
        "nlpfilter's iterations over this solver's": f"{found.iteration_ratio:.3f}",
        "nlpfilter ends at a lower / higher minimum": f"{len(found.lower)} / {len(found.higher)}",
        "shifted mean time, nlpfilter / this solver": (
            f"{duration(own_mean)} / {duration(their_mean)}"
        ),
        "nlpfilter's speed, by those means": f"**{digits(their_mean / own_mean)}x**",
        "nlpfilter's speed, with no shift": f"{digits(geometric_mean(map(speed, pairs)))}x",
        "nlpfilter is slower on": slower(pairs),
        "the same, where it takes no more iterations": slower(level),
    }


def summary(solvers: dict[str, list[Row]]) -> str:
    columns = {
        LABELS.get(name, name): counts(rows)
        | ({} if name == OURS else against(solvers[OURS], rows))
        for name, rows in solvers.items()
    }
    labels = dict.fromkeys(label for column in columns.values() for label in column)
    rows = [[label, *(column.get(label, "") for column in columns.values())] for label in labels]
    return pages.table(["", *columns], rows)


def slowest(ours: Sequence[Row], theirs: Sequence[Row], peer: str) -> str:
    rows = [
        [
            short_name(own.problem),
            *(f"{duration(row.time)} ({row.iterations})" for row in (own, rival)),
            f"{digits(speed((own, rival)))}x",
        ]
        for own, rival in sorted(timed_pairs(ours, theirs), key=speed)[:SLOWEST_SHOWN]
    ]
    return pages.table(["lowest speeds", "nlpfilter (iterations)", peer, "speed"], rows)


def unverified(solvers: dict[str, list[Row]]) -> str:
    possible = {row.problem for rows in solvers.values() for row in rows if row.verified}
    failed = sorted(
        (row for row in solvers[OURS] if not row.verified),
        key=lambda row: (row.status, row.problem not in possible, row.problem),
    )
    shown = lambda name: f"**{short_name(name)}**" if name in possible else short_name(name)
    rows = [
        [f"`{status}`", ", ".join(shown(row.problem) for row in group)]
        for status, group in grouped(failed, lambda row: row.status).items()
    ]
    headings = ["not verified", "problems; a peer verifies those in bold"]
    return pages.table(headings, rows, align="---") if rows else ""


def resolves(ours: Sequence[Row], compiled: Sequence[Row], theirs: Sequence[Row], peer: str) -> str:
    def line(label: str, rows: Sequence[Row]) -> Iterator[list[object]]:
        if pairs := timed_pairs(rows, theirs):
            first = geometric_mean(rival.setup_time / own.setup_time for own, rival in pairs)
            again = geometric_mean(map(speed, pairs))
            yield [label, len(pairs), f"{digits(first)}x", f"{digits(again)}x"]

    headings = [f"speed over {peer}", "problems", "set-up and first solve", "later solves"]
    return pages.table(headings, [*line("`solve()`", ours), *line("`compile()`", compiled)])


def report(rows: Sequence[Row], compiled: Sequence[Row]) -> str:
    solvers = grouped(rows, lambda row: row.solver)
    rival = next(name for name in solvers if name != OURS)
    ours, theirs, peer = solvers[OURS], solvers[rival], LABELS.get(rival, rival)
    sections = [
        f"On {pages.this_machine(cores=1)}.",
        summary(solvers),
        resolves(ours, compiled, theirs, peer) if compiled else "",
        slowest(ours, theirs, peer),
        unverified(solvers),
    ]
    return "\n\n".join(filter(None, sections))


def saved(path: Path, names: Sequence[str], solvers: Sequence[str]) -> list[Row]:
    """The rows of the problems that every solver has finished."""
    rows = {(row.problem, row.solver): row for row in (load_rows(path) if path.exists() else ())}
    finished = [name for name in names if all((name, solver) in rows for solver in solvers)]
    return [rows[name, solver] for name in finished for solver in solvers]


def draw_profile(rows: Sequence[Row]) -> None:
    from nlpfilter import plot

    figure = plot.performance_profile(rows, measure="iterations").figure
    figure.savefig(ROOT / "plots" / "cutest_profile.png", dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    rules, peers = SETS[arguments.set], arguments.against.split(",")
    names = select(arguments.set, names=arguments.names)
    sample = names[:: rules.compile_every] if rules.compile_every else []
    path, compiled_path = (
        arguments.folder / f"{arguments.set}{end}.jsonl" for end in ("", "-compiled")
    )
    if not arguments.report_only:
        if arguments.fresh:
            path.unlink(missing_ok=True)
            compiled_path.unlink(missing_ok=True)
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        limit = arguments.time_limit or rules.time_limit
        shared = {"time_limit": limit, "setup_limit": 60, "repeats": rules.repeats}
        shared |= {"jobs": arguments.jobs, "pin": sys.platform == "linux"}
        bench(names, against=peers, out=path, progress=True, **shared)
        if sample:
            bench(sample, compiled=True, out=compiled_path, **shared)

    rows = saved(path, names, [OURS, *peers])
    if not rows:
        raise SystemExit(f"Nothing to report: {path} holds no problem that every solver has run.")
    text = report(rows, saved(compiled_path, sample, [OURS]))
    print(text)
    if len(rows) == len(names) * (1 + len(peers)) and not (arguments.names or arguments.time_limit):
        pages.replace_section(arguments.set, text)
        if arguments.set == "cutest-small":
            draw_profile(rows)


if __name__ == "__main__":
    try:
        main()
    except (ImportError, ValueError) as error:
        raise SystemExit(str(error)) from None
