"""Solve the Hock-Schittkowski problems in other units, and write the table in docs/units.md.

Each result is taken back to the original units and verified there.
"""

import argparse
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pages

import nlpfilter as nf
from nlpfilter.batch import select, verify
from nlpfilter.batch.selection import short_name
from nlpfilter.interfaces import catalog
from nlpfilter.model.as_callbacks import limit_pair, with_patterns

PAGE = Path(__file__).resolve().parents[1] / "docs" / "units.md"
POWERS = (-8, -6, -4, -2, 2, 4, 6, 8)
MIXED = "mixed"
PARTS = ("objective", "rows", "variables")


class Factors(NamedTuple):
    """What each number of the model is multiplied by."""

    objective: float
    rows: np.ndarray
    variables: np.ndarray


def factors_for(problem: nf.CallbackProblem, part: str, power: int | str) -> Factors:
    """With `MIXED`, each entry has a power of its own."""
    m = len(problem.constraints(problem.x0)) if problem.constraints else 0
    sizes = {"objective": 1, "rows": m, "variables": len(problem.x0)}
    factors = {name: np.ones(size) for name, size in sizes.items()}
    random = np.random.default_rng(zlib.crc32(problem.name.encode()))
    factors[part] *= 10.0 ** (random.integers(-8, 9, sizes[part]) if power == MIXED else power)
    return Factors(factors["objective"][0], factors["rows"], factors["variables"])


def rescaled(problem: nf.CallbackProblem, factors: Factors) -> nf.CallbackProblem:
    f, c, x = factors
    lower, upper = limit_pair(problem.lower, problem.upper, len(x))
    pairs = x[problem.hessian_pattern[0]] * x[problem.hessian_pattern[1]]
    changed = replace(
        problem,
        objective=lambda u: f * problem.objective(u / x),
        gradient=lambda u: f * problem.gradient(u / x) / x,
        hessian=lambda u, y, weight: problem.hessian(u / x, c * y, f * weight) / pairs,
        x0=x * problem.x0,
        lower=x * lower,
        upper=x * upper,
    )
    if not len(c):
        return changed
    lower, upper = limit_pair(problem.row_lower, problem.row_upper, len(c))
    ratios = c[problem.jacobian_pattern[0]] / x[problem.jacobian_pattern[1]]
    return replace(
        changed,
        constraints=lambda u: c * problem.constraints(u / x),
        jacobian=lambda u: ratios * problem.jacobian(u / x),
        row_lower=c * lower,
        row_upper=c * upper,
    )


def is_verified(problem: nf.CallbackProblem, factors: Factors, result: nf.Result) -> bool:
    f, c, x = factors
    y, z = np.ravel(result.multipliers) * c / f, result.bound_multipliers * x / f
    return verify(problem, result.x / x, y, z).verified


def changes() -> Iterator[tuple[str, int | str]]:
    return ((part, power) for part in PARTS for power in (*POWERS, MIXED))


def cell(problems: Sequence[Any], part: str, power: int | str) -> str:
    right, wrong, unsolved = 0, [], []
    for problem in problems:
        factors = factors_for(problem, part, power)
        result = nf.solve(rescaled(problem, factors), engine="core")
        if not result.success:
            unsolved.append(f"{problem.name} ({result.status})")
        elif is_verified(problem, factors, result):
            right += 1
        else:
            wrong.append(problem.name)
    print(part, power, right, "; unsolved:", *unsolved, "; wrong:", *wrong, flush=True)
    return f"{right} ({len(wrong)})" if wrong else str(right)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", metavar="LIST", help="only these, and leave the page alone")
    parser.add_argument("--cutest", action="store_true", help="from CUTEst, which is much faster")
    arguments = parser.parse_args()
    names = select("hs", names=arguments.names)
    if arguments.cutest:
        names = [f"cutest:{short_name(name)}" for name in names]
    problems = [replace(with_patterns(catalog.find(n)), name=short_name(n)) for n in names]
    rows = [[part, *(cell(problems, part, p) for p in (*POWERS, MIXED))] for part in PARTS]
    text = pages.table(["multiplied by", *(f"1e{power}" for power in POWERS), MIXED], rows)
    print(text)
    if not arguments.names:
        pages.replace_section("units", text, PAGE)


if __name__ == "__main__":
    main()
