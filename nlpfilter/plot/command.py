"""`nlpfilter plot`: save the figures of a problem, a journal or a batch."""

import argparse
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from nlpfilter.journal.folder import MANIFEST

FIGURES = ("trajectory", "variables", "multipliers", "convergence", "filter", "steps", "kkt")
_DPI = 130

Drawings = Mapping[str, Callable[..., Any]]
"""By the figure's name, a function that draws on the `ax` that it is given."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "subject", help="a problem to solve (HS12, model.py), a journal folder or a results file"
    )
    parser.add_argument("--out", default="figures", metavar="FOLDER", help="default: figures")
    parser.add_argument(
        "--only", type=lambda text: text.split(","), metavar="NAMES",
        help=f"comma-separated, from {', '.join(FIGURES)}",
    )  # fmt: skip
    parser.add_argument(
        "--pair", nargs=2, metavar="VARIABLE", help="the trajectory's axes, by name or index",
        type=lambda text: int(text) if re.fullmatch(r"-?\d+", text) else text,
    )  # fmt: skip
    parser.add_argument("--problem", help="the problem that a journal came from, for its contours")
    parser.add_argument("--format", default="png", choices=("png", "svg", "pdf"))


def run(arguments: argparse.Namespace) -> int:
    """Save the figures and print their paths. A failed solve is worth plotting, so it gives 0."""
    from nlpfilter import solve
    from nlpfilter.interfaces.catalog import find

    path = Path(arguments.subject).expanduser()
    is_journal = (path / MANIFEST).is_file()
    if arguments.problem and not is_journal:
        raise ValueError(f"--problem goes with a journal folder, and {path} is not one")
    if path.is_file() and path.suffix != ".py":
        drawings = _chosen(_batch_drawings(path), arguments.only)
        paths = _save(drawings, arguments.out, path.stem, arguments.format)
    else:
        _chosen(dict.fromkeys(FIGURES, print), arguments.only)  # Before a long solve, not after.
        subject: Any = path
        if not is_journal:
            print(subject := solve(find(arguments.subject)))
        paths = save_figures(
            subject, arguments.out, only=arguments.only, pair=arguments.pair,
            problem=arguments.problem and find(arguments.problem), format=arguments.format,
        )  # fmt: skip
    print(*paths, sep="\n")
    return 0


def save_figures(
    result: Any,
    folder: str | os.PathLike[str],
    *,
    only: Sequence[str] | None = None,
    pair: Sequence[int | str] | None = None,
    problem: Any = None,
    format: str = "png",
) -> list[Path]:
    """Save the figures that suit a result or journal, or `only` those named, as NAME_FIGURE.png."""
    from nlpfilter import plot
    from nlpfilter.plot.subject import as_run, with_problem

    solved = with_problem(as_run(result), problem)
    drawings = {
        "trajectory": partial(plot.trajectory, solved, pair=pair),
        "variables": partial(plot.variables, solved),
        "multipliers": partial(plot.multipliers, solved),
        "convergence": partial(plot.convergence, solved),
        "filter": partial(plot.filter_plane, solved),
        "steps": partial(plot.steps, solved),
        "kkt": partial(plot.kkt_pattern, solved),
    }
    if only is None:
        has_vectors = len(solved.history.kept) > 0
        has_plane = pair is not None or solved.history.header.variables.size <= 2
        suits = {
            "trajectory": has_vectors and has_plane,
            "variables": has_vectors,
            "multipliers": has_vectors,
            "kkt": solved.problem is not None,
        }
        only = [name for name in FIGURES if suits.get(name, True)]
    return _save(_chosen(drawings, only), folder, solved.history.header.name or "problem", format)


def _batch_drawings(path: Path) -> Drawings:
    from nlpfilter import plot
    from nlpfilter.batch import load_rows
    from nlpfilter.plot.batches import by_solver

    rows = load_rows(path)
    _, *peers = by_solver(rows)
    drawings: dict[str, Callable[..., Any]] = {
        f"by_{by}": partial(plot.solved_by_class, rows, by=by)
        for by in ("constraints", "objective")
    }
    for measure in ("iterations", "time") if peers else ():
        drawings[f"profile_{measure}"] = partial(plot.performance_profile, rows, measure=measure)
        for peer in peers:
            drawings[f"{measure}_{peer}"] = partial(
                plot.against_peer, rows, peer=peer, measure=measure
            )
    return drawings


def _chosen(drawings: Drawings, only: Sequence[str] | None) -> Drawings:
    if only is None:
        return drawings
    names = [only] if isinstance(only, str) else only
    if unknown := [name for name in names if name not in drawings]:
        raise ValueError(f"no figure is called {unknown[0]!r}; choose from {', '.join(drawings)}")
    return {name: drawings[name] for name in names}


def _save(drawings: Drawings, folder: str | os.PathLike[str], stem: str, format: str) -> list[Path]:
    # Figures made without pyplot open no window, and are freed like any other object.
    from matplotlib.figure import Figure

    from nlpfilter.plot import style

    paths = []
    for name, draw in drawings.items():
        size = style.TALL if name == "trajectory" else style.SIZE
        draw(ax=(figure := Figure(size, layout="constrained")).add_subplot())
        file_name = re.sub(r"[^\w-]+", "_", f"{stem[:80]}_{name}").strip("_").lower()
        paths.append(Path(folder).expanduser() / f"{file_name}.{format}")
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(paths[-1], dpi=_DPI)
    return paths
