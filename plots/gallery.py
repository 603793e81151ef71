"""Regenerate the gallery: the ten cases of Hjulstad's section 11.1, and the other plots.

python plots/gallery.py [FOLDER]
"""

import sys
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

import nlpfilter as nf
from nlpfilter import plot, problems

# A window is given where the iterates alone would not show the shape of the problem.
CASES = {
    "halfplane": {},
    "infeasible_start": {},
    "outside_circle": {"xlim": (-1.3, 2.4), "ylim": (-1.3, 1.6)},
    "on_circle": {"xlim": (-1.6, 1.6), "ylim": (-1.25, 1.25)},
    "rosenbrock": {},
    "HS2": {},
    "HS12": {"xlim": (-3, 4), "ylim": (-1, 6)},
    "HS13": {"xlim": (-0.2, 1.3), "ylim": (-0.1, 0.6)},
    "HS14": {},
    "HS17": {},
}


def save(ax, path):
    """Save with a palette, which makes the file a third of the size."""
    ax.figure.savefig(path, dpi=100)
    pyplot.close(ax.figure)
    Image.open(path).convert("RGB").quantize(64, Image.Quantize.FASTOCTREE).save(
        path, optimize=True
    )


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name, window in CASES.items():
        result = nf.solve(problems.load(name))
        print(f"{name}: {result.status} after {result.nit} iterations")
        stem = name.lower()
        save(plot.trajectory(result, **window), folder / f"{stem}_trajectory.png")
        save(plot.convergence(result), folder / f"{stem}_convergence.png")
        if name != "rosenbrock":
            save(plot.multipliers(result), folder / f"{stem}_multipliers.png")

    result = nf.solve(problems.load("HS27"))
    save(plot.variables(result), folder / "hs27_variables.png")
    save(plot.steps(result), folder / "hs27_steps.png")
    save(plot.filter_plane(nf.solve(problems.load("HS7"))), folder / "hs7_filter.png")
    save(plot.kkt_pattern(problems.load("rocket_car", steps=30)), folder / "rocket_car_kkt.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "gallery")
