"""What all the plots share: colours, new axes, legends and plain text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FixedLocator, NullLocator
from matplotlib.transforms import offset_copy

# Okabe and Ito's colours, which colour-blind readers tell apart. Markers repeat what they say.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, SKY, BLACK, GREY = "#E69F00", "#56B4E9", "#000000", "#777777"
COLOURS = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK, GREY)
MARKERS = "os^Dv<>P"
SIZE, TALL = (7.2, 4.8), (7.2, 5.6)
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keywords for any text that holds a user's names."""

_LONGEST_NAME = 32
_MOST_MARKERS = 40
_LINEAR_RANGE = 1e3


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The given axes, or those of a new figure that a notebook or `pyplot.show` will display."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(figsize=size, layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but is a {type(ax).__name__}")
    return ax


def split(ax: Axes, share: float) -> Axes:
    """Give this share of the axes' height to new axes above them, with the same x."""
    if (place := ax.get_subplotspec()) is not None:
        grid = place.subgridspec(2, 1, height_ratios=[share, 1 - share])
        ax.set_subplotspec(grid[1])
        above = ax.figure.add_subplot(grid[0], sharex=ax)
    else:
        left, bottom, width, height = ax.get_position().bounds
        ax.set_position((left, bottom, width, height * (0.95 - share)))
        box = left, bottom + height * (1 - share), width, height * share
        above = ax.figure.add_axes(box, sharex=ax)
    above.tick_params(labelbottom=False)
    return above


def series(index: int, points: int) -> dict[str, Any]:
    """The look of the index-th line of a plot."""
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[(index + index // len(COLOURS)) % len(MARKERS)],
        "markersize": 3.5,
        "markevery": 1 + points // _MOST_MARKERS,
        "linewidth": 1.4,
    }


def short(name: str) -> str:
    """A name on one line, shortened in the middle so that its index survives."""
    name, half = " ".join(name.split()), _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(text, loc="left", fontsize="medium", **PLAIN)


def legend(
    ax: Axes, handles: Sequence[Artist], title: str | None = None, below: bool = False
) -> None:
    """A legend outside the axes, where it cannot hide anything."""
    if not handles:
        return
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    if below:
        under_labels = offset_copy(ax.transAxes, ax.figure.figure, y=-34, units="points")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under_labels}
        place |= {"ncols": 3, "columnspacing": 1.2}
    # The labels go in afterwards: matplotlib leaves out one that starts with an underscore.
    box = ax.legend(
        handles, ["-"] * len(handles), title=title, frameon=False, borderaxespad=0,
        fontsize="small", title_fontsize="small", alignment="left", **place,
    )  # fmt: skip
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **PLAIN)


def note(ax: Axes, text: str) -> None:
    """Say why the axes are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set_yticks([])
    ax.set_yticks([], minor=True)


def drawable(values: np.ndarray, positive: bool = False) -> np.ndarray:
    """NaN, which leaves a gap, in place of what the axis cannot show."""
    shown = (abs(values) < 1e150) & ((values > 1e-150) | (not positive))
    return np.where(shown, values, np.nan)


def fit_scale(ax: Axes, values: np.ndarray, ticks: int = 5) -> None:
    """Make the y axis logarithmic, in both signs, if a few huge values would flatten the rest."""
    peaks = np.fmax.reduce(abs(drawable(values)).reshape(len(values), -1), axis=1, initial=0)
    if not (peaks := peaks[peaks > 0]).size:
        return
    usual = max(min(np.quantile(peaks, 0.25), peaks[-1]), min(1.0, peaks.max()))
    if peaks.max() > _LINEAR_RANGE * usual:
        symmetric_log(ax.yaxis, 10 ** np.ceil(np.log10(usual)), peaks.max(), ticks)


def symmetric_log(axis: Axis, threshold: float, largest: float, ticks: int) -> None:
    """Linear up to the threshold and logarithmic beyond, with evenly spaced ticks."""
    step = max(1, np.ceil(np.log10(largest / threshold) / (ticks - 1)))
    scale = axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale
    scale("symlog", linthresh=threshold, linscale=0.9 * step)
    powers = threshold * 10 ** (step * np.arange(ticks + 1))
    axis.set_major_locator(FixedLocator([*-powers[::-1], 0, *powers]))
    axis.set_minor_locator(NullLocator())
