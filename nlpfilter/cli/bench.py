"""`nlpfilter bench`: a set of problems, with a progress bar, a table and a summary."""

import argparse
import sys
from pathlib import Path

from nlpfilter.batch import bench, report, select
from nlpfilter.batch.settings import Settings
from nlpfilter.cli.arguments import add_selection_arguments, add_solver_arguments, selection


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_selection_arguments(parser, "+")
    add_solver_arguments(parser)
    add = parser.add_argument
    add(
        "--against",
        action="append",
        default=[],
        metavar="SOLVERS",
        help="such as ipopt,pounce,ipopt:adaptive,nlpfilter:mu_strategy=loqo",
    )
    add("--out", type=Path, metavar="FILE", help="append the rows there, and resume from it")
    add("-j", "--jobs", type=int, metavar="N", help="worker processes (default: one for each core)")
    add("--pin", action="store_true", help="confine each job to a core of its own (Linux)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    for name, unit, meaning in (
        ("time_limit", "SECONDS", "for each solve"),
        ("setup_limit", "SECONDS", "for building or compiling each problem"),
        ("memory_limit", "GIB", "for each worker"),
    ):
        flag, default = "--" + name.replace("_", "-"), getattr(Settings, name)
        add(
            flag,
            type=float,
            default=default,
            metavar=unit,
            help=f"{meaning} (default: {default:g})",
        )
    add("--perturb", type=float, default=0.0, metavar="SIZE", help="relative noise on the start")
    add("--seed", type=int, default=0, help="of that noise (default: 0)")
    add("--repeats", type=int, default=0, metavar="N", help="time N more solves, not the first")
    add("-q", "--quiet", action="store_true", help="leave out the progress bar and the table")


def run(arguments: argparse.Namespace) -> int:
    shared = "out", "jobs", "scheduler", "compiled", "perturb", "seed", "repeats", "pin"
    limits = "time_limit", "setup_limit", "memory_limit"
    try:
        rows = bench(
            select(arguments.sets, **selection(arguments)),
            options=dict(arguments.options),
            against=",".join(arguments.against),
            progress=not arguments.quiet,
            **{name: getattr(arguments, name) for name in shared + limits},
        )
    except KeyboardInterrupt:
        if arguments.out:
            print(f"The same command resumes from {arguments.out}.", file=sys.stderr)
        raise
    print(report(rows, table=not arguments.quiet))
    return int(any(row.status in ("ERROR", "CRASHED") for row in rows if row.solver == "nlpfilter"))
