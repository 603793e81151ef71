"""Cone programs in a batch: their peers, and the check of a solution or of a certificate."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nlpfilter.batch.outcome import Outcome, Solve
from nlpfilter.conic.convexity import root
from nlpfilter.conic.method.program import NO_LIMIT
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.linalg.sparse.fronts.plan import thread_count
from nlpfilter.model.source import objective_sign

_TOL = 1e-8
"""nlpfilter's default, which every peer gets as each of its tolerances."""


def solution_errors(problem: ConeProblem, x: Any, multipliers: Any) -> tuple[float, float, float]:
    """The violation of both x and z, the stationarity and the duality gap, each relative."""
    sign, (y, z), rows = objective_sign(problem), multipliers, _Rows(problem)
    z, curved = rows.limited * z, sign * (problem.P @ x)
    terms = [
        abs(m) @ abs(x) + abs(limits) for m, limits in ((problem.A, problem.b), (problem.G, rows.h))
    ]
    violation = worst(
        abs(problem.A @ x - problem.b) / np.maximum(1, terms[0]),
        rows.outside(rows.limited * (rows.h - problem.G @ x))
        / np.maximum(1, rows.largest(terms[1])),
        rows.outside(z) / np.maximum(1, rows.largest(abs(z))),
    )
    gradient, forces = curved + sign * problem.c, problem.A.T @ y + problem.G.T @ z
    scale = worst(
        [1], abs(curved), abs(problem.c), abs(problem.A).T @ abs(y), abs(problem.G).T @ abs(z)
    )
    objective = x @ (gradient - curved / 2)
    gap = abs(x @ gradient + problem.b @ y + rows.h @ z) / max(1, abs(objective))
    return violation, worst(abs(gradient + forces) / scale), worst([gap])


def certificate_error(problem: ConeProblem, status: str, certificate: Any) -> float:
    """By how much its equations and cones are missed, beside its gain and beside its own terms."""
    rows, whole = _Rows(problem), sparse.vstack([problem.A, problem.G], format="csr")
    if status == "INFEASIBLE":
        y, z = certificate[0], rows.limited * certificate[1]
        proof, gain = np.append(y, z), -(problem.b @ y + rows.h @ z)
        miss, norms = worst(abs(whole.T @ proof), rows.outside(z)), abs(whole).sum(axis=1)
    else:
        proof, gain = certificate, -objective_sign(problem) * (problem.c @ certificate)
        outside = rows.outside(rows.limited * -(problem.G @ proof))
        miss = worst(abs(problem.P @ proof), abs(problem.A @ proof), outside)
        norms = abs(whole).sum(axis=0) + abs(problem.P).sum(axis=0)
    terms = worst(abs(proof) * np.where(norms > 0, norms, 1.0))
    return miss / min(gain, terms) if gain > 0 else math.inf


class _Rows:
    """Those of G, by cone."""

    def __init__(self, problem: ConeProblem) -> None:
        sizes = np.array([1] * problem.linear + [*problem.cones], int)
        self._heads = np.cumsum(sizes) - sizes
        self.limited = (problem.h < NO_LIMIT) | (np.arange(len(problem.h)) >= problem.linear)
        self.h = np.where(self.limited, problem.h, 0.0)

    def outside(self, v: np.ndarray) -> np.ndarray:
        squares = v * v
        squares[self._heads] = 0.0
        return np.sqrt(np.add.reduceat(squares, self._heads)) - v[self._heads]

    def largest(self, v: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(v, self._heads)


def worst(*errors: Any) -> float:
    """The largest entry of these arrays. NaN counts as infinite."""
    largest = float(np.concatenate(errors).max(initial=0.0))
    return math.inf if math.isnan(largest) else largest


def _outcome(problem: ConeProblem, status: str, said: str, point: Any, iterations: int) -> Outcome:
    x, y, z = (np.array(each, float) for each in point)
    objective = float(x @ (problem.P @ x / 2 + problem.c) + problem.offset)
    certificate = {"INFEASIBLE": (y, z), "UNBOUNDED": x}.get(status)
    point = x, (y, z), np.zeros(len(x))
    return Outcome(status, said, point, objective, iterations, iterations + 1, {}, certificate)


def _refusal(problem: ConeProblem, reason: str) -> Solve:
    point = np.zeros(len(problem.c)), np.zeros(len(problem.b)), np.zeros(len(problem.h))
    return lambda: lambda: _outcome(problem, "REFUSED", reason, point, 0)


def _configured(settings: Any, name: str, options: Mapping[str, Any]) -> Any:
    for key, value in options.items():
        try:
            setattr(settings, key, value)
        except (AttributeError, TypeError):
            raise ValueError(f"{name} does not take the option {key}={value!r}") from None
    return settings


def _clarabel(problem: ConeProblem, seconds: float, options: Mapping[str, Any]) -> Solve:
    import clarabel

    own = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), _TOL)
    own |= {"verbose": False, "time_limit": seconds, "max_threads": thread_count()}
    settings = _configured(clarabel.DefaultSettings(), "clarabel", {**own, **options})
    sign, p = objective_sign(problem), len(problem.b)
    cones = [clarabel.ZeroConeT(p), clarabel.NonnegativeConeT(problem.linear)]
    cones += map(clarabel.SecondOrderConeT, problem.cones)
    rows = sparse.csc_matrix(sparse.vstack([problem.A, problem.G]))
    curvature = sparse.csc_matrix(sparse.triu(sign * problem.P))
    data = curvature, sign * problem.c, rows, np.append(problem.b, problem.h), cones
    statuses = {"Solved": "SOLVED", "AlmostSolved": "ACCEPTABLE", "MaxIterations": "MAX_ITER"}
    statuses |= dict.fromkeys(["PrimalInfeasible", "AlmostPrimalInfeasible"], "INFEASIBLE")
    statuses |= dict.fromkeys(["DualInfeasible", "AlmostDualInfeasible"], "UNBOUNDED")
    statuses |= {"MaxTime": "MAX_TIME"}

    def solve() -> Callable[[], Outcome]:
        found = clarabel.DefaultSolver(*data, settings).solve()
        said, point = str(found.status), lambda: (found.x, found.z[:p], found.z[p:])
        return lambda: _outcome(
            problem, statuses.get(said, "STALLED"), said, point(), found.iterations
        )

    return solve


def _ecos(problem: ConeProblem, seconds: float, options: Mapping[str, Any]) -> Solve:
    import ecos

    data, n, m = ecos_arguments(problem), len(problem.c), len(problem.h)
    own = {"verbose": False, **dict.fromkeys(("feastol", "abstol", "reltol"), _TOL), **options}
    statuses = {0: "SOLVED", 10: "ACCEPTABLE", -1: "MAX_ITER"}
    statuses |= {1: "INFEASIBLE", 11: "INFEASIBLE", 2: "UNBOUNDED", 12: "UNBOUNDED"}

    def solve() -> Callable[[], Outcome]:
        found = ecos.solve(*data, **own)
        info, point = found["info"], (found["x"][:n], found["y"], found["z"][:m])
        status = statuses.get(info["exitFlag"], "STALLED")
        return lambda: _outcome(problem, status, info["infostring"], point, info["iter"])

    return solve


def ecos_arguments(problem: ConeProblem) -> list[Any]:
    """ECOS takes no P, so x'Px / 2 <= t becomes a last cone, with t as a last variable."""
    sign, sizes = objective_sign(problem), {"l": problem.linear, "q": list(problem.cones)}
    c, rows, h, equalities = sign * problem.c, problem.G, problem.h.copy(), problem.A
    if problem.P.nnz:
        factor, half = root(sign * problem.P), np.sqrt(0.5)
        rows = sparse.block_array([[rows, None], [None, np.full((2, 1), -half)], [-factor, None]])
        c, h = np.append(c, 1.0), np.r_[h, half, -half, np.zeros(factor.shape[0])]
        equalities = sparse.hstack([equalities, sparse.csr_array((len(problem.b), 1))])
        sizes["q"] = [*problem.cones, 2 + factor.shape[0]]
    rest = [sparse.csc_matrix(equalities), problem.b.copy()] if len(problem.b) else []
    return [c, sparse.csc_matrix(rows), h, sizes, *rest]


def _piqp(problem: ConeProblem, seconds: float, options: Mapping[str, Any]) -> Solve:
    import piqp

    if problem.cones:
        return _refusal(problem, "PIQP takes no cones")
    sign, matrix = objective_sign(problem), sparse.csc_matrix
    data = (
        matrix(sign * problem.P),
        sign * problem.c,
        matrix(problem.A),
        problem.b,
        matrix(problem.G),
    )
    own = dict.fromkeys(("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"), _TOL)
    _configured(piqp.SparseSolver().settings, "piqp", options)
    statuses = {"PIQP_SOLVED": "SOLVED", "PIQP_MAX_ITER_REACHED": "MAX_ITER"}
    statuses |= {"PIQP_PRIMAL_INFEASIBLE": "INFEASIBLE", "PIQP_DUAL_INFEASIBLE": "UNBOUNDED"}

    def solve() -> Callable[[], Outcome]:
        solver = piqp.SparseSolver()
        _configured(solver.settings, "piqp", {**own, **options})
        solver.setup(*data, None, problem.h)
        said, found = solver.solve().name, solver.result
        point = found.x, found.y, found.z_u
        outcome = _outcome(problem, statuses.get(said, "STALLED"), said, point, found.info.iter)
        return lambda: outcome

    return solve


PEERS = {"clarabel": _clarabel, "ecos": _ecos, "piqp": _piqp}
