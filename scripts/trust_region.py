"""Run the trust region beside the line search and SciPy, and write docs/trust-region.md's tables.

Rows are saved as they come, and the same command goes on from them. Each solve has one core.
It takes about seven minutes on two cores.
"""

import argparse
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pages
import sets

from nlpfilter.batch import Row, bench, select
from nlpfilter.batch.comparison import grouped
from nlpfilter.batch.solvers import OURS
from nlpfilter.batch.worker import THREAD_VARIABLES
from nlpfilter.core import supply
from nlpfilter.core.settings import choices_of
from nlpfilter.core.variants import usual_variants
from nlpfilter.options import Options

PAGE = sets.ROOT / "docs" / "trust-region.md"
SECONDS = 1.0
REGION, PEER = f"{OURS}:globalization=trust-region", "trust-constr"
STRICT_PEER = f"{PEER}:gtol=1e-12:xtol=1e-12"
"""With its own tolerances, it often stops before its barrier is small."""
LABELS = {REGION: "trust region", OURS: "default", PEER: "`trust-constr`"}


def build_cores() -> None:
    """No solve should be timed on the eager engine while its core is being built."""
    for options in (Options(), Options(globalization="trust-region")):
        for variant in usual_variants():
            if variant.exact:
                supply.awaited(variant._replace(choices=choices_of(options)))


def report(solvers: Mapping[str, Sequence[Row]], strict: Sequence[Row]) -> str:
    columns = {name: sets.counts(solvers[name]) for name in LABELS}
    second_try = sum(row.verified for row in (*solvers[PEER], *strict))
    columns[PEER]["verified, with a second try at tolerances of 1e-12"] = second_try
    for name in (OURS, PEER):
        compared = sets.against(solvers[REGION], solvers[name])
        columns[name] |= {
            label.replace("nlpfilter", "trust region"): value for label, value in compared.items()
        }
    labels = [label for label in columns[PEER] if not label.startswith(("refused", "the same"))]
    rows = [[label, *(column.get(label, "") for column in columns.values())] for label in labels]
    return pages.table(["", *LABELS.values()], rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("sets", nargs="*", default=["hs", "cutest-small"], help="hs, cutest-small, or both")
    add("--names", metavar="LIST", help="only these; the page is then left as it is")
    add("--jobs", type=int, help="solves at once (default: one for each core)")
    add("--fresh", action="store_true", help="drop the saved rows")
    add("--folder", type=Path, default=sets.ROOT / "build", help="for the rows (default: build)")
    arguments = parser.parse_args(argv)
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    build_cores()
    for name in arguments.sets:
        path = arguments.folder / f"trust-region-{name}.jsonl"
        if arguments.fresh:
            path.unlink(missing_ok=True)
        # The first solve of a JAX problem compiles its derivatives.
        shared = {"out": path, "time_limit": SECONDS, "repeats": int(name == "hs")}
        shared |= {"setup_limit": 60, "jobs": arguments.jobs, "progress": True}
        rows = bench(select(name, names=arguments.names), against=[REGION, PEER], **shared)
        solvers = grouped(rows, lambda row: row.solver)
        early = [
            row.problem
            for row in solvers[PEER]
            if row.status in ("SOLVED", "ACCEPTABLE") and not row.verified
        ]
        again = bench(early, against=[STRICT_PEER], **shared) if early else []
        print(text := report(solvers, [row for row in again if row.solver == STRICT_PEER]))
        if not arguments.names:
            pages.replace_section(name, text, PAGE)


if __name__ == "__main__":
    main()
