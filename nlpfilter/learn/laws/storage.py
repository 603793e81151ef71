"""A law as JSON: the MPC, the formula, and the region and Lyapunov function of its proof."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.learn.laws.arguments import read_count
from nlpfilter.learn.laws.bases import Basis
from nlpfilter.learn.laws.claims import MOST_PLANES, Claims
from nlpfilter.learn.laws.mpc import LinearMPC
from nlpfilter.learn.laws.planner import MOST_FACETS
from nlpfilter.learn.laws.polytopes import outline
from nlpfilter.learn.records import reading_record, write_record
from nlpfilter.model.matrices import check_finite
from nlpfilter.model.trees import as_flag, real_array

FORMAT = 1
_MATRICES, _LIMITS, _ROWS = "ABQR", ("x_min", "x_max", "u_min", "u_max"), ("x_rows", "u_rows")
_PROBES = 4


class Saved(NamedTuple):
    claims: Claims
    basis: Basis
    weights: np.ndarray
    max_cells: int


def write(path: Path, saved: Saved, terms: Any) -> None:
    """A user's function is code, so only its `terms` at a few states are kept, to know it again."""
    claims, basis, weights, max_cells = saved
    mpc, vertices = claims.mpc, outline(claims.region)[1]
    problem = {name: getattr(mpc, name).tolist() for name in _MATRICES} | {"horizon": mpc.horizon}
    for name in _LIMITS:  # JSON has no infinity.
        problem[name] = [float(v) if np.isfinite(v) else None for v in getattr(mpc, name)]
    problem |= {name: [part.tolist() for part in getattr(mpc, name)] for name in _ROWS}
    own: dict[str, Any] = {"kind": basis.kind, "numbers": basis.numbers.tolist()}
    if basis.function is not None:
        states = 0.99 * vertices[:: 1 + len(vertices) // _PROBES]
        own |= {"states": states.tolist(), "values": np.nan_to_num(terms(states)).tolist()}
    fields = {"mpc": problem, "saturate": claims.saturate, "weights": weights.tolist()}
    proof = {"region": claims.region.tolist(), "planes": claims.planes.tolist()}
    write_record(path, "law", FORMAT, fields | {"terms": own, "max_cells": max_cells} | proof)


def read(path: Path) -> tuple[Saved, tuple[np.ndarray, np.ndarray] | None]:
    """The basis lacks the user's function. If it needs one: some states, and its values there."""
    with reading_record(path, "law", FORMAT) as record:
        problem, terms = record["mpc"], record["terms"]
        mpc = LinearMPC(**{key: problem[key] for key in (*_MATRICES, *_LIMITS, *_ROWS, "horizon")})
        (n, m), kind = mpc.B.shape, terms["kind"]
        region = _table(record, "region", n, MOST_FACETS)
        planes = _table(record, "planes", n + 1, 2 * MOST_PLANES)
        outline(region)
        read_count(len(planes), "the number of planes")
        if kind == "basis":
            numbers = real_array(terms["numbers"], "numbers", np.int64).ravel()
        elif kind in ("hinges", "kernel"):
            numbers = _table(terms, "numbers", n + (kind == "hinges"))
        else:
            raise ValueError(f"there are no terms of the kind {kind!r:.40}")
        count, weights = len(numbers) + (n + 1) * (kind == "hinges"), _table(record, "weights", m)
        if len(weights) != count:
            raise ValueError(f"there are {count} terms, but {len(weights)} rows of weights")
        claims = Claims(mpc, region, planes, as_flag(record["saturate"], "saturate"))
        max_cells = read_count(record["max_cells"], "max_cells")
        saved = Saved(claims, Basis(kind, numbers), weights, max_cells)
        if kind == "hinges":
            return saved, None
        return saved, (_table(terms, "states", n), _table(terms, "values", count))


def _table(record: dict[str, Any], key: str, width: int, most: float = np.inf) -> np.ndarray:
    table = real_array(record[key], key)
    table = table if table.size else np.zeros((0, width))
    if table.ndim != 2 or table.shape[1] != width:
        raise ValueError(f"{key} must have rows of {width}, but has the shape {table.shape}")
    if len(table) > most:
        raise ValueError(f"{key} has {len(table):,} rows, and the most is {most:,}")
    check_finite(table.ravel(), key)
    return table
