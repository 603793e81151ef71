"""`nlpfilter solve`: one problem, with its iterations and its result."""

import argparse
import importlib
import os
import sys
from pathlib import Path
from typing import Any

from nlpfilter import api, journal
from nlpfilter.cli import ranks
from nlpfilter.cli.arguments import add_assignments, add_solver_arguments
from nlpfilter.interfaces import files
from nlpfilter.journal.desk import Desk
from nlpfilter.options import make_options
from nlpfilter.status import Status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "problem",
        help="HS71, cutest:NAME, s2mpj:NAME, a Python file, a QP's folder of CSV files, "
        "an .nl, .mps or .qps file, or a folder of those",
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
    ranks.add_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    options = {"verbose": not arguments.quiet, **dict(arguments.options)}
    if ranks.is_wanted(arguments):
        return ranks.run(arguments, lambda: _find(arguments.problem, arguments), options)
    make_options(options)  # A misspelt option should not wait for the problem to be built.
    name = arguments.problem
    # As for any folder, ./NAME tells it from a ready-made problem of that name.
    paths = files.model_files(Path(name).expanduser())
    if not paths or not (os.path.dirname(name) or Path(_catalog().spelling(name)).is_dir()):
        return int(_solve_one(_find(name, arguments), arguments, options, Path()) != Status.SOLVED)
    code = 0
    for path in paths:
        print(f"== {path}", flush=True)
        try:
            status = _solve_one(_find(str(path), arguments), arguments, options, Path(path.name))
        except ValueError as error:  # One damaged file should not hold up the others.
            print(f"nlpfilter solve: {error}", file=sys.stderr)
            code = 2
            continue
        code = max(code, int(status != Status.SOLVED))
        if status == Status.STOPPED:
            break
    return code


def _catalog() -> Any:
    return importlib.import_module("nlpfilter.interfaces.catalog")  # It imports JAX.


def _find(name: str, arguments: argparse.Namespace) -> Any:
    if files.is_model_file(Path(name)) and not arguments.parameters:
        return files.read(name)
    return _catalog().find(name, **dict(arguments.parameters))


def _solve_one(
    problem: Any, arguments: argparse.Namespace, options: dict[str, Any], subfolder: Path
) -> Status:
    journalist = journal.CsvJournal(arguments.journal / subfolder) if arguments.journal else None
    if arguments.compiled:
        result = _solve_compiled(problem, journalist, options)
    else:
        result = api.solve(problem, journalist=journalist, **options)
    if options["verbose"]:
        print()
    print(result)
    if arguments.plot:
        plot = importlib.import_module("nlpfilter.cli.plot")
        for path in plot.save_figures(result, arguments.plot / subfolder):
            print(f"saved {path}")
    return result.status


def _solve_compiled(problem: Any, journalist: Any, options: dict[str, Any]) -> Any:
    """A compiled solver reports nothing while it runs, so its history is played back."""
    result = api.compile(problem, **options | {"verbose": False, "history": True})()
    with Desk(journalist, make_options(options), result.history.header) as desk:
        for record in result.history:
            desk(record)
        desk.finish(result)
    return result
