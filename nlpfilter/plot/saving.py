"""All the figures of a solve or a batch, saved in a folder."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from nlpfilter.batch.results import load_rows
from nlpfilter.plot import style
from nlpfilter.plot.batches import against_peer, by_solver, performance_profile, solved_by_class
from nlpfilter.plot.internals import filter_plane, kkt_pattern
from nlpfilter.plot.iterations import convergence, multipliers, steps, variables
from nlpfilter.plot.paths import trajectory
from nlpfilter.plot.subject import as_run, with_problem

FIGURES = ("trajectory", "variables", "multipliers", "convergence", "filter", "steps", "kkt")
_DPI = 130

Drawings = Mapping[str, Callable[..., Any]]
"""By the figure's name, a function that draws on the `ax` that it is given."""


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
    solved = with_problem(as_run(result), problem)
    drawings = {
        "trajectory": partial(trajectory, solved, pair=pair),
        "variables": partial(variables, solved),
        "multipliers": partial(multipliers, solved),
        "convergence": partial(convergence, solved),
        "filter": partial(filter_plane, solved),
        "steps": partial(steps, solved),
        "kkt": partial(kkt_pattern, solved),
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


def save_batch_figures(
    path: Path,
    folder: str | os.PathLike[str],
    *,
    only: Sequence[str] | None = None,
    format: str = "png",
) -> list[Path]:
    """Save the figures that suit a results file, or `only` those named."""
    rows = load_rows(path)
    _, *peers = by_solver(rows)
    drawings: dict[str, Callable[..., Any]] = {
        f"by_{by}": partial(solved_by_class, rows, by=by) for by in ("constraints", "objective")
    }
    for measure in ("iterations", "time") if peers else ():
        drawings[f"profile_{measure}"] = partial(performance_profile, rows, measure=measure)
        for peer in peers:
            drawings[f"{measure}_{peer}"] = partial(against_peer, rows, peer=peer, measure=measure)
    return _save(_chosen(drawings, only), folder, path.stem, format)


def _chosen(drawings: Drawings, only: Sequence[str] | None) -> Drawings:
    if only is None:
        return drawings
    names = [only] if isinstance(only, str) else only
    if unknown := [name for name in names if name not in drawings]:
        raise ValueError(f"no figure is called {unknown[0]!r}; choose from {', '.join(drawings)}")
    return {name: drawings[name] for name in names}


def _save(drawings: Drawings, folder: str | os.PathLike[str], stem: str, format: str) -> list[Path]:
    paths = []
    for name, draw in drawings.items():
        size = style.TALL if name == "trajectory" else style.SIZE
        # A figure made without pyplot opens no window, and is freed like any other object.
        figure = Figure(size, layout="constrained")
        draw(ax=figure.add_subplot())
        file_name = re.sub(r"[^\w-]+", "_", f"{stem[:80]}_{name}").strip("_").lower()
        paths.append(Path(folder).expanduser() / f"{file_name}.{format}")
        paths[-1].parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(paths[-1], dpi=_DPI)
    return paths
