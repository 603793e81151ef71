"""Cone programs from MATLAB's files: in SeDuMi's form, and in two common forms for LPs and QPs."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.io import loadmat

from nlpfilter.conic.blocks import Kind, from_blocks
from nlpfilter.conic.method.program import NO_LIMIT
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.formats.common import model_name
from nlpfilter.formats.textfile import read_bytes
from nlpfilter.model.matrices import read_matrix, read_vector

_OTHER_CONES = {"s": "semidefinite cones", "ep": "exponential cones", "p": "power cones"}


def read_problem(path: Path) -> ConeProblem:
    contents, name = _load(path), model_name(path)
    try:
        if {"K", "b", "c"} <= contents.keys() and {"A", "At"} & contents.keys():
            return _sedumi(contents, name)
        if {"P", "q", "A", "l", "u"} <= contents.keys():
            lower, upper, offset = (_vector(contents, key) for key in "lur")
            rows, curvature = _matrix(contents, "A"), _matrix(contents, "P")
            return _ranged(_vector(contents, "q"), rows, lower, upper, offset, name, curvature)
        if {"A", "b", "c", "lo", "hi"} <= contents.keys():
            b, c, lower, upper, offset = (
                _vector(contents, k) for k in ("b", "c", "lo", "hi", "z0")
            )
            rows = sparse.vstack([_matrix(contents, "A"), sparse.eye_array(len(c))], format="csr")
            return _ranged(c, rows, np.append(b, lower), np.append(b, upper), offset, name)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    raise ValueError(
        f"{path} holds {', '.join(contents)[:200] or 'nothing'}, but a problem needs SeDuMi's "
        "A or At, b, c and K; or P, q, A, l and u; or A, b, c, lo and hi"
    )


def _load(path: Path) -> dict[str, Any]:
    """The variables, or the fields of the one structure that holds them."""
    raw = read_bytes(path)
    try:
        contents = loadmat(io.BytesIO(raw))
    except NotImplementedError:
        raise ValueError(f"{path} has MATLAB's format 7.3; save it with -v7") from None
    except Exception as error:
        raise ValueError(f"{path} is no MATLAB file, or is damaged: {error}") from None
    contents = {key: value for key, value in contents.items() if not key.startswith("__")}
    return (len(contents) == 1 and _fields(*contents.values())) or contents


def _fields(structure: Any) -> dict[str, Any]:
    names = structure.dtype.names if structure.size == 1 else None
    return {name: structure[name].item() for name in names or ()}


def _sedumi(contents: dict[str, Any], name: str) -> ConeProblem:
    """Minimize c'x with Ax = b, and x in K: free, nonnegative, in cones, and in rotated ones."""
    b, c, given = _vector(contents, "b"), _vector(contents, "c"), _fields(contents["K"])
    matrix = _matrix(contents, "A") if "A" in contents else _matrix(contents, "At").T
    if matrix.shape != (len(b), len(c)):
        matrix = matrix.T
    if matrix.shape != (len(b), len(c)):
        raise ValueError(f"A has shape {matrix.T.shape}, but b has {len(b)} entries and c {len(c)}")
    sizes = {key: (values := _vector(given, key))[values != 0] for key in given}
    for key in sizes.keys() - set("flqr"):
        if len(sizes[key]):
            cones = _OTHER_CONES.get(key, "complex numbers" if "complex" in key else "its cones")
            raise ValueError(f"K.{key} is given, but {cones} are not supported")
    parts = [sizes.get(key, np.zeros(0)) for key in "flqr"]
    every = np.concatenate(parts)
    if (every != np.floor(every)).any() or (every < 0).any() or (parts[3] < 2).any():
        raise ValueError("the sizes in K must be whole and positive, and in K.r at least 2")
    if every.sum() != len(c):
        raise ValueError(f"the sizes in K add up to {every.sum():.0f}, but c has {len(c)} entries")
    kinds = np.repeat([Kind.FREE, Kind.NONNEGATIVE, Kind.CONE, Kind.ROTATED], [*map(len, parts)])
    rows = sparse.vstack([matrix, sparse.eye_array(len(c))], format="csr")
    constants = np.append(-b, np.zeros(len(c)))
    return from_blocks(c, rows, constants, [Kind.ZERO, *kinds], [len(b), *every], name=name)


def _ranged(
    c: np.ndarray, rows: Any, lower: Any, upper: Any, offset: Any, name: str, curvature: Any = None
) -> ConeProblem:
    if not rows.shape[0] == len(lower) == len(upper):
        raise ValueError(
            f"{rows.shape[0]} rows have {len(lower)} lower and {len(upper)} upper limits"
        )
    equal = lower == upper
    below, above = ~equal & (upper < NO_LIMIT), ~equal & (lower > -NO_LIMIT)
    return ConeProblem(
        c,
        sparse.vstack([rows[below], -rows[above]], format="csr"),
        np.append(upper[below], -lower[above]),
        linear=int(below.sum() + above.sum()),
        A=rows[equal],
        b=upper[equal],
        P=curvature,
        offset=offset.sum(),
        name=name,
    )


def _matrix(contents: dict[str, Any], key: str) -> sparse.csr_array:
    """Old files hold bytes in another order, which SciPy's sparse matrices cannot compute with."""
    given = contents[key]
    if sparse.issparse(given) and given.dtype.kind != "c":
        given = sparse.csc_array(
            (given.data.astype(float), given.indices, given.indptr), given.shape
        )
        given.check_format()
    return read_matrix(given, key)


def _vector(contents: dict[str, Any], key: str) -> np.ndarray:
    given = contents.get(key, np.zeros(0))
    given = _matrix(contents, key).toarray() if sparse.issparse(given) else given
    return read_vector(
        given.ravel() if not given.size else given, given.size, key, "it must be a vector"
    )
