"""Problems by name: HS71, cutest:DTOC3:N=50, s2mpj:DTOC3, model.py, model.nl or a QP folder."""

import difflib
import importlib
import inspect
import os
import runpy
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import nlpfilter.problems as problems
from nlpfilter.formats.sif import LISTED_SETS, listed_set, match_name
from nlpfilter.interfaces.assignments import split_assignments
from nlpfilter.interfaces.files import is_model_file, read
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.problem import Problem
from nlpfilter.model.source import is_problem, source_of

__all__ = ["classification", "collections", "find", "members", "size", "spelling"]

_EXTERNAL = ("cutest", "s2mpj")


class _Entry(NamedTuple):
    origin: str
    """One of bundled, cutest, s2mpj, file and data."""
    name: str
    parameters: dict[str, Any]


def find(name: str | os.PathLike[str], /, **parameters: Any) -> Problem | CallbackProblem:
    """Build the named problem. Parameters may also follow the name, as in `cutest:DTOC3:N=50`.

    A Python file defines `problem`: a problem, or a function of the parameters that returns one.
    """
    entry = _parse(name, parameters)
    if entry.origin in _EXTERNAL:
        return _interface(entry.origin).load(entry.name, **entry.parameters)
    if entry.origin == "file":
        return _from_file(Path(entry.name), entry.parameters)
    if entry.origin == "data":
        _refuse_parameters(entry.name, entry.parameters)
        return read(entry.name)
    return problems.load(entry.name, **entry.parameters)


def spelling(name: str | os.PathLike[str], /, **parameters: Any) -> str:
    """Check that the problem exists, without building it, and return its one full name."""
    entry = _parse(name, parameters)
    prefix = [entry.origin] if entry.origin in _EXTERNAL else []
    settings = [f"{key}={value}" for key, value in sorted(entry.parameters.items())]
    return ":".join([*prefix, entry.name, *settings])


def classification(name: str) -> str:
    """Return the problem's CUTEst classification, or "" if it has none."""
    entry = _parse(name, {})
    if entry.origin in _EXTERNAL:
        return _interface(entry.origin).classification(entry.name)
    return (problems.info(entry.name).classification or "") if entry.origin == "bundled" else ""


def size(name: str) -> tuple[int, int]:
    """Count the problem's variables and constraint rows."""
    entry = _parse(name, {})
    if entry.origin in _EXTERNAL:
        return _interface(entry.origin).size(entry.name, **entry.parameters)
    source = source_of(find(name))
    return source.variables.size, source.rows.size


def collections() -> list[str]:
    """List the sets of problems."""
    return [*problems.collections(), *_EXTERNAL, *LISTED_SETS]


def members(collection: str) -> list[str]:
    """List a set's problems by their full names."""
    origin = collection.lower()
    if origin in LISTED_SETS:
        return [f"cutest:{member}" for member in listed_set(origin)]
    if origin in _EXTERNAL:
        return [f"{origin}:{name}" for name in _interface(origin).names()]
    return problems.names(collection)


def _interface(name: str) -> Any:
    return importlib.import_module(f"nlpfilter.formats.sif.{name}")


def _parse(given: str | os.PathLike[str], parameters: Mapping[str, Any]) -> _Entry:
    name, inline = split_assignments(os.fspath(given))
    chosen = inline | dict(parameters)
    origin, _, rest = name.partition(":")
    if (origin := origin.lower()) in _EXTERNAL and rest:
        return _Entry(origin, match_name(rest, _interface(origin).names(), origin), chosen)
    path = Path(name).expanduser()
    # A bundled name wins over a folder that happens to share it; ./NAME means the folder.
    bundled = isinstance(given, str) and name.casefold() in map(str.casefold, problems.names())
    if name and not bundled:
        if path.is_dir() or is_model_file(path):
            return _Entry("data", str(path), chosen)
        if path.is_file() and path.suffix == ".py":
            return _Entry("file", str(path), chosen)
        if path.exists():
            raise ValueError(
                f"{path} is neither a Python file nor a folder of CSV files, "
                "nor .nl, .mps, .qps, .cbf or .mat"
            )
        if path.suffix or os.path.dirname(name):
            raise ValueError(f"there is no file or folder {name}")
        if name.lower() in collections():
            raise ValueError(f"{name} is a set of problems; name one of them")
        if close := difflib.get_close_matches(name.lower(), collections(), n=1, cutoff=0.8):
            raise ValueError(f"unknown problem {name!r}; did you mean the set {close[0]}?")
    return _Entry("bundled", problems.info(name).name, chosen)


def _from_file(path: Path, parameters: Mapping[str, Any]) -> Problem | CallbackProblem:
    # As under `python FILE`, the file may import its neighbours.
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)
    try:
        problem = runpy.run_path(str(path), run_name=f"<{path.stem}>").get("problem")
        if inspect.isfunction(problem):
            problem = problem(**parameters)
        elif problem is not None:
            _refuse_parameters(str(path), parameters)
    finally:
        sys.path.remove(folder)
    if problem is None or not is_problem(problem):
        found = "does not define it" if problem is None else f"gives a {type(problem).__name__}"
        raise ValueError(f"{path} must define `problem` as an nlpfilter.Problem, but {found}")
    return problem


def _refuse_parameters(name: str, parameters: Mapping[str, Any]) -> None:
    if parameters:
        raise ValueError(f"{name} takes no parameters, but was given {', '.join(parameters)}")
