"""Time `nlpfilter STUB -AMPL` against the `ipopt` program, and the reading of `.nl` files.

    python scripts/nl_files.py [--write] [MORE.nl ...]

It needs Pyomo and the `ipopt` program, and takes about two minutes.
"""

import argparse
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from pages import RESULTS_PAGE, replace_section, table, this_machine

import nlpfilter as nf
from nlpfilter.core import supply

PAGE = RESULTS_PAGE.with_name("ampl.md")
PROGRAM = [sys.executable, "-c", "import sys; from nlpfilter.cli import main; sys.exit(main())"]


def plate(size=120):
    """Heat a radiating plate to a given profile."""
    model, inner = pyo.ConcreteModel(), range(1, size - 1)
    heat = model.heat = pyo.Var(range(size), range(size), bounds=(0, 1.1), initialize=0.5)
    source = model.source = pyo.Var(inner, inner, bounds=(-20, 40), initialize=0)
    for (i, j), each in heat.items():
        if not (i in inner and j in inner):
            each.fix(0)

    @model.Constraint(inner, inner)
    def balance(_, i, j):
        around = heat[i - 1, j] + heat[i + 1, j] + heat[i, j - 1] + heat[i, j + 1]
        return 4 * heat[i, j] - around == (source[i, j] - heat[i, j] ** 4) / size**2

    wanted = lambda i, j: 1 + math.sin(6 * i / size) * j / size
    terms = ((heat[ij] - wanted(*ij)) ** 2 + 1e-4 * source[ij] ** 2 for ij in source)
    model.cost = pyo.Objective(expr=sum(terms) / size)
    return model


def reactor(steps=10_000):
    """Choose a batch reactor's temperature for the most of an intermediate product."""
    model, times = pyo.ConcreteModel(), range(steps + 1)
    a = model.a = pyo.Var(times, bounds=(0, 1), initialize=0.5)
    b = model.b = pyo.Var(times, bounds=(0, 1), initialize=0.5)
    heat = model.heat = pyo.Var(times[1:], bounds=(298, 398), initialize=340)
    model.rows = pyo.ConstraintList()
    model.rows.add(a[0] == 1)
    model.rows.add(b[0] == 0)
    for k in times[1:]:
        first = 4000 * pyo.exp(-2500 / heat[k]) * a[k] ** 2
        second = 620_000 * pyo.exp(-5000 / heat[k]) * b[k]
        model.rows.add(steps * (a[k] - a[k - 1]) == -first)
        model.rows.add(steps * (b[k] - b[k - 1]) == first - second)
    model.cost = pyo.Objective(expr=steps * b[steps], sense=pyo.maximize)
    return model


def charges(count=120):
    """Spread charges over a sphere. The Hessian is full."""
    model, start = pyo.ConcreteModel(), np.random.default_rng(0).normal(size=(count, 3))
    start /= np.linalg.norm(start, axis=1, keepdims=True)
    x = model.x = pyo.Var(range(count), range(3), initialize=lambda _, i, k: start[i, k])
    on_sphere = lambda _, i: sum(x[i, k] ** 2 for k in range(3)) == 1
    model.rows = pyo.Constraint(range(count), rule=on_sphere)
    gap = lambda i, j: pyo.sqrt(sum((x[i, k] - x[j, k]) ** 2 for k in range(3)))
    model.cost = pyo.Objective(expr=sum(1 / gap(i, j) for i in range(count) for j in range(i)))
    return model


def timed(command, repeats):
    """The least wall time, and what the command printed."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        times.append(time.perf_counter() - began)
    return min(times), printed


def race(path):
    cells, seconds = [], []
    for program, repeats in (["ipopt"], 1), (PROGRAM, 2):
        taken, log = timed([*program, path, "-AMPL", "max_wall_time=40"], repeats)
        count = re.search(r"Number of Iterations\.+: (\d+)", log)[1]
        cells.append(f"{taken:.2f} s ({count}{'' if 'Optimal Solution' in log else ', unsolved'})")
        seconds.append(taken)
    size = int(path.read_text().split("\n", 2)[1].split()[0])
    print(path.stem, *cells, file=sys.stderr)
    return f"`{path.stem}`", f"{size:,}", *cells, f"{seconds[0] / seconds[1]:.1f}"


def chain_file(path, n):
    """Row i is x[i] sin(x[i + 1]) + x[i + 2] / 3, so the Jacobian has 3 n nonzeros."""
    head = f"g3 1 1 0\n{n + 2} {n} 0 0 {n}\n{n} 0\n0 0\n{n + 2} 0 0\n0 0 0 1\n0 0 0 0 0\n"
    parts = [head, f"{3 * n} 0\n0 0\n0 0 0 0 0\n"]
    parts += (f"C{i}\no2\nv{i}\no41\nv{i + 1}\n" for i in range(n))
    parts += ["r\n", "4 1\n" * n, "b\n", "3\n" * (n + 2)]
    parts += (f"J{i} 3\n{i} 0\n{i + 1} 0\n{i + 2} {1 / 3}\n" for i in range(n))
    path.write_text("".join(parts))
    return path


def reading(path, n):
    chain_file(path, n)
    times = []
    for _ in range(2):
        began = time.perf_counter()
        nf.read(path)
        times.append(time.perf_counter() - began)
    megabytes, least = path.stat().st_size / 1e6, min(times)
    return (
        f"{3 * n:,}",
        f"{megabytes:.1f} MB",
        f"{least:.3f} s",
        f"{1e3 * least / megabytes:.0f} ms",
    )


def measure(folder, others):
    paths = [Path(shutil.copy(path, folder)) for path in others]
    for build in plate, reactor, charges:
        paths.append(path := folder / f"{build.__name__}.nl")
        build().write(str(path))
    races = [race(path) for path in paths]
    charges(3).write(str(tiny := folder / "tiny.nl"))
    commands = {
        '`python -c "import numpy, scipy.sparse"`': [sys.executable, "-c", "import scipy.sparse"],
        "`nlpfilter tiny -AMPL`": [*PROGRAM, tiny, "-AMPL"],
        "`ipopt tiny -AMPL`": ["ipopt", tiny, "-AMPL"],
    }
    starts = [(name, f"{timed(command, 7)[0]:.2f} s") for name, command in commands.items()]
    reads = [reading(folder / "chain.nl", n) for n in (3_334, 33_334, 333_334)]
    parts = [
        table(["model", "variables", "`ipopt`", "`nlpfilter`", "speed-up"], races),
        table(["process, on a model of 9 variables", "time"], starts),
        table(["nonzeros", "file", "`nf.read`", "for each MB"], reads),
        this_machine(int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count())) + ".",
    ]
    return "\n\n".join(parts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="more models, as text")
    parser.add_argument("--write", action="store_true", help=f"put the tables into {PAGE.name}")
    arguments = parser.parse_args()
    supply.fill()
    with tempfile.TemporaryDirectory() as folder:
        print(text := measure(Path(folder), arguments.files))
    if arguments.write:
        replace_section("nl-files", text, PAGE)


if __name__ == "__main__":
    main()
