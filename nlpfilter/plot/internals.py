"""Plots of the method's own objects: the filter and the KKT matrix."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from nlpfilter.journal import History, Phase
from nlpfilter.model.source import is_problem, source_of
from nlpfilter.plot import style
from nlpfilter.plot.subject import as_run, model_options, with_problem

_MOST_CELLS = 200
_BLOCKS = {"diagonal": "0.75", "Hessian": style.BLUE, "Jacobian": style.ORANGE}


def filter_plane(result: Any, ax: Axes | None = None, *, iteration: int | None = None) -> Axes:
    """The filter of one iteration, by default the fullest, and the iterates of its phase."""
    run = as_run(result)
    history = run.history
    record = history[_position(history, iteration)]
    ax = style.axes(ax)
    theta, phi = style.drawable(history.theta), style.drawable(history.phi)
    in_phase = history.phase == record.phase
    entries = record.filter[np.argsort(record.filter[:, 0])]
    corners = entries[np.isfinite(entries).all(axis=1)]

    # A feasible iterate has theta = 0, so the axis is linear below its smallest value.
    sizes = np.r_[theta[in_phase], corners[:, 0]]
    sizes = sizes[sizes > 0] if (sizes > 0).any() else np.ones(1)
    threshold = 10 ** np.floor(np.log10(max(sizes.min(), 1e-20 * sizes.max())))
    decades = np.log10(sizes.max() / threshold)
    style.symmetric_log(ax.xaxis, threshold, sizes.max(), ticks=6)
    heights = np.r_[phi[in_phase], corners[:, 1]]
    if heights.min() > 0 and heights.max() > 100 * heights.min():
        ax.set_yscale("log")
    else:
        style.fit_scale(ax, phi[in_phase])

    path = np.where(in_phase, [theta, phi], np.nan)
    thin: dict[str, Any] = style.series(0, 0) | {"linewidth": 0.6}
    handles: list[Artist] = [*ax.plot(*path, label="iterates", **thin)]
    marks = {
        "start": (path[:, in_phase.argmax()], "o", 8, "white"),
        f"iteration {record.iteration}": ((record.theta, record.phi), "*", 13, style.ORANGE),
    }
    for label, (point, marker, size, colour) in marks.items():
        handles += ax.plot(
            *style.drawable(np.array(point)), marker, markersize=size, color=colour,
            markeredgecolor=style.BLACK, markeredgewidth=0.7, zorder=4, label=label,
        )  # fmt: skip
    if len(corners):
        look: dict[str, Any] = {"color": style.VERMILION, "fillstyle": "none", "markersize": 8}
        handles += ax.plot(*corners.T, "s", label="filter entries", **look)
    ax.set_xlim(
        left=max(ax.get_xlim()[0], -0.3 * threshold), right=sizes.max() * 10 ** (0.3 + decades / 20)
    )
    handles += _shade_refused(ax, entries)
    ax.set(xlabel="violation θ (scaled)", ylabel="barrier objective φ (scaled)")
    style.legend(ax, handles, None if len(corners) else "the filter has no entries")
    style.set_title(ax, run.title("Filter"))
    return ax


def _position(history: History, iteration: int | None) -> int:
    if iteration is None:
        sizes = np.array([len(entries) for entries in history.filter])
        return int(np.lexsort((sizes, history.phase == Phase.MAIN))[-1])
    if not len(found := np.flatnonzero(history.iteration == iteration)):
        span = f"{history[0].iteration} to {history[-1].iteration}"
        raise ValueError(f"iteration must be from {span}, but is {iteration!r}")
    return int(found[0])


def _shade_refused(ax: Axes, entries: np.ndarray) -> list[Artist]:
    """Everything above and to the right of an entry."""
    (_, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    ax.set_ylim(bottom, top)
    if not len(entries := entries[entries[:, 0] < right]):
        return []
    floor = np.minimum.accumulate(entries[:, 1]).clip(bottom, top)
    region = ax.fill_between(
        np.r_[entries[:, 0], right], np.r_[floor, floor[-1]], top, step="post", hatch="//",
        facecolor=(style.VERMILION, 0.1), edgecolor=(style.VERMILION, 0.4), zorder=0,
        label="refused",
    )  # fmt: skip
    return [region]


def kkt_pattern(result: Any, ax: Axes | None = None, *, problem: Any = None) -> Axes:
    """The stored entries of [[H, J'], [J, D]]. A `Problem` will do in place of a result."""
    if is_problem(result):
        problem = result
    elif problem is None and getattr(result, "history", ()) is None:
        problem = result.problem
    elif (problem := with_problem(as_run(result), problem).problem) is None:
        raise ValueError("a saved solve does not hold its functions; pass problem= as well")
    source = source_of(problem)
    jacobian, hessian = source.patterns(model_options(source))
    n, m = source.variables.size, source.rows.size

    # A large matrix is drawn in cells of many entries, so that no entry falls between the pixels.
    width = -(-(n + m) // _MOST_CELLS)
    cells = np.zeros((-(-(n + m) // width),) * 2, np.uint8)
    np.fill_diagonal(cells, 1)
    for code, rows, columns in (
        (2, hessian.rows, hessian.columns),
        (3, n + jacobian.rows, jacobian.columns),
    ):
        cells[rows // width, columns // width] = cells[columns // width, rows // width] = code
    ax, edge = style.axes(ax), len(cells) * width - 0.5
    colours = ListedColormap(["white", *_BLOCKS.values()])
    extent = -0.5, edge, edge, -0.5
    ax.imshow(cells, cmap=colours, vmin=0, vmax=3, interpolation="nearest", extent=extent)
    if m:
        ax.axhline(n - 0.5, color=style.BLACK, linewidth=0.6)
        ax.axvline(n - 0.5, color=style.BLACK, linewidth=0.6)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
        axis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(f"variables ({n:,}), then constraint rows ({m:,})")
    notes = "", f": {len(hessian.rows):,} in a triangle", f": {len(jacobian.rows):,}"
    handles = [
        Patch(color=colour, label=name + note)
        for (name, colour), note in zip(_BLOCKS.items(), notes, strict=True)
    ]
    style.legend(ax, handles, "entries")
    style.set_title(ax, "KKT matrix" + (f" of {style.short(problem.name)}" if problem.name else ""))
    return ax
