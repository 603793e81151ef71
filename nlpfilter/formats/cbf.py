"""Cone programs in the Conic Benchmark Format."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from nlpfilter.conic.blocks import Kind, from_blocks
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.formats.common import model_name, warn_of_integers
from nlpfilter.formats.textfile import decode, read_bytes

_KINDS = {
    **{"F": Kind.FREE, "L=": Kind.ZERO, "L+": Kind.NONNEGATIVE, "L-": Kind.NONPOSITIVE},
    **{"Q": Kind.CONE, "QR": Kind.ROTATED},
}
_OTHER_CONES = {
    r"PSD|SVEC|^(OBJF|F|H|D)COORD": "semidefinite cones",
    "EXP": "exponential cones",
    "POW": "power cones",
    "GMEAN": "geometric mean cones",
    "NORM": "cones of other norms",
}
_INDICES = {"OBJACOORD": ("VAR",), "ACOORD": ("CON", "VAR"), "BCOORD": ("CON",), "INT": ("VAR",)}
_MOST_UNUSED = 10**6
"""Variables or rows beyond one for each character. A file cannot even mention more."""


def read_problem(path: Path) -> ConeProblem:
    """Of a sequence of problems, the first."""
    file = _File(path)
    found, name = file.sections(), model_name(path)
    (own_kinds, own_sizes), (kinds, sizes) = found["VAR"], found.get("CON", ([], []))
    n, m = sum(own_sizes), sum(sizes)
    warn_of_integers(len(found.get("INT", ())), name, stacklevel=3)

    def array(keyword: str, shape: tuple[int, int]) -> Any:
        table = found.get(keyword, np.zeros((0, 2)))
        rows, columns = table[:, 0].astype(int), table[:, -2].astype(int) * (shape[1] > 1)
        return sparse.csr_array((table[:, -1], (rows, columns)), shape)

    try:
        return from_blocks(
            array("OBJACOORD", (n, 1)).toarray().ravel(),
            sparse.vstack([array("ACOORD", (m, n)), sparse.eye_array(n)], format="csr"),
            np.append(array("BCOORD", (m, 1)).toarray(), np.zeros(n)),
            kinds + own_kinds,
            sizes + own_sizes,
            offset=found.get("OBJBCOORD", 0.0),
            maximize=found["OBJSENSE"] == "MAX",
            name=name,
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _File:
    def __init__(self, path: Path) -> None:
        text = decode(read_bytes(path), path)
        self._path, self._most, self._number = path, len(text) + _MOST_UNUSED, 0
        stripped = (line.partition("#")[0].strip() for line in text.split("\n"))
        self._lines: Iterator[tuple[int, str]] = (p for p in enumerate(stripped, 1) if p[1])

    def sections(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for self._number, keyword in self._lines:  # noqa: B020
            if not found and keyword != "VER":
                self._refuse(f"a CBF file starts with VER, but this one with {keyword[:40]!r}")
            if keyword == "CHANGE":
                break
            if keyword in found:
                self._refuse(f"{keyword} comes a second time")
            found[keyword] = self._section(keyword, found)
        for keyword in (each for each in ("VER", "OBJSENSE", "VAR") if each not in found):
            self._refuse(f"{keyword} is missing; is the file cut off?")
        return found

    def _section(self, keyword: str, found: dict[str, Any]) -> Any:
        if keyword == "VER":
            if not 1 <= (version := self._fields(keyword, int)[0]) <= 4:
                self._refuse(f"version {version} of CBF is not known")
            return version
        if keyword == "OBJSENSE":
            if (sense := self._fields(keyword, str)[0].upper()) not in ("MIN", "MAX"):
                self._refuse(f"OBJSENSE must be MIN or MAX, but is {sense[:40]!r}")
            return sense
        if keyword == "OBJBCOORD":
            return self._fields(keyword, float)[0]
        if keyword in ("VAR", "CON"):
            return self._cones(keyword)
        if keyword not in _INDICES:
            self._refuse_cone(keyword, "keyword")
        return self._table(keyword, found)

    def _cones(self, keyword: str) -> tuple[list[Kind], list[int]]:
        (total, count), kinds, sizes = self._fields(keyword, int, int), [], []
        if total > self._most:
            self._refuse(f"{keyword} declares {total:,} entries, far more than the file can use")
        for _ in range(count):
            name, size = self._fields(keyword, str, int)
            if name not in _KINDS:
                self._refuse_cone(name, "cone")
            if size < 1 + (name == "QR"):
                self._refuse(f"a cone {name} cannot have the size {size}")
            kinds.append(_KINDS[name])
            sizes.append(size)
        if sum(sizes) != total:
            self._refuse(f"the cones of {keyword} add up to {sum(sizes)}, and not to {total}")
        return kinds, sizes

    def _table(self, keyword: str, found: dict[str, Any]) -> np.ndarray:
        """A row for each line: its indices, and then its number."""
        ranges = [sum(found[of][1]) if of in found else 0 for of in _INDICES[keyword]]
        kinds = [int] * len(ranges) + [float] * (keyword != "INT")
        rows, numbers = [], []
        for _ in range(self._fields(keyword, int)[0]):
            rows.append(self._fields(keyword, *kinds))
            numbers.append(self._number)
        table = np.array(rows, float).reshape(-1, len(kinds))
        indices = table[:, : len(ranges)]
        repeated = np.ones(len(table), bool)
        repeated[np.unique(indices @ [self._most, 1][-len(ranges) :], return_index=True)[1]] = False
        for is_bad, fault in (
            (((indices < 0) | (indices >= ranges)).any(axis=1), "an index is out of range"),
            (~np.isfinite(table[:, -1]), "the number is not finite"),
            (repeated, "this entry was given before"),
        ):
            if is_bad.any():
                self._number = numbers[is_bad.argmax()]
                self._refuse(f"in {keyword}, {fault}")
        return table

    def _fields(self, keyword: str, *kinds: Any) -> list[Any]:
        self._number, line = next(self._lines, (self._number, ""))
        if not line:
            self._refuse(f"{keyword} ends too soon; is the file cut off?")
        try:
            return [kind(word) for kind, word in zip(kinds, line.split(), strict=True)]
        except ValueError:
            words = {int: "a whole number", float: "a number", str: "a name"}
            wanted = ", ".join(words[kind] for kind in kinds)
            self._refuse(f"{keyword} needs {wanted} here, but has {line[:60]!r}")

    def _refuse_cone(self, word: str, what: str) -> NoReturn:
        for pattern, cones in _OTHER_CONES.items():
            if re.search(pattern, word):
                self._refuse(f"{cones} ({word[:40]}) are not supported, only second-order ones")
        self._refuse(f"{word[:40]!r} is no {what} of CBF")

    def _refuse(self, reason: str) -> NoReturn:
        raise ValueError(f"{self._path}, line {max(self._number, 1)}: {reason}") from None
