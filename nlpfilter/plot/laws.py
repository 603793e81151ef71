"""A certified law beside the optimal one, and the cells of a proof or of a refusal."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Polygon
from matplotlib.ticker import MaxNLocator
from scipy.spatial import ConvexHull

from nlpfilter.learn.laws.certificate import Cells
from nlpfilter.learn.laws.law import Law, NotCertified
from nlpfilter.learn.laws.polytopes import outline
from nlpfilter.plot import style

_GRID, _MOST_CELLS, _MOST_STATES = 101, 20_000, 150
_SIGNED = LinearSegmentedColormap.from_list("signed", [style.BLUE, "white", style.VERMILION])


def control_law(
    law: Law, ax: Axes | None = None, *, input: int = 0, pair: Sequence[int] = (0, 1)
) -> Axes:
    """One input of a law and of its MPC, over two states. The other states are zero."""
    if not isinstance(law, Law):
        raise TypeError(f"law must be a Law, but is a {type(law).__name__}")
    mpc, (n, m) = law.mpc, law.mpc.B.shape
    if input not in range(m):
        raise ValueError(f"input must be one of {[*range(m)]}, but is {input!r}")
    shown, ax = _shown(pair, n), style.axes(ax)
    sets = [outline(rows[:, shown])[1] for rows in (law.region, mpc.terminal_set)]
    ticks = np.linspace(np.vstack(sets).min(0), np.vstack(sets).max(0), _GRID)
    grid = np.meshgrid(*ticks.T)
    x = np.zeros((*grid[0].shape, n))
    x[..., shown] = np.stack(grid, -1)
    own, best = np.full((2, *grid[0].shape), np.nan)
    covered = np.asarray(law.covers(x))
    own[covered], best[covered] = law(x[covered])[:, input], mpc.optimal(x[covered])[:, input]
    worst = np.nanmax(abs(own - best))
    looks: list[dict[str, Any]] = [
        {"color": style.BLACK, "linestyle": "-", "linewidth": 0.9, "label": "law"},
        {"color": style.GREEN, "linestyle": "--", "linewidth": 1.4, "label": "optimal"},
    ]
    handles: list[Artist] = [Line2D([], [], **look) for look in looks]
    if n == 1:
        for values, look in zip((own, best), looks, strict=True):
            ax.plot(grid[0], values, **look)
        ax.set(xlabel="x[0]", ylabel=f"u[{input}]")
    else:
        limit = max(worst, 1e-12)
        mesh = ax.pcolormesh(*grid, own - best, cmap=_SIGNED, vmin=-limit, vmax=limit)
        ax.figure.colorbar(mesh, ax=ax, label="law minus optimal")
        low, high = 0.98 * np.nanmin(best), 0.98 * np.nanmax(best)
        levels = [v for v in MaxNLocator(7).tick_values(low, high) if low < v < high]
        for values, look in zip((own, best), looks, strict=True):
            lines = {"linestyles": look["linestyle"], "linewidths": look["linewidth"]}
            drawn = ax.contour(*grid, values, levels, colors=look["color"], **lines)
        ax.clabel(drawn, fontsize="x-small", colors=style.BLACK)
        handles += _draw_sets(ax, sets, shown)
    style.set_title(ax, f"u[{input}] from {len(law.weights)} terms; worst error here {worst:.3g}")
    style.legend(ax, handles, below=True)
    return ax


def law_cells(
    proof: Law | NotCertified, ax: Axes | None = None, *, pair: Sequence[int] = (0, 1)
) -> Axes:
    """The cells of a law's proof, or of a `NotCertified`, with the open ones and failing states.

    With more than two states, all is projected, and only proven cells near the plane are drawn.
    """
    if not isinstance(proof, Law | NotCertified):
        raise TypeError(f"give a Law or a NotCertified, and not a {type(proof).__name__}")
    shown, ax = _shown(pair, len(proof.mpc.A)), style.axes(ax)
    proven = proof.cells if isinstance(proof, Law) else proof.proven
    reach = proven.halves @ abs(proven.axes).T
    near = np.delete(abs(proven.centres) <= reach, shown, axis=1).all(1)
    near_plane = Cells(proven.axes, proven.middles[near], proven.halves[near])
    handles = [_draw_cells(ax, near_plane, shown, "#EAF5FC", style.SKY, "proven")]
    title = f"Certified on {len(near):,} cells"
    if isinstance(proof, NotCertified):
        handles.append(_draw_cells(ax, proof.cells, shown, style.VERMILION, "none", "open"))
        states = _in_plane(proof.states[:: 1 + len(proof.states) // _MOST_STATES], shown)
        look: dict[str, Any] = {"color": style.BLACK, "markersize": 1.5, "label": "a claim fails"}
        handles += ax.plot(*states.T, ".", **look) if len(states) else []
        title = f"Not certified: {len(proof.cells.middles):,} cells stay open"
    sets = [outline(rows)[1][:, shown] for rows in (proof.region, proof.mpc.terminal_set)]
    if len(shown) == 1:
        sets = [np.column_stack([ends.repeat(2), [-1, 1, -1, 1]]) for ends in sets]
    handles += _draw_sets(ax, sets, shown)
    style.set_title(ax, title)
    style.legend(ax, handles, below=True)
    return ax


def _shown(pair: Sequence[int], n: int) -> list[int]:
    if n == 1:
        return [0]
    if len(pair) != 2 or pair[0] == pair[1] or any(at not in range(n) for at in pair):
        raise ValueError(f"pair must be two of the states {[*range(n)]}, but is {pair!r}")
    return [int(at) for at in pair]


def _in_plane(points: np.ndarray, shown: list[int]) -> np.ndarray:
    return np.pad(points[:, shown], [(0, 0), (0, 2 - len(shown))])


def _draw_cells(
    ax: Axes, cells: Cells, shown: list[int], face: str, edge: str, label: str
) -> Artist:
    """A cell's shadow is traced by its edges, in the order of their angles."""
    step = 1 + len(cells.middles) // _MOST_CELLS
    edges, halves = _in_plane(cells.axes.T, shown), cells.halves[::step]
    if len(shown) == 1:
        edges, halves = (
            np.vstack([edges, [0, 1]]),
            np.pad(halves, [(0, 0), (0, 1)], constant_values=1),
        )
    edges = (
        edges
        * np.where((edges[:, 1] < 0) | ((edges[:, 1] == 0) & (edges[:, 0] < 0)), -1, 1)[:, None]
    )
    order = np.argsort(np.arctan2(abs(edges[:, 1]), edges[:, 0]))
    sides = (halves[:, :, None] * edges)[:, order]
    half_way = 2 * sides.cumsum(1) - sides.sum(1, keepdims=True)
    corners = _in_plane(cells.centres[::step], shown)[:, None] + np.hstack([half_way, -half_way])
    look: dict[str, Any] = {"facecolor": face, "edgecolor": edge, "linewidth": 0.4}
    ax.add_collection(PolyCollection(list(corners), **look))
    return Patch(label=label, **look)


def _draw_sets(ax: Axes, sets: list[np.ndarray], shown: list[int]) -> list[Artist]:
    """The region and the terminal set, from their vertices."""
    looks, handles = (("region", style.GREY), ("terminal set", style.PURPLE)), list[Artist]()
    for points, (label, colour) in zip(sets, looks, strict=True):
        ring = points[ConvexHull(points / abs(points).max(0)).vertices]
        handles.append(ax.add_patch(Polygon(ring, fill=False, color=colour, label=label)))
    low, high = np.vstack(sets).min(0), np.vstack(sets).max(0)
    ends = np.array([low, high]) + 0.04 * np.array([low - high, high - low])
    ax.set(xlim=ends[:, 0], ylim=ends[:, 1], xlabel=f"x[{shown[0]}]")
    if len(shown) == 2:
        ax.set_ylabel(f"x[{shown[1]}]")
    else:
        ax.set_yticks([])
    return handles
