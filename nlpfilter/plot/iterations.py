"""Plots against the iteration: convergence, steps, variables and multipliers."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nlpfilter.journal import History, Phase
from nlpfilter.plot import style
from nlpfilter.plot.subject import as_run

_PHASES = {
    Phase.INEQUALITY: ("inequality restoration", style.ORANGE, ""),
    Phase.EQUALITY: ("equality restoration", style.SKY, "//"),
    Phase.LEAST_SQUARES: ("least-squares restoration", style.GREY, ".."),
}


def convergence(result: Any, ax: Axes | None = None) -> Axes:
    """The violation, optimality error and mu, under a panel with the objective."""
    run, ax = as_run(result), style.axes(ax)
    history, above = run.history, style.split(ax, 0.3)
    style.fit_scale(above, history.objective, ticks=3)
    _line(above, history.iteration, history.objective, "objective", 6)
    above.set_ylabel("objective")
    _finish(above, history)
    style.set_title(above, run.title("Convergence"))

    handles = _logarithmic(ax, history, {"optimality error": "error", "violation": "violation"})
    mu = style.drawable(history.mu, positive=True)
    changed = np.flatnonzero(np.diff(history.mu)) + 1
    handles += ax.plot(history.iteration, mu, drawstyle="steps-post", color=style.GREEN, label="μ")
    if changed.size:
        size = 5 if changed.size < 50 else 2
        look: dict[str, Any] = {"color": style.GREEN, "markersize": size, "label": "μ changed"}
        handles += ax.plot(history.iteration[changed], mu[changed], "^", **look)
    if np.isnan(history.objective).all():
        style.note(above, "not a number")
    ax.set(xlabel="iteration", ylabel="error")
    style.legend(ax, handles + _finish(ax, history))
    return ax


def steps(result: Any, ax: Axes | None = None) -> Axes:
    """Both regularizations, under a panel with the primal and dual step sizes."""
    run, ax = as_run(result), style.axes(ax)
    history, above = run.history, style.split(ax, 0.55)
    handles = _logarithmic(above, history, {"primal step": "primal_step", "dual step": "dual_step"})
    if (corrected := history.corrections > 0).any():
        handles += above.plot(
            history.iteration[corrected], history.primal_step[corrected], "D", color=style.BLACK,
            fillstyle="none", label="second-order correction",
        )  # fmt: skip
    if not handles:
        style.note(above, "no step was taken")
    else:
        above.set_ylim(min(above.get_ylim()[0], 0.08), 1.5)
    above.set_ylabel("step size")
    style.legend(above, handles + _finish(above, history))
    style.set_title(above, run.title("Steps"))

    shifts = {"Hessian": "hessian_regularization", "constraints": "constraint_regularization"}
    if not (handles := _logarithmic(ax, history, shifts, first_look=2)):
        style.note(ax, "none")
    ax.set(xlabel="iteration", ylabel="regularization")
    _finish(ax, history)
    style.legend(ax, handles)
    return ax


def variables(result: Any, ax: Axes | None = None, *, count: int = 8) -> Axes:
    """Each variable, or the `count` that moved the farthest."""
    run = as_run(result)
    history, iteration = run.history, run.history.iteration[run.positions()]
    x = style.drawable(history.x)
    chosen = _largest(np.fmax.reduce(x) - np.fmin.reduce(x), count)
    ax = style.axes(ax)
    style.fit_scale(ax, x[:, chosen])
    handles = [
        _line(ax, iteration, x[:, index], style.short(history.header.variables.name(index)), look)
        for look, index in enumerate(chosen)
    ]
    ax.set(xlabel="iteration", ylabel="value")
    title = f"{count} of {x.shape[1]:,} that\nmoved farthest" if count < x.shape[1] else None
    style.legend(ax, handles + _finish(ax, history), title)
    style.set_title(ax, run.title("Variables"))
    return ax


def multipliers(result: Any, ax: Axes | None = None, *, count: int = 8) -> Axes:
    """The multiplier of each row and bound, or the `count` that end the largest."""
    run = as_run(result)
    history, iteration = run.history, run.history.iteration[run.positions()]
    header, of_bounds = history.header, history.bound_multipliers
    if run.limits is None:
        bounded = np.flatnonzero(of_bounds.any(axis=0))
    else:
        bounded = np.flatnonzero(np.isfinite(run.limits.lower) | np.isfinite(run.limits.upper))
    values = np.hstack([history.multipliers, of_bounds[:, bounded]])
    chosen = _largest(abs(values[-1]), count)
    ax = style.axes(ax)
    style.fit_scale(ax, values[:, chosen])
    handles, m = [], header.rows.size
    for look, index in enumerate(chosen):
        name = header.rows.name(index) if index < m else header.variables.name(bounded[index - m])
        label = style.short(name) if index < m else f"bound on {style.short(name)}"
        dashes = "-" if index < m else "--"
        handles.append(_line(ax, iteration, values[:, index], label, look, linestyle=dashes))
    if not handles:
        style.note(ax, "no constraints or bounds")
    ax.set(xlabel="iteration", ylabel="multiplier")
    title = f"largest {count} of {values.shape[1]:,}" if count < values.shape[1] else None
    style.legend(ax, handles + _finish(ax, history), title)
    style.set_title(ax, run.title("Multipliers"))
    return ax


def _largest(sizes: np.ndarray, count: int) -> list[int]:
    if count < 1:
        raise ValueError(f"count must be at least 1, but is {count}")
    return sorted(np.argsort(-sizes, kind="stable")[:count].tolist())


def _line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str, look: int, **more: Any) -> Artist:
    return ax.plot(x, style.drawable(y), label=label, **(style.series(look, len(x)) | more))[0]


def _logarithmic(
    ax: Axes, history: History, columns: dict[str, str], first_look: int = 0
) -> list[Artist]:
    """A line for each column that is ever positive. Zeros leave gaps."""
    ax.set_yscale("log")
    lines = []
    for look, (label, column) in enumerate(columns.items(), first_look):
        values = style.drawable(getattr(history, column), positive=True)
        if (shown := ~np.isnan(values)).any():
            # A value between two gaps has no line, so it needs its marker.
            marked = shown & ~np.r_[False, shown[:-1]] & ~np.r_[shown[1:], False]
            marked[:: style.series(look, len(values))["markevery"]] = True
            # Hollow and dashed, the second line lets the first show where the two are equal.
            more = {"linestyle": "--", "fillstyle": "none", "markersize": 5} if look % 2 else {}
            lines.append(
                _line(ax, history.iteration, values, label, look, markevery=marked, **more)
            )
    return lines


def _finish(ax: Axes, history: History) -> list[Artist]:
    """Lay out the iteration axis and shade the restoration phases. Returns their legend entries."""
    iteration, handles = history.iteration, []
    margin = max(0.5, 0.02 * (iteration[-1] - iteration[0]))
    ax.set_xlim(iteration[0] - margin, iteration[-1] + margin)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    for phase, (label, colour, hatch) in _PHASES.items():
        edges = np.flatnonzero(np.diff(np.r_[0, history.phase == phase, 0]))
        spans = [
            ax.axvspan(
                iteration[first] - 0.5, iteration[end - 1] + 0.5, facecolor=(colour, 0.25),
                edgecolor="white", hatch=hatch, linewidth=0, zorder=0, label=label,
            )
            for first, end in edges.reshape(-1, 2)
        ]  # fmt: skip
        handles += spans[:1]
    return list(handles)
