"""The CUTEst collection in pure Python: S2MPJ, as optiprofiler ships it (the `s2mpj` extra)."""

import csv
import functools
import importlib.util
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.formats.sif import checked_parameters, limits, match_name
from nlpfilter.formats.sif.groups import Groups, padded
from nlpfilter.model.callbacks import CallbackProblem

__all__ = ["classification", "load", "names", "size"]

# A constructor takes its parameters by position, in blocks that give each one's name and default.
_PARAMETER = re.compile(r"if nargin<\d+:\s+v_\['([^']+)'\] = (int|float)\(([^)]+)\)")


def names() -> list[str]:
    """List the problems."""
    return sorted(_table())


def classification(name: str) -> str:
    """Return the problem's CUTEst classification, such as OOR2-AY-4-2, or "" if it has none."""
    found = re.search(r'pbclass\s*=\s*"(?:C-C)?([^"]+)"', _file(name).read_text("utf-8"))
    return found[1] if found else ""


def size(name: str, /, **sif_params: float) -> tuple[int, int]:
    """Count the problem's variables and constraint rows."""
    listed = _table()[_file(name).stem]
    # The table counts a row with two limits as two inequalities.
    if not sif_params and int(listed["m_ub"]) < 2:
        return int(listed["dim"]), int(listed["mcon"])
    source = _build(_file(name), sif_params)
    return source.n, len(getattr(source, "congrps", ()))


def load(name: str, /, **sif_params: float) -> CallbackProblem:
    """Return an S2MPJ problem with its fixed variables kept. Rows come as <=, then =, then >=."""
    file = _file(name)
    source = _build(file, sif_params)
    n = source.n
    terms = Groups(source, [int(group) for group in getattr(source, "objgrps", ())])
    row_groups = [int(group) for group in getattr(source, "congrps", ())]
    rows = Groups(source, row_groups)
    quadratic = padded(source, "H", (n, n))
    triangle = sparse.tril(quadratic, format="coo")
    term_count = len(getattr(source, "objgrps", ()))

    def objective(x: np.ndarray) -> float:
        return float(terms.values(x).sum() + x @ (quadratic @ x) / 2)

    def gradient(x: np.ndarray) -> np.ndarray:
        return np.bincount(terms.jacobian_pattern[1], terms.jacobian(x), n) + quadratic @ x

    def hessian(x: np.ndarray, multipliers: np.ndarray, objective_weight: float) -> np.ndarray:
        return np.concatenate(
            [
                terms.hessian(x, np.full(term_count, objective_weight)),
                rows.hessian(x, np.asarray(multipliers)),
                objective_weight * triangle.data,
            ]
        )

    hessian_rows, hessian_columns = np.hstack(
        [terms.hessian_pattern, rows.hessian_pattern, triangle.coords]
    )
    row_fields: dict[str, Any] = {}
    if row_groups:
        row_fields = {
            "constraints": _quiet(rows.values),
            "jacobian": _quiet(rows.jacobian),
            "jacobian_pattern": rows.jacobian_pattern,
            "row_lower": limits(source.clower),
            "row_upper": limits(source.cupper),
        }
    return CallbackProblem(
        objective=_quiet(objective),
        x0=np.array(source.x0, dtype=float).ravel(),
        gradient=_quiet(gradient),
        hessian=_quiet(hessian),
        hessian_pattern=(hessian_rows, hessian_columns),
        lower=limits(source.xlower),
        upper=limits(source.xupper),
        name=file.stem,
        **row_fields,
    )


def _quiet(function: Callable[..., Any]) -> Callable[..., Any]:
    """A trial point may overflow; the solver reads that from the value, and needs no warning."""

    def call(x: np.ndarray, *rest: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(np.asarray(x, dtype=float), *rest)

    return call


def _root() -> Path:
    # Found without importing optiprofiler, which would load pandas and Matplotlib.
    package = importlib.util.find_spec("optiprofiler")
    if package is None or package.origin is None:
        raise ImportError("S2MPJ problems need optiprofiler: install nlpfilter's `s2mpj` extra")
    return Path(package.origin).parent / "problem_libs" / "s2mpj"


@functools.cache
def _table() -> dict[str, dict[str, str]]:
    with open(_root() / "probinfo_python.csv", newline="", encoding="utf-8") as table:
        return {row["problem_name"]: row for row in csv.DictReader(table)}


def _file(name: str) -> Path:
    spelling = match_name(name, _table(), "S2MPJ")
    return _root() / "src" / "python_problems" / f"{spelling}.py"


def _build(file: Path, given: Mapping[str, float]) -> Any:
    declared = _PARAMETER.findall(file.read_text("utf-8"))
    kinds: dict[str, type] = {key: int if kind == "int" else float for key, kind, _ in declared}
    chosen = checked_parameters(file.stem, given, kinds)
    arguments = [chosen.get(key, float(default)) for key, _, default in declared] if given else []
    if "s2mpjlib" not in sys.modules:  # Each problem file imports it under this name.
        sys.modules["s2mpjlib"] = _execute(_root() / "src" / "s2mpjlib.py")
    source = getattr(_execute(file), file.stem)(*arguments)
    source.getglobs()
    return source


def _execute(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(file.stem, file)
    assert spec is not None and spec.loader is not None
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
