"""Plots of a batch: each takes a results file or its rows."""

import os
from collections.abc import Iterable
from typing import Literal

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from nlpfilter.batch.comparison import grouped
from nlpfilter.batch.report import CONSTRAINT_CLASSES, OBJECTIVE_CLASSES
from nlpfilter.batch.results import load_rows
from nlpfilter.batch.rows import Row
from nlpfilter.batch.solvers import OURS
from nlpfilter.plot import style

Rows = str | os.PathLike[str] | Iterable[Row]
Measure = Literal["time", "iterations", "evaluations"]

# One is added to a count, so that a problem that is solved at its start has a ratio.
_MEASURES = {"time": "seconds", "iterations": "iterations + 1", "evaluations": "evaluations + 1"}
_CLASSES = {"objective": (0, OBJECTIVE_CLASSES), "constraints": (1, CONSTRAINT_CLASSES)}
_DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "//", "..", "xx")


def performance_profile(rows: Rows, ax: Axes | None = None, *, measure: Measure = "time") -> Axes:
    """Dolan and Moré's profile: the share of problems verified within a factor of the best."""
    solvers = by_solver(rows)
    costs = _costs(solvers, list(solvers), measure)
    with np.errstate(invalid="ignore"):
        ratios = costs / costs.min(axis=0)
    end = 1.2 * ratios[np.isfinite(ratios)].max(initial=2)
    ax, total = style.axes(ax), costs.shape[1]
    handles: list[Artist] = []
    for look, (solver, own) in enumerate(zip(solvers, ratios, strict=True)):
        own = np.sort(own[np.isfinite(own)])
        factors = np.unique(np.r_[1, own, end])
        handles += ax.step(
            factors, np.searchsorted(own, factors, side="right") / total, where="post",
            color=style.series(look, 0)["color"], linestyle=_DASHES[look % len(_DASHES)],
            label=f"{style.short(solver)}: {len(own):,}",
        )  # fmt: skip
    ax.set(xscale="log", xlim=(1, end), ylim=(-0.01, 1.02))
    ax.set(xlabel=f"factor on the best solver's {_MEASURES[measure]}", ylabel="problems")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if end < 300 else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(color="0.92")
    style.legend(ax, handles, f"verified, of {total:,}")
    style.set_title(ax, f"Performance profile: {measure}")
    return ax


def against_peer(
    rows: Rows, ax: Axes | None = None, *, peer: str | None = None, measure: Measure = "iterations"
) -> Axes:
    """A point for each problem. One that a single solver verifies sits on the other's far edge."""
    solvers = by_solver(rows)
    first, *peers = solvers
    if not peers:
        raise ValueError(f"the batch has only {first}; run it with a peer, as in --against ipopt")
    if (peer := peer or peers[0]) not in peers:
        raise ValueError(f"peer must be one of {peers}, but is {peer!r}")
    costs = _costs(solvers, [peer, first], measure)
    verified = np.isfinite(costs)
    known = costs[verified] if verified.any() else np.ones(1)
    room = max(1.3, (known.max() / known.min()) ** 0.06)
    low, edge = known.min() / room, known.max() * room**2
    ax, names = style.axes(ax), (style.short(peer), style.short(first))
    groups = (
        ("both", verified.all(axis=0), "o"),
        (f"only {names[1]}", ~verified[0] & verified[1], ">"),
        (f"only {names[0]}", verified[0] & ~verified[1], "^"),
    )
    handles: list[Artist] = []
    for (label, members, marker), colour in zip(
        groups, (style.BLUE, style.GREEN, style.VERMILION), strict=True
    ):
        handles += ax.plot(
            *np.minimum(costs[:, members], edge), marker, color=colour, markersize=5, alpha=0.7,
            markeredgewidth=0, label=f"{label}: {members.sum():,}",
        )  # fmt: skip
    handles += ax.plot([low, edge], [low, edge], color=style.GREY, linewidth=1, label="equal cost")
    ax.plot([low, edge, edge], [edge, edge, low], ":", color=style.GREY, linewidth=0.8)
    limits = low, edge * room
    ax.set(xscale="log", yscale="log", xlim=limits, ylim=limits, aspect="equal")
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=True):
        axis.set_label_text(f"{name}: {_MEASURES[measure]}", **style.PLAIN)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if edge < 100 * low else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    style.legend(ax, handles, "verified by")
    style.set_title(ax, f"{measure.capitalize()}: below the line, {names[1]} is ahead")
    return ax


def solved_by_class(
    rows: Rows, ax: Axes | None = None, *, by: Literal["constraints", "objective"] = "constraints"
) -> Axes:
    """How many problems each solver verifies, by CUTEst's class of constraints or objective."""
    if by not in _CLASSES:
        raise ValueError(f"by must be one of {list(_CLASSES)}, but is {by!r}")
    solvers, (position, letters) = by_solver(rows), _CLASSES[by]
    # A worker that crashed may have left its row without the classification.
    codes = {
        r.problem: r.classification
        for own in solvers.values()
        for r in own.values()
        if r.classification
    }
    kind = lambda row: letters.get(
        codes.get(row.problem, "")[position : position + 1], "unclassified"
    )
    groups = [grouped(own.values(), kind) for own in solvers.values()]
    labels = [
        each for each in (*letters.values(), "unclassified") if any(each in g for g in groups)
    ]
    ax, height = style.axes(ax), 0.8 / len(solvers)
    handles: list[Artist] = []
    for look, (solver, group) in enumerate(zip(solvers, groups, strict=True)):
        run = [len(group.get(label, [])) for label in labels]
        verified = [sum(row.verified for row in group.get(label, [])) for label in labels]
        places = np.arange(len(labels)) - 0.4 + height * (look + 0.5)
        fill = {
            "facecolor": style.series(look, 0)["color"],
            "hatch": _HATCHES[look % len(_HATCHES)],
        }
        whole = ax.barh(places, run, height, color="0.88", edgecolor="white")
        ax.barh(places, verified, height, edgecolor="white", label=solver, **fill)
        counts = [f"{part:,} / {total:,}" for part, total in zip(verified, run, strict=True)]
        size = min(8, 230 / (len(labels) * len(solvers)))
        ax.bar_label(whole, counts, padding=3, fontsize=size)
        handles.append(Patch(edgecolor="white", label=style.short(solver), **fill))
    ax.set_yticks(range(len(labels)), labels)
    ax.set(xlabel="problems", ylabel=by, ylim=(len(labels) - 0.5, -0.5))
    ax.margins(x=0.2)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    style.legend(ax, [*handles, Patch(color="0.88", label="not verified")])
    style.set_title(ax, f"Verified problems, by {by}")
    return ax


def by_solver(rows: Rows) -> dict[str, dict[str, Row]]:
    """Each solver's rows by problem, ours first."""
    listed = load_rows(rows) if isinstance(rows, str | os.PathLike) else list(rows)
    if not listed:
        raise ValueError("the batch has no rows yet")
    groups = grouped(listed, lambda row: row.solver)
    order = sorted(groups, key=lambda name: (name != OURS, name))
    return {name: {row.problem: row for row in groups[name]} for name in order}


def _costs(solvers: dict[str, dict[str, Row]], names: list[str], measure: str) -> np.ndarray:
    """A row for each named solver, over the problems that all of them ran. A failure is inf."""
    if measure not in _MEASURES:
        raise ValueError(f"measure must be one of {list(_MEASURES)}, but is {measure!r}")
    shared = sorted(set.intersection(*(set(solvers[name]) for name in names)))
    if not shared:
        raise ValueError(f"no problem has a row from each of {', '.join(names)}")

    def cost(row: Row) -> float:
        if not row.verified:
            return np.inf
        if (value := getattr(row, measure)) is None:
            raise ValueError(f"{row.solver} reports no {measure} for {row.problem}")
        return max(value, 1e-9) if measure == "time" else value + 1

    return np.array([[cost(solvers[name][problem]) for problem in shared] for name in names], float)
