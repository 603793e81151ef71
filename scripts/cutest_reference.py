"""Judge a results file of `nlpfilter bench` against a table of the peers' results.

    python scripts/cutest_reference.py RESULTS REFERENCE.csv [--diff EARLIER_RESULTS]

The table has the columns name, n and m, and for each peer PEER_status, PEER_verified,
PEER_iterations and PEER_f. Ratios are taken against its first peer. The halves are the even and odd
positions, from 0, of its sorted names.
"""

import argparse
import csv
import io
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from nlpfilter import plot
from nlpfilter.batch import Row, compare, load_rows
from nlpfilter.batch.comparison import grouped, is_false_success
from nlpfilter.batch.report import format_table, number
from nlpfilter.batch.selection import short_name
from nlpfilter.formats.textfile import read_text

Rows = dict[str, Row]

BROKEN = ("ERROR", "CRASHED", "OUT_OF_MEMORY")


def read_results(path: Path, solver: str) -> Rows:
    rows = [row for row in load_rows(path) if row.solver == solver]
    if not rows:
        raise ValueError(f"{path} has no rows of {solver}")
    renamed = [Row(**vars(row) | {"problem": short_name(row.problem)}) for row in rows]
    return {row.problem: row for row in renamed}


def read_reference(path: Path) -> dict[str, Rows]:
    table = csv.DictReader(io.StringIO(read_text(path)))
    columns = table.fieldnames or []
    peers: dict[str, Rows] = {
        c.removesuffix("_status"): {} for c in columns if c.endswith("_status")
    }
    if not peers or "name" not in columns:
        raise ValueError(f"{path} needs a header with name and PEER_status, separated by commas")
    for line in filter(lambda line: line["name"], table):
        for peer, rows in peers.items():
            try:
                objective, iterations = line[f"{peer}_f"], line[f"{peer}_iterations"]
                rows[line["name"]] = Row(
                    problem=line["name"],
                    solver=peer,
                    status=line[f"{peer}_status"].upper(),
                    verified=bool(int(line[f"{peer}_verified"])),
                    objective=float(objective) if objective else None,
                    iterations=int(iterations) if iterations else None,
                )
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise ValueError(f"{path}, line {table.line_num}: cannot read {error}") from None
    return peers


def names_line(title: str, names: Iterable[str]) -> str:
    names = sorted(names)
    text = f"{title} ({len(names)}): {' '.join(names)}"
    return textwrap.fill(text, 100, subsequent_indent="    ", break_on_hyphens=False)


def is_overdetermined(name: str, peers: dict[str, Rows]) -> bool:
    """The peers refuse exactly the problems with more equalities than variables."""
    return all(rows[name].status == "REFUSED" for rows in peers.values())


def peer_verifies(name: str, peers: dict[str, Rows]) -> bool:
    return any(rows[name].verified for rows in peers.values())


def figures(rows: list[Row], peers: dict[str, Rows]) -> dict[str, object]:
    count = lambda test: sum(map(test, rows))
    found: dict[str, object] = {"problems run": len(rows), "verified": count(lambda r: r.verified)}
    for peer, theirs in peers.items():
        found[f"  {peer}"] = sum(theirs[row.problem].verified for row in rows)
    over = [row for row in rows if is_overdetermined(row.problem, peers)]
    found |= {
        "  best peer on each problem": count(lambda r: peer_verifies(r.problem, peers)),
        "reported SOLVED": count(lambda r: r.status == "SOLVED"),
        "reported ACCEPTABLE": count(lambda r: r.status == "ACCEPTABLE"),
        "  of those, verified": count(lambda r: r.status == "ACCEPTABLE" and r.verified),
        "false successes": count(is_false_success),
        "crashes and errors": count(lambda r: r.status in BROKEN),
        "ended at the time limit": count(lambda r: r.status in ("MAX_TIME", "TIMEOUT")),
        "INFEASIBLE, but a peer verifies": count(
            lambda r: r.status == "INFEASIBLE" and peer_verifies(r.problem, peers)
        ),
        "over-determined": len(over),
        "  verified ": sum(row.verified for row in over),
        "  INFEASIBLE": sum(row.status == "INFEASIBLE" for row in over),
        "  neither": sum(not row.verified and row.status != "INFEASIBLE" for row in over),
    }
    for peer, theirs in peers.items():
        against = compare(rows, theirs.values())
        found[f"iterations over {peer}'s"] = number(against.iteration_ratio, ".3f")
        found[f"minima lower / higher than {peer}'s"] = (
            f"{len(against.lower)} / {len(against.higher)}"
        )
    return found | {"seconds": f"{sum(row.time or 0 for row in rows):.0f}"}


def changes(rows: list[Row], earlier: Rows) -> dict[str, object]:
    found = compare(rows, earlier.values())
    return {
        "problems in both files": sum(row.problem in earlier for row in rows),
        "gained": len(found.gained),
        "lost": len(found.lost),
        "iteration ratio": number(found.iteration_ratio, ".3f"),
        "time ratio": number(found.time_ratio, ".3f"),
        "minima lower / higher": f"{len(found.lower)} / {len(found.higher)}",
    }


def side_by_side(title: str, columns: dict[str, dict[str, object]]) -> str:
    lines = [[label, *(each[label] for each in columns.values())] for label in columns["all"]]
    return format_table([title, *columns], lines)


def details(rows: list[Row], peers: dict[str, Rows]) -> str:
    """One line for each row, with what each peer did; a star marks a verified result."""
    outcome = lambda row: f"{row.status.lower()}{'*' * row.verified} {row.iterations}"
    lines = [
        [
            *(row.problem, row.classification[:4], row.n, row.m, row.iterations),
            sum(row.restoration.values()),
            *(number(row.time, ".1f"), number(row.objective, ".6g")),
            *(number(e, ".0e") for e in (row.violation, row.stationarity, row.complementarity)),
            *(outcome(theirs[row.problem]) for theirs in peers.values()),
        ]
        for row in sorted(rows, key=lambda r: (not peer_verifies(r.problem, peers), r.problem))
    ]
    headings = ["problem", "class", "n", "m", "iter", "resto", "s", "f", "viol", "stat", "compl"]
    return format_table([*headings, *peers], lines, left=2)


def unsolved(rows: list[Row], peers: dict[str, Rows]) -> Iterable[str]:
    failed = grouped((row for row in rows if not row.verified), lambda row: row.status)
    for status, group in sorted(failed.items()):
        wanted = sum(peer_verifies(row.problem, peers) for row in group)
        yield f"\n{status}, not verified: {len(group)}, of which a peer verifies {wanted}"
        # An over-determined system may well be infeasible, and no peer says anything about it.
        brief = [r for r in group if status == "INFEASIBLE" and is_overdetermined(r.problem, peers)]
        if rest := [row for row in group if row not in brief]:
            yield details(rest, peers)
        if brief:
            yield names_line("over-determined", (row.problem for row in brief))
        if status in BROKEN:
            for message, alike in grouped(group, lambda row: row.message[:200]).items():
                yield names_line(message, (row.problem for row in alike))


def difference(rows: list[Row], earlier: Rows) -> Iterable[str]:
    found, now = compare(rows, earlier.values()), {row.problem: row for row in rows}
    yield names_line("gained", (f"{name}[{earlier[name].status}]" for name in found.gained))
    yield names_line("lost", (f"{name}[{now[name].status}]" for name in found.lost))


def draw_profile(rows: list[Row], peers: dict[str, Rows], path: Path) -> None:
    """By iterations, since the table holds no times."""
    everyone = [*rows, *(theirs[row.problem] for theirs in peers.values() for row in rows)]
    figure: Any = plot.performance_profile(everyone, measure="iterations").figure
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("results", type=Path)
    parser.add_argument("reference", type=Path)
    parser.add_argument("--diff", type=Path, metavar="EARLIER", help="another results file")
    parser.add_argument("--solver", default="nlpfilter", help="whose rows to judge")
    parser.add_argument("--brief", action="store_true", help="leave out the lists of problems")
    parser.add_argument("--slowest", type=int, default=15, metavar="N", help="worst ratios to list")
    parser.add_argument("--profile", type=Path, metavar="PNG", help="draw a performance profile")
    arguments = parser.parse_args()
    try:
        ours = read_results(arguments.results, arguments.solver)
        peers = read_reference(arguments.reference)
        earlier = read_results(arguments.diff, arguments.solver) if arguments.diff else None
    except (OSError, ValueError) as error:
        sys.exit(str(error))

    first_peer, theirs = next(iter(peers.items()))
    names = sorted(theirs)
    parts = {"all": names, "even": names[::2], "odd": names[1::2]}
    halves = {part: [ours[name] for name in each if name in ours] for part, each in parts.items()}
    rows = halves["all"]
    if arguments.profile:
        draw_profile(rows, peers, arguments.profile)
    if not arguments.brief:
        print(*unsolved(rows, peers), sep="\n")
        against = compare(rows, theirs.values())
        ratio = lambda name: (
            ((ours[name].iterations or 0) + 1) / ((theirs[name].iterations or 0) + 1)
        )
        slowest = sorted(against.both, key=ratio, reverse=True)[: arguments.slowest]
        print(f"\nmost iterations over {first_peer}'s")
        print(details([ours[name] for name in slowest], peers))
        print("\n" + names_line(f"higher minimum than {first_peer}'s", against.higher) + "\n")
    title = f"{arguments.solver}, {len(rows)} of {len(names)} problems"
    print(side_by_side(title, {part: figures(each, peers) for part, each in halves.items()}))
    if earlier is not None:
        columns = {part: changes(each, earlier) for part, each in halves.items()}
        print("", side_by_side(f"against {arguments.diff.name}", columns), sep="\n")
        print(*difference(rows, earlier), sep="\n")


if __name__ == "__main__":
    main()
