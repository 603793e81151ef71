"""The matrices and vectors of a quadratic program, from a folder of CSV files."""

import string
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nlpfilter.formats.csv.tables import Table, expected_mark

_FILE_NAMES = {
    "Q": ("q",),
    "c": ("c",),
    "A": ("a",),
    "b": ("b",),
    "D": ("d",),
    "e": ("e",),
    "lower": ("lower", "lb", "x_lb", "xlb"),
    "upper": ("upper", "ub", "x_ub", "xub"),
    "bounds": ("bounds",),
    "x0": ("x0", "x_0", "start"),
}
_ROLES = {name: role for role, names in _FILE_NAMES.items() for name in names}
_TEXT, _WORKBOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xls", ".ods", ".numbers")
_NO_BOUND: dict[str, Any] = {
    "lower": -np.inf,
    "upper": np.inf,
    "bounds": np.array([-np.inf, np.inf]),
}


def read_arrays(folder: Path) -> dict[str, np.ndarray]:
    """The keywords of `quadratic_program` that the folder holds, with their sizes checked."""
    tables = {role: Table(path) for role, path in _find_files(folder).items()}
    empty = {role: tables.pop(role) for role in list(tables) if tables[role].is_empty}
    _check_roles(folder, tables)
    for role in sorted(empty.keys() - set("AbDe")):
        if role in ("Q", "c"):
            raise ValueError(f"{empty[role].path} is empty; fill it, or remove it if {role} is 0")
        warnings.warn(f"{empty[role].path} is empty, so it counts as missing", stacklevel=3)
    mark = expected_mark(tables.values())
    arrays: dict[str, np.ndarray] = {}
    orders: dict[frozenset[str], tuple[list[str], Path]] = {}

    def read(role: str, fits: Callable[[int, int], bool], wanted: str) -> None:
        if role not in tables:
            return
        path, reading = tables[role].path, tables[role].choose(fits, mark, wanted)
        values = reading.values
        if role in _NO_BOUND:
            values = np.where(np.isnan(values), _NO_BOUND[role], values)
        bad = np.isnan(values) if role in (*_NO_BOUND, "e") else ~np.isfinite(values)
        if bad.any():
            i, j = np.argwhere(bad)[0]
            cause = "empty; write 0 for a zero" if np.isnan(values[i, j]) else "infinite"
            raise ValueError(f"{path}, row {reading.lines[i]}: entry {j + 1} is {cause}")
        for names in reading.names:
            _check_order(names, path, *orders.setdefault(frozenset(names), (names, path)))
        arrays[role] = values

    def read_vector(role: str, size: int | None, reason: str) -> None:
        fits = lambda rows, columns: min(rows, columns) == 1 and size in (None, rows * columns)
        read(role, fits, "one row or one column" + (f" of {size}, as {reason}" if size else ""))
        if role in arrays:
            arrays[role] = arrays[role].ravel()

    read("Q", lambda rows, columns: rows == columns > 0, "a square matrix")
    if "Q" not in arrays:
        read_vector("c", None, "")
    sizing = "Q" if "Q" in arrays else "c"
    n = len(arrays[sizing])
    reason = f"{tables[sizing].path.name} has {n} variables"
    for role in ("c", "lower", "upper", "x0"):
        read_vector(role, n, reason)
    read("bounds", lambda *shape: shape == (n, 2), f"{n} rows of lower and upper, as {reason}")
    if "bounds" in arrays:
        arrays["lower"], arrays["upper"] = arrays.pop("bounds").T
    for matrix, vector in ("Ab", "De"):
        read(matrix, lambda _, columns: columns == n, f"{n} columns, as {reason}")
        if matrix in arrays:
            m = len(arrays[matrix])
            read_vector(vector, m, f"{tables[matrix].path.name} has {m} rows")
    return arrays


def _find_files(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        kind = NotADirectoryError if folder.exists() else FileNotFoundError
        raise kind(f"{folder} is not a folder; give the folder that holds Q.csv and c.csv")
    found: dict[str, Path] = {}
    paths = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~")))
    role_of = lambda path: _ROLES.get(path.stem.strip().lower().removesuffix(".csv"))
    for path in paths:
        role, suffix = role_of(path), path.suffix.lower()
        if role and suffix in _TEXT and found.setdefault(role, path) != path:
            raise ValueError(f"{found[role]} and {path.name} both give {role}; remove one")
        if not role and suffix == ".csv":
            warnings.warn(
                f"{path} is not read; the names that are read are {', '.join(_FILE_NAMES)}",
                stacklevel=4,
            )
    for path in paths:
        if path.suffix.lower() in _WORKBOOKS and role_of(path) not in (None, *found):
            raise ValueError(f"{path} is a workbook; save it as {path.stem}.csv")
    return found


def _check_order(names: list[str], path: Path, earlier: list[str], origin: Path) -> None:
    """Entries are matched by position, so names must not suggest another matching."""
    stems = [name.rstrip(string.digits) for name in names]
    counts = [int(name[len(stem) :] or 0) for name, stem in zip(names, stems, strict=True)]
    if names != earlier and sorted(names) == sorted(earlier):
        cause = f"but {origin.name} has them in another order"
    elif len(set(stems)) == 1 and counts != sorted(counts):
        cause = "which are out of order"
    else:
        return
    raise ValueError(
        f"{path} has the names {', '.join(names[:10])}, {cause}; entries are matched by position, "
        "so use one order throughout"
    )


def _check_roles(folder: Path, tables: dict[str, Table]) -> None:
    if "Q" not in tables and "c" not in tables:
        raise ValueError(f"{folder} has no objective: Q.csv and c.csv are both missing or empty")
    for given, missing in ("Ab", "bA", "De", "eD"):
        if given in tables and missing not in tables:
            raise ValueError(f"{tables[given].path} needs {missing}.csv, which is missing or empty")
    for side in ("lower", "upper"):
        if side in tables and "bounds" in tables:
            both = f"{tables[side].path} and {tables['bounds'].path.name}"
            raise ValueError(f"{both} both give the {side} bounds; remove one")
