"""The race's results as a figure: speed relative to Ipopt, beside set-up time."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .entrants import ENTRANTS
from .results import Results

# Okabe and Ito's colours, with a shape for each so that the figure survives greyscale.
COLOURS = ("#56B4E9", "#0072B2", "#444444", "#E69F00", "#CC79A7", "#009E73", "#D55E00")
MARKERS = "osXD^Pv"


def draw(results: Results, path: Path) -> None:
    cases = results.cases()
    figure = Figure(figsize=(10, 1.6 + 0.3 * len(cases)), layout="constrained")
    speed, set_up = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for solver in results.solvers(cases):
        entrant, index = ENTRANTS[solver], list(ENTRANTS).index(solver)
        style = {
            "linestyle": "none",
            "marker": MARKERS[index],
            "color": COLOURS[index],
            "markerfacecolor": "none" if entrant.peer else COLOURS[index],
        }
        if not entrant.baseline:
            speedups = [results.speedup(case, solver) or float("nan") for case in cases]
            speed.plot(speedups, range(len(cases)), **style)
        runs = [results.solved(case, solver) for case in cases]
        seconds = [run.set_up_seconds if run else float("nan") for run in runs]
        label = entrant.label if entrant.peer else f"nlpfilter {entrant.label}"
        set_up.plot(seconds, range(len(cases)), label=label, **style)

    speed.axvline(1, color="#444444", linewidth=1, zorder=0)
    speed.set_yticks(range(len(cases)), cases)
    speed.set_ylim(len(cases) - 0.5, -0.5)
    speed.set_xlabel("solve speed relative to Ipopt (right is faster)")
    set_up.set_xlabel("set-up time in seconds (left is faster)")
    for axes, unit, ticks in ((speed, "x", (1, 3)), (set_up, "", (1,))):
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(subs=ticks))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _, u=unit: f"{value:g}{u}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="#e8e8e8")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
