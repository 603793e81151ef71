"""A built library, called from Python as C would call it."""

import ctypes
import json
import os
import shutil
import tempfile
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nlpfilter.export.folder import FORMAT
from nlpfilter.export.names import layout_digest
from nlpfilter.export.program import Start
from nlpfilter.export.writing import origin_of
from nlpfilter.method.state import Answer
from nlpfilter.model.source import objective_sign
from nlpfilter.model.trees import join
from nlpfilter.result import Origin, Proofs, Result, make_result
from nlpfilter.status import Status
from nlpfilter.task import read_task

_REALS, _ADDRESS = ctypes.POINTER(ctypes.c_double), ctypes.c_void_p
_LARGEST_INT = 2**31 - 1


class _Info(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("status", "iterations", "evaluations")),
        *((name, ctypes.c_double) for name in ("objective", "violation", "mu")),
        *((name, _REALS) for name in ("multipliers", "bound_multipliers", "constraint_values")),
        ("certificate", _REALS),
        ("objectives", _REALS),
    )


def load(library: str | os.PathLike[str], problem: Any, *, name: str | None = None) -> "Library":
    """Open the shared library that was built from `export_c(problem, ..., name=name)`.

    `name` defaults to that of the file, so `libmpc.so` holds `mpc`.
    """
    return Library(Path(library).expanduser(), problem, name)


class Library:
    """What `load` returns. It has one work array, which remembers the last solve."""

    def __init__(self, path: Path, problem: Any, name: str | None) -> None:
        self._origin = origin_of(problem, {"reformulate": False})
        self._library, stem = _opened(path), path.name.partition(".")[0]
        names = [name] if name else [stem.removeprefix("lib"), stem, "solver"]
        if not (found := [n for n in names if hasattr(self._library, f"{n}_description")]):
            raise ValueError(f"{path} holds no exported solver named {names[0]!r}; give its name=")
        self._name = found[0]
        own = json.loads(self._function("description", ctypes.c_char_p)())
        if own["format"] > FORMAT:
            raise ValueError(f"{path} was exported by a newer nlpfilter; upgrade to load it")
        if own["layout"] != layout_digest(self._origin.source):
            raise ValueError(f"{path} was exported for other variables, rows or params")
        self._proves_with_bounds = own["proves_with_bounds"]
        self._options = replace(self._origin.options, max_iter=own["max_iter"], tol=own["tol"])
        self._work = np.zeros(self._function("work_size", ctypes.c_size_t)(), np.uint8)
        self._solve = self._function("solve", ctypes.c_int, *[_ADDRESS] * 4)
        self._set_max_iter = self._function("set_max_iter", None, _ADDRESS, ctypes.c_int)
        self._set_tol = self._function("set_tol", None, _ADDRESS, ctypes.c_double)
        self._set_start = self._function("set_start", None, _ADDRESS, ctypes.c_int)
        self._last: np.ndarray | None = None
        self._lock = threading.Lock()

    def __call__(
        self,
        x0: Any = None,
        *,
        params: Any = None,
        start: str = "cold",
        max_iter: int | None = None,
        tol: float | None = None,
    ) -> Result:
        """Solve. `start` is "cold", "warm" or, for stages, "shifted".

        `x0` defaults to the problem's own for a cold start, and otherwise to the last solution.
        """
        problem, source = self._origin.problem, self._origin.source
        ways = [way.name.lower() for way in Start][: 2 + hasattr(source, "shift")]
        if start not in ways:
            raise ValueError(f"start must be one of {ways}, but is {start!r}")
        given = {"max_iter": max_iter, "tol": tol}
        changes: Any = {name: value for name, value in given.items() if value is not None}
        options = replace(self._options, **changes) if changes else self._options
        x, _, data = read_task(source, x0, params)
        numbers, info = np.array(join([np.asarray(leaf, float) for leaf in data])), _Info()
        with self._lock:
            goes_on = x0 is None and start != "cold" and self._last is not None
            x, work = np.array(self._last if goes_on else x), self._work.ctypes.data
            self._set_max_iter(work, min(options.max_iter, _LARGEST_INT))
            self._set_tol(work, options.tol)
            self._set_start(work, ways.index(start))
            self._solve(work, numbers.ctypes.data, x.ctypes.data, ctypes.byref(info))
            self._last, n, m = x.copy(), x.size, source.rows.size
            c, y = _copied(info.constraint_values, m), _copied(info.multipliers, m)
            z, proofs = _copied(info.bound_multipliers, n), self._proofs(info)
            f = objective_sign(problem) * info.objective
            if hasattr(source, "costs"):
                f = _copied(info.objectives, source.costs.size)
        answer = Answer(x, f, c, y, z, info.mu, 1.0, info.violation, None, None)
        counts = Status(info.status), info.iterations, info.evaluations
        origin = Origin(problem, options, "c", self._origin.sibling)
        return make_result(origin, answer, counts, data, proofs=proofs)

    def _proofs(self, info: _Info) -> Proofs | None:
        if not info.certificate:
            return None
        variables, rows = self._origin.source.variables, self._origin.source.rows
        if info.status == Status.UNBOUNDED:
            return Proofs(None, variables.unflatten(_copied(info.certificate, variables.size)))
        if not self._proves_with_bounds:
            return Proofs(rows.unflatten(_copied(info.certificate, rows.size)), None)
        y, z = np.split(_copied(info.certificate, rows.size + variables.size), [rows.size])
        return Proofs((rows.unflatten(y), variables.unflatten(z)), None)

    def _function(self, suffix: str, returns: Any, *arguments: Any) -> Any:
        return ctypes.CFUNCTYPE(returns, *arguments)((f"{self._name}_{suffix}", self._library))

    def __repr__(self) -> str:
        return f"<exported solver {self._name!r} for {self._origin.problem!r}>"


def _copied(pointer: Any, size: int) -> np.ndarray:
    return np.array(pointer[:size], float)


def _opened(path: Path) -> ctypes.CDLL:
    """A copy, since a process keeps the first library that it has loaded from a path."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        copy = shutil.copyfile(path, Path(scratch, path.name))
        try:
            return ctypes.CDLL(str(copy))
        except OSError as error:
            cause = str(error).replace(str(copy), str(path))
            raise OSError(f"cannot load a shared library for this machine: {cause}") from None
