"""AMPL's `.sol` files, as text, which AMPL reads whatever the form of the model's file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlpfilter.formats.nl.header import Header

_REAL_BY_VARIABLE = 4
_HAS_TOLERANCE = "3"


class Solution(NamedTuple):
    message: str
    code: int
    """AMPL's `solve_result_num`."""
    objective: int
    x: np.ndarray
    duals: np.ndarray
    suffixes: dict[str, np.ma.MaskedArray]
    """On the variables."""


def write_solution(path: Path, header: Header, solution: Solution) -> None:
    # An empty line ends the message.
    lines = [*(line for line in solution.message.splitlines() if line.strip()), ""]
    count = int(float(header.options[0])) if header.options else 0
    if count > 0:
        options = [*header.options[1:], *["0"] * 9][: min(count, 9)]
        tolerance = header.options[count + 1 :][:1] if options[1:2] == [_HAS_TOLERANCE] else ()
        sizes = header.rows, header.rows, header.variables, header.variables
        lines += ["Options", str(len(options) + 2 * len(tolerance)), *options]
        lines += [*map(str, sizes), *tolerance]
    lines += map(repr, np.concatenate([solution.duals, solution.x]).tolist())
    lines.append(f"objno {solution.objective} {solution.code}")
    for name, values in solution.suffixes.items():
        if given := np.flatnonzero(~np.ma.getmaskarray(values)).tolist():
            lines += [f"suffix {_REAL_BY_VARIABLE} {len(given)} {len(name) + 1} 0 0", name]
            lines += map("{} {!r}".format, given, values.compressed().tolist())
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
