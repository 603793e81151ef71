"""The CUTEst collection, compiled from Fortran through pycutest (the `cutest` extra)."""

import functools
import hashlib
import importlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nlpfilter.formats.sif import checked_parameters, limits, match_name
from nlpfilter.model.callbacks import CallbackProblem

__all__ = ["classification", "load", "names", "size"]

_INSTRUCTIONS = "https://jfowkes.github.io/pycutest/"
_HOLDER = "pycutest_cache_holder"

# pycutest's Hessian has no objective weight, but w H(y / w) is the weighted one. This power of two
# stands in for w = 0: scaling by it is exact, where H(y) - H(0) would cancel digits.
_NEGLIGIBLE_WEIGHT = 2.0**-200

# Setting a problem up changes the working directory for a moment, and is not reentrant.
_setup_lock = threading.Lock()


def names() -> list[str]:
    """List the problems in the folder that MASTSIF names."""
    folder = _sif_folder().resolve()
    return list(_listing(folder, folder.stat().st_mtime_ns))


def classification(name: str) -> str:
    """Return the problem's CUTEst classification, such as OOR2-AY-4-2, or "" if it has none."""
    text = _sif_file(name).read_text("latin-1")
    found = re.search(r"^\*\s*classification\s+(\S+)", text, re.IGNORECASE | re.MULTILINE)
    return found[1] if found else ""


def size(name: str, /, **sif_params: float) -> tuple[int, int]:
    """Count the problem's variables and constraint rows without compiling it."""
    return extent(name, **sif_params)[:2]


def extent(name: str, /, **sif_params: float) -> tuple[int, int, int]:
    """Count the variables, the rows and the bytes of the decoded data."""
    file = _sif_file(name)
    summary, data_bytes = _decode(file, _parameters(file, sif_params))
    count = lambda noun: sum(map(int, re.findall(rf"There (?:is|are) +(\d+) .*{noun}", summary)))
    return count("variable"), count("constraint"), data_bytes


def load(name: str, /, **sif_params: float) -> CallbackProblem:
    """Return a CUTEst problem with its fixed variables kept, compiling it on first use."""
    file = _sif_file(name)
    entry = _cache_entry(file, _parameters(file, sif_params))
    with _setup_lock:
        problem = _pycutest().import_problem(file.stem, entry, drop_fixed_variables=False)
    return _callbacks(problem, file.stem)


def _callbacks(problem: Any, name: str) -> CallbackProblem:
    # The public methods build and slice SciPy matrices, which costs far more than the evaluation.
    fortran = problem._module
    vector = lambda values: _vector(values, problem.n)
    x0 = np.array(problem.x0, dtype=float)
    constrained = problem.m > 0

    rows, columns, _ = fortran.sphess(x0, np.ones(problem.m)) if constrained else fortran.sphess(x0)
    triangle = np.flatnonzero(rows >= columns)

    def hessian(x: np.ndarray, multipliers: np.ndarray, objective_weight: float) -> np.ndarray:
        if not constrained:
            return objective_weight * fortran.sphess(vector(x))[2][triangle]
        weight = float(objective_weight) or _NEGLIGIBLE_WEIGHT
        scaled = _vector(multipliers, problem.m) / weight
        return weight * fortran.sphess(vector(x), scaled)[2][triangle]

    row_fields: dict[str, Any] = {}
    if constrained:
        # The arrays of the first call are longer than what CUTEst fills, if its count was a bound.
        fortran.scons(x0)
        _, jacobian_columns, jacobian_rows, _ = fortran.scons(x0)
        row_fields = {
            "constraints": lambda x: fortran.cons(vector(x)),
            "jacobian": lambda x: fortran.scons(vector(x))[3],
            "jacobian_pattern": (jacobian_rows, jacobian_columns),
            "row_lower": limits(problem.cl),
            "row_upper": limits(problem.cu),
        }
    return CallbackProblem(
        objective=lambda x: fortran.obj(vector(x)),
        x0=x0,
        gradient=lambda x: fortran.obj(vector(x), 1)[1],
        hessian=hessian,
        hessian_pattern=(rows[triangle], columns[triangle]),
        lower=limits(problem.bl),
        upper=limits(problem.bu),
        name=name,
        **row_fields,
    )


def _vector(values: Any, length: int) -> np.ndarray:
    """The Fortran side reads raw memory, and does not check that it is contiguous."""
    array = np.ascontiguousarray(values, dtype=np.float64)
    if array.shape != (length,):
        raise ValueError(f"expected a vector of length {length}, not shape {array.shape}")
    return array


def _pycutest() -> Any:
    """Import pycutest, keeping its cache out of the working directory."""
    if "pycutest" in sys.modules:
        return sys.modules["pycutest"]
    if importlib.util.find_spec("pycutest") is None:
        raise ImportError("CUTEst problems need pycutest: install nlpfilter's `cutest` extra")
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cache = Path(os.environ.get("PYCUTEST_CACHE") or user_cache / "nlpfilter" / "pycutest")
    cache.mkdir(parents=True, exist_ok=True)
    os.environ["PYCUTEST_CACHE"] = str(cache.resolve())
    try:
        return importlib.import_module("pycutest")
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"CUTEst is not usable: {error} (See {_INSTRUCTIONS}, or use s2mpj:NAME, "
            "which needs no Fortran.)"
        ) from error


def _sif_folder() -> Path:
    return Path(_pycutest().get_mastsif_path())


@functools.lru_cache(1)
def _listing(folder: Path, _changed: int) -> list[str]:
    return sorted(name[:-4] for name in os.listdir(folder) if name.endswith(".SIF"))


def _sif_file(name: str) -> Path:
    return _sif_folder() / f"{match_name(name, names(), 'CUTEst')}.SIF"


def _parameters(file: Path, given: Mapping[str, float]) -> dict[str, float]:
    if not given:
        return {}
    lines = re.findall(r"^[ *]([IR])E +(\S+).*\$-PARAMETER", file.read_text("latin-1"), re.M)
    declared: dict[str, type] = {key: int if kind == "I" else float for kind, key in lines}
    return checked_parameters(file.stem, given, declared)


def _decode(file: Path, parameters: Mapping[str, float]) -> tuple[str, int]:
    """Run the SIF decoder in a scratch folder. Return its summary and the size of its data."""
    settings = ",".join(f"{key}={value}" for key, value in parameters.items())
    options = ["-param", settings, "-force"] if parameters else []
    with tempfile.TemporaryDirectory() as scratch:
        command = [_pycutest().get_sifdecoder_path(), *options, str(file.resolve())]
        decoder = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
        data = Path(scratch, "OUTSDIF.d")
        if decoder.returncode != 0 or not data.exists():
            raise RuntimeError(f"could not decode {file.stem}: {_last_line(decoder)}")
        return decoder.stdout, data.stat().st_size


def _cache_entry(file: Path, parameters: Mapping[str, float]) -> str:
    """Return the name of a complete cache folder for the problem, building one if need be."""
    import fcntl  # Not on Windows, where pycutest has by now refused to load.

    # pycutest's own folder names round the values, and cannot be imported if one has a point.
    digest = hashlib.sha256(repr(sorted(parameters.items())).encode()).hexdigest()[:12]
    entry = f"{file.stem}_{digest}" if parameters else file.stem
    cache = Path(_pycutest().get_cache_path())
    folder = cache / _HOLDER / entry
    if not _is_complete(folder):
        folder.parent.mkdir(exist_ok=True)
        (folder.parent / "__init__.py").touch()
        with open(cache / f"{entry}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not _is_complete(folder):
                _build(file.stem, parameters, folder)
        importlib.invalidate_caches()
    return entry


def _is_complete(folder: Path) -> bool:
    library = folder / f"_pycutestitf{sysconfig.get_config_var('EXT_SUFFIX')}"
    return library.is_file() and (folder / "__init__.py").is_file()


def _build(name: str, parameters: Mapping[str, float], folder: Path) -> None:
    """Have pycutest compile in a private cache, and move the result into place in one step.

    A process of its own keeps the build's output and changes of directory away from the caller.
    """
    # Without -force, the decoder takes only the values that the SIF file lists.
    settings = f"sifParams={dict(parameters)!r}, sifOptions=['-force']" if parameters else ""
    program = f"import pycutest; pycutest.import_problem({name!r}, {settings})"
    with tempfile.TemporaryDirectory(dir=folder.parent.parent, prefix="building-") as scratch:
        paths = {"PYCUTEST_CACHE": scratch, "MASTSIF": str(_sif_folder().resolve())}
        build = subprocess.run(
            [sys.executable, "-c", program], env=os.environ | paths, capture_output=True, text=True
        )
        built = [each for each in Path(scratch, _HOLDER).glob("*") if _is_complete(each)]
        if not built:
            raise RuntimeError(f"could not build {name}: {_last_line(build)}")
        shutil.rmtree(folder, ignore_errors=True)
        built[0].rename(folder)


def _last_line(process: subprocess.CompletedProcess[str]) -> str:
    lines = (process.stderr.strip() or process.stdout.strip()).splitlines()
    return lines[-1].strip() if lines else f"exit code {process.returncode}"
