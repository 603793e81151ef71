"""The iterates' path over the problem's landscape."""

import difflib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import distance_transform_edt

from nlpfilter.journal import Header, Phase
from nlpfilter.plot import style
from nlpfilter.plot.iterations import variables
from nlpfilter.plot.landscape import Landscape, default_resolution, survey
from nlpfilter.plot.subject import Run, as_run, with_problem

Range = tuple[float, float]

_LEVELS, _MOST_CURVES, _HATCH = 12, 12, "xx"
_SHADES = ListedColormap(colormaps["Blues"](np.linspace(0.62, 0.04, 256)))
_CONTOUR: dict[str, Any] = {"color": "0.35", "linewidth": 0.6}
_EQUALITY: dict[str, Any] = {"color": style.PURPLE, "linewidth": 2.2}
_BOUND: dict[str, Any] = {"color": style.BLACK, "linewidth": 1.2, "linestyle": "--"}
_UNDEFINED: dict[str, Any] = {"color": "#F7E6C4", "label": "NaN or infinite"}
_INFEASIBLE: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.78", "hatch": _HATCH}


def trajectory(
    result: Any,
    ax: Axes | None = None,
    *,
    pair: Sequence[int | str] | None = None,
    problem: Any = None,
    mu: float | None = None,
    xlim: Range | None = None,
    ylim: Range | None = None,
    resolution: int | None = None,
) -> Axes:
    """The iterates over the objective's contours, the barrier function and the constraints.

    With more than two variables, `pair` picks two by name or flat index, and the others are held at
    their last values; without it each variable is drawn against the iteration. A journal has no
    functions, so its landscape needs `problem`, unless that is one of `nlpfilter.problems`.
    The barrier function is drawn for `mu`, by default the solve's first, from a grid with
    `resolution` points a side; 0 evaluates nothing.
    """
    run = as_run(result)
    header, x = run.history.header, run.history.x
    n, kept = header.variables.size, run.positions()
    if pair is None and n > 2:
        return variables(run, ax)
    chosen = list(range(n)) if pair is None else _indices(pair, header)
    if resolution is None:
        resolution = default_resolution(n, header.rows.size)
    if resolution < 0 or resolution == 1:
        raise ValueError(f"resolution must be 0, or 2 or more, but is {resolution}")
    run = with_problem(run, problem) if resolution else run
    path = style.drawable(x[:, chosen])
    window = [given or _range(side) for given, side in zip((xlim, ylim), path.T, strict=False)]
    mu = run.history[0].mu if mu is None else mu

    ax = style.axes(ax, style.TALL)
    scenery: list[Artist] = []
    if run.problem is not None and resolution:
        size = resolution if n > 1 else 4 * resolution
        draw = _draw_surface if n > 1 else _draw_curve
        scenery = draw(ax, survey(run, chosen, window, mu, size), mu)
    if n == 1:
        path = np.column_stack([path, style.drawable(run.history.objective[kept])])
    scenery += _draw_bounds(ax, run, chosen, window)
    handles = _draw_path(ax, run, path)
    names = [style.short(header.variables.name(index)) for index in chosen]
    ax.set_xlabel(names[0], **style.PLAIN)
    ax.set_ylabel(names[1] if n > 1 else "objective", **style.PLAIN)
    ax.set(xlim=window[0], ylim=window[1] if n > 1 else ylim)
    ax.locator_params(nbins=6)
    style.legend(ax, handles + scenery, below=True)
    sliced = "\nthe other variables are held at their last values" if n > 2 and scenery else ""
    style.set_title(ax, run.title("Trajectory") + sliced)
    return ax


def _indices(pair: Sequence[int | str], header: Header) -> list[int]:
    if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise ValueError(f"pair must be two variables, such as (0, 1), but is {pair!r}")
    n, found = header.variables.size, []
    for each in pair:
        if isinstance(each, str):
            names = [name.replace(" ", "") for name in header.names("x")]
            if (wanted := each.replace(" ", "")) not in names:
                (nearest,) = difflib.get_close_matches(wanted, names[:5000], n=1, cutoff=0)
                raise ValueError(
                    f"pair: no variable is called {each!r}; names are like {nearest!r}"
                )
            found.append(names.index(wanted))
        elif isinstance(each, int | np.integer) and -n <= each < n:
            found.append(int(each) % n)
        else:
            raise ValueError(f"pair: {each!r} is not a name or an index below {n}")
    if found[0] == found[1]:
        raise ValueError(f"pair must be two different variables, but is {pair!r}")
    return found


def _range(values: np.ndarray) -> Range:
    """The values' range with room around it, even if they hardly moved."""
    values = np.nan_to_num(values)
    low, high = values.min(), values.max()
    room = 0.3 * (max(high - low, 0.5 * abs(values).max()) or 1.0)
    return low - room, high + room


def _levels(values: np.ndarray) -> np.ndarray:
    """Levels that share the area about equally, so that a steep wall does not take them all."""
    values = values[~np.isnan(values)]
    if not values.size:
        return values
    return np.unique(np.quantile(values, np.linspace(0, 1, _LEVELS + 1) ** 1.5))


def _draw_surface(ax: Axes, land: Landscape, mu: float) -> list[Artist]:
    handles: list[Artist] = []
    infeasible = land.margin < 0
    if len(levels := _levels(land.barrier)) > 1:
        # The fill runs on under the hatching, whose edge is smoother than the grid's.
        nearest = distance_transform_edt(
            np.isnan(land.barrier), return_distances=False, return_indices=True
        )
        heights = np.where(land.margin <= 0, land.barrier[tuple(nearest)], land.barrier)
        norm = BoundaryNorm(levels, _SHADES.N)
        filled = ax.contourf(*land.ticks, heights, levels, cmap=_SHADES, norm=norm, zorder=0)
        filled.set_gid("barrier")
        has_barrier = not np.array_equal(land.barrier, land.objective, equal_nan=True)
        label = f"barrier function at μ = {mu:.2g}" if has_barrier else "objective"
        bar = ax.figure.colorbar(filled, ax=ax, label=label, ticks=levels[::2], pad=0.02)
        bar.set_ticklabels(_distinct(levels[::2]))
    if infeasible.any():
        depth = [2 * land.margin.min(), 0]
        region = ax.contourf(*land.ticks, land.margin, depth, colors="white", hatches=[_HATCH])
        region.set(edgecolor=_INFEASIBLE["edgecolor"], linewidth=0, zorder=0.5, gid="infeasible")
        if (land.margin > 0).any():
            ax.contour(*land.ticks, land.margin, [0], colors="0.2", linewidths=1.1, zorder=1.2)
        handles.append(Patch(label="infeasible", **_INFEASIBLE))
    if land.undefined.any():
        shade = _UNDEFINED["color"]
        ax.contourf(*land.ticks, land.undefined, [0.5, 1], colors=shade, zorder=0.7).set_gid(
            "undefined"
        )
        handles.append(Patch(**_UNDEFINED))
    if len(levels := _levels(land.objective)[1:-1]):
        _contour(ax, land, land.objective, levels, _CONTOUR, "objective")
        handles.append(Line2D([], [], label="objective contours", **_CONTOUR))
    curves = [each for each in land.residuals if (each < 0).any() and (each > 0).any()]
    for residual in curves[:_MOST_CURVES]:
        _contour(ax, land, residual, [0], _EQUALITY, "equality")
    if curves:
        some = f" ({_MOST_CURVES} of {len(curves)})" if len(curves) > _MOST_CURVES else ""
        handles.append(Line2D([], [], label="equality" + some, **_EQUALITY))
    return handles


def _contour(
    ax: Axes, land: Landscape, heights: np.ndarray, levels: Any, look: dict[str, Any], gid: str
) -> None:
    ax.contour(
        *land.ticks, heights, levels, colors=look["color"], linewidths=look["linewidth"],
        linestyles="solid", zorder=1.5,
    ).set_gid(gid)  # fmt: skip


def _distinct(values: np.ndarray) -> list[str]:
    """The numbers with the fewest digits, from three, that tell them apart."""
    for digits in range(3, 18):
        if len(set(labels := [f"{value:.{digits}g}" for value in values])) == len(values):
            break
    return labels


def _draw_curve(ax: Axes, land: Landscape, mu: float) -> list[Artist]:
    (x,) = land.ticks
    handles: list[Artist] = [*ax.plot(x, land.objective, color="0.35", label="objective")]
    has_barrier = not np.array_equal(land.barrier, land.objective, equal_nan=True)
    if has_barrier and not np.isnan(land.barrier).all():
        label = f"barrier function at μ = {mu:.2g}"
        handles += ax.plot(x, land.barrier, "-.", color=style.BLUE, label=label)
    if land.undefined.any():
        place = ax.get_xaxis_transform()
        handles.append(ax.fill_between(x, 0, 1, land.undefined, transform=place, **_UNDEFINED))
    if (infeasible := land.margin < 0).any():
        look: dict[str, Any] = _INFEASIBLE | {"linewidth": 0, "zorder": 0, "label": "infeasible"}
        handles.append(
            ax.fill_between(x, 0, 1, infeasible, transform=ax.get_xaxis_transform(), **look)
        )
    roots = [
        ax.axvline(
            x[i] + (x[i + 1] - x[i]) * r[i] / (r[i] - r[i + 1]), label="equality", **_EQUALITY
        )
        for r in land.residuals[:_MOST_CURVES]
        for i in np.flatnonzero((r[:-1] * r[1:] <= 0) & (r[:-1] != r[1:]))
    ]
    return handles + list(roots[:1])


def _draw_bounds(ax: Axes, run: Run, chosen: list[int], window: list[Range]) -> list[Artist]:
    if run.limits is None:
        return []
    lines: list[Artist] = [
        draw(bound, label="bound", zorder=1.8, **_BOUND)
        for draw, index, side in zip((ax.axvline, ax.axhline), chosen, window, strict=False)
        for bound in (run.limits.lower[index], run.limits.upper[index])
        if min(side) <= bound <= max(side)
    ]
    return lines[:1]


def _draw_path(ax: Axes, run: Run, path: np.ndarray) -> list[Artist]:
    history, kept = run.history, run.positions()
    label = "iterates" if len(kept) == len(history) else f"{len(kept)} of {len(history)} iterates"
    look: dict[str, Any] = {"color": style.BLACK, "markersize": 3.5, "linewidth": 1.2, "zorder": 3}
    handles: list[Artist] = [*ax.plot(*path.T, "o-", label=label, **look)]
    marks = (
        ("start", kept == 0, "o", 8, "white"),
        ("restoration step", history.phase[kept] != Phase.MAIN, "s", 5.5, style.ORANGE),
        ("second-order correction", history.corrections[kept] > 0, "D", 6, style.GREEN),
        ("end", kept == len(history) - 1, "*", 14, style.VERMILION),
    )
    for label, where, marker, size, colour in marks:
        if where.any():
            handles += ax.plot(
                *path[where].T, marker, markersize=size, markerfacecolor=colour,
                markeredgecolor=style.BLACK, markeredgewidth=0.7, zorder=4, label=label,
            )  # fmt: skip
    return handles
