"""`nlpfilter plot`: save the figures of a problem, a journal or a batch."""

import argparse
import re
from pathlib import Path

from nlpfilter import api
from nlpfilter.cli.arguments import add_assignments
from nlpfilter.interfaces import catalog, files
from nlpfilter.journal.folder import MANIFEST
from nlpfilter.plot.saving import FIGURES, save_batch_figures, save_figures

__all__ = ["add_arguments", "run", "save_figures"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "subject",
        help="a problem to solve (HS12, model.py, model.nl), a journal folder or a results file",
    )
    add("--out", default="figures", metavar="FOLDER", help="where to save (default: figures)")
    add("--only", type=_names, metavar="LIST", help=f"from {', '.join(FIGURES)}; commas between")
    add("--pair", nargs=2, type=_variable, metavar="NAME", help="the trajectory's two variables")
    add("--problem", help="the problem that a journal came from, for its contours")
    add("--format", default="png", choices=("png", "svg", "pdf"))
    add_assignments(parser, "-o", "--option", "options", "a solver option, such as tol=1e-9")


def run(arguments: argparse.Namespace) -> int:
    """A failed solve is as well worth plotting as any other, so it too gives 0."""
    path = Path(arguments.subject).expanduser()
    is_journal = (path / MANIFEST).is_file()
    is_batch = path.is_file() and path.suffix != ".py" and not files.is_model_file(path)
    if arguments.problem and not is_journal:
        raise ValueError(f"--problem goes with a journal folder, and {path} is not one")
    if arguments.options and (is_journal or is_batch):
        raise ValueError(f"--option goes with a problem to solve, and {path} is already solved")
    chosen = {"only": arguments.only, "format": arguments.format}
    if is_batch:
        paths = save_batch_figures(path, arguments.out, **chosen)
    elif is_journal:
        problem = arguments.problem and catalog.find(arguments.problem)
        paths = save_figures(path, arguments.out, pair=arguments.pair, problem=problem, **chosen)
    else:
        result = api.solve(catalog.find(arguments.subject), **dict(arguments.options))
        print(result)
        paths = save_figures(result, arguments.out, pair=arguments.pair, **chosen)
    for each in paths:
        print(f"saved {each}")
    return 0


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _variable(text: str) -> int | str:
    return int(text) if re.fullmatch(r"-?\d+", text) else text
