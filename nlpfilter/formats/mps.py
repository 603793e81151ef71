"""Linear and quadratic programs from MPS and QPS files, through HiGHS's reader."""

import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.formats.common import model_name, warn_of_integers
from nlpfilter.formats.textfile import decode, read_bytes
from nlpfilter.model.callbacks import CallbackProblem, FileProblem


def read_problem(path: Path) -> CallbackProblem:
    try:
        import highspy
    except ImportError as error:
        raise ImportError(
            f"{path} needs highspy: install nlpfilter with its `mps` extra"
        ) from error
    model = _read_with(highspy.Highs(), path)
    lp, name = model.lp_, model_name(path)
    n, m = lp.num_col_, lp.num_row_
    if not n:
        raise ValueError(f"{path}: the model has no variables")
    variable_names, row_names = lp.col_names_ or None, lp.row_names_ or None
    kinds = np.array([kind.name for kind in lp.integrality_], str)
    if (semi := np.flatnonzero(np.char.startswith(kinds, "kSemi"))).size:
        culprit = variable_names[semi[0]] if variable_names else f"x[{semi[0]}]"
        raise ValueError(f"{path}: semi-continuous variables are not supported: {culprit}")
    warn_of_integers(int((kinds == "kInteger").sum()), name, stacklevel=3)
    rows = _by_columns(lp.a_matrix_, (m, n))
    triangle = sparse.coo_array((n, n))
    if model.hessian_.dim_:
        triangle = sparse.tril(_by_columns(model.hessian_, (n, n)), format="coo")
    whole, matrix = (triangle + sparse.tril(triangle, -1).T).tocsr(), rows.tocsr()
    cost, offset = np.array(lp.col_cost_), lp.offset_
    return FileProblem(
        objective=lambda x: offset + x @ (cost + 0.5 * (whole @ x)),
        x0=np.zeros(n),
        gradient=lambda x: cost + whole @ x,
        constraints=matrix.dot,
        jacobian=lambda x: rows.data,
        hessian=lambda x, multipliers, weight: weight * triangle.data,
        jacobian_pattern=rows.coords,
        hessian_pattern=triangle.coords,
        lower=np.array(lp.col_lower_),
        upper=np.array(lp.col_upper_),
        row_lower=np.array(lp.row_lower_),
        row_upper=np.array(lp.row_upper_),
        name=name,
        maximize=lp.sense_ == highspy.ObjSense.kMaximize,
        variable_names=variable_names,
        row_names=row_names,
    )


def _read_with(highs: Any, path: Path) -> Any:
    """HiGHS goes by a file's ending and takes plain text alone, so it gets a clean copy."""
    text = decode(read_bytes(path), path)
    if not re.search(r"^\s*ENDATA", text, re.MULTILINE | re.IGNORECASE):
        last = text.rstrip("\n").count("\n") + 1
        raise ValueError(f"{path}, line {last}: ENDATA is missing; is the file cut off?")
    with tempfile.TemporaryDirectory() as folder:
        copy, log = Path(folder, "model.mps"), Path(folder, "log")
        copy.write_text(text + "\n", encoding="utf-8")
        highs.setOptionValue("log_to_console", False)
        highs.setOptionValue("log_file", str(log))
        # Its own defaults would drop small coefficients and refuse large ones.
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("large_matrix_value", np.inf)
        failed = highs.readModel(str(copy)).name == "kError"
        highs.setOptionValue("log_file", "")
        said = log.read_text(errors="replace").replace(str(copy), str(path))
    remarks = re.findall(r"^(?:ERROR|WARNING):\s*(.*)", said, re.MULTILINE)
    if failed:
        raise ValueError(f"{path}: HiGHS cannot read it: {'; '.join(remarks[:3])}")
    for remark in remarks[:3]:
        warnings.warn(f"{path}: {remark}", stacklevel=4)
    return highs.getModel()


def _by_columns(matrix: Any, shape: tuple[int, int]) -> sparse.coo_array:
    parts = np.array(matrix.value_, float), np.array(matrix.index_, int), np.array(matrix.start_)
    return sparse.csc_array(parts, shape=shape).tocoo()
