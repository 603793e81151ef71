"""`nlpfilter solve`: one problem, with its iterations and its result."""

import argparse
import importlib
from pathlib import Path
from typing import Any

from nlpfilter import api, journal
from nlpfilter.cli.arguments import add_assignments, add_solver_arguments
from nlpfilter.interfaces import catalog
from nlpfilter.journal.desk import Desk
from nlpfilter.options import make_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "problem",
        help="HS71, cutest:NAME, s2mpj:NAME, a Python file, or a QP's folder of CSV files",
    )
    add_assignments(parser, "-p", "--param", "parameters", "a size or SIF parameter, such as N=50")
    add_solver_arguments(parser)
    add("-q", "--quiet", action="store_true", help="leave out the table of iterations")
    add("--journal", type=Path, metavar="FOLDER", help="save the iterations there as CSV files")
    add(
        "--plot",
        nargs="?",
        const=Path("figures"),
        type=Path,
        metavar="FOLDER",
        help="save the figures there (default: figures)",
    )


def run(arguments: argparse.Namespace) -> int:
    options = {"verbose": not arguments.quiet, **dict(arguments.options)}
    make_options(options)  # A misspelt option should not wait for the problem to be built.
    problem = catalog.find(arguments.problem, **dict(arguments.parameters))
    journalist = journal.CsvJournal(arguments.journal) if arguments.journal else None
    if arguments.compiled:
        result = _solve_compiled(problem, journalist, options)
    else:
        result = api.solve(problem, journalist=journalist, **options)
    if options["verbose"]:
        print()
    print(result)
    if arguments.plot:
        plot = importlib.import_module("nlpfilter.cli.plot")
        for path in plot.save_figures(result, arguments.plot):
            print(f"saved {path}")
    return 0 if result.success else 1


def _solve_compiled(problem: Any, journalist: Any, options: dict[str, Any]) -> Any:
    """A compiled solver reports nothing while it runs, so its history is played back."""
    result = api.compile(problem, **options | {"verbose": False, "history": True})()
    with Desk(journalist, make_options(options), result.history.header) as desk:
        for record in result.history:
            desk(record)
        desk.finish(result)
    return result
