"""The solvers of a batch: nlpfilter on either engine, and its peers, behind one signature."""

import functools
import importlib
import importlib.util
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from nlpfilter import api
from nlpfilter.batch import cones, trust_constr
from nlpfilter.batch.outcome import Outcome, Solve
from nlpfilter.batch.settings import Settings, check_options
from nlpfilter.conic.problem import ConeProblem
from nlpfilter.interfaces.assignments import split_assignments
from nlpfilter.journal.record import Phase
from nlpfilter.model.as_callbacks import limit_pair, with_patterns
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.source import objective_sign, source_of
from nlpfilter.status import Status

OURS = "nlpfilter"
_PEER_MODULES = {"ipopt": "cyipopt", "pounce": "pounce", trust_constr.NAME: "scipy"} | {
    name: name for name in cones.PEERS
}
_SHORTHANDS = {
    "adaptive": "mu_strategy=adaptive",
    "monotone": "mu_strategy=monotone",
    "limited-memory": "hessian_approximation=limited-memory",
}
# Ipopt's return codes, which POUNCE shares. Any other is an ERROR.
_PEER_STATUSES = {
    0: "SOLVED",
    1: "ACCEPTABLE",
    2: "INFEASIBLE",
    3: "STALLED",
    4: "UNBOUNDED",
    5: "STOPPED",
    6: "ACCEPTABLE",
    -1: "MAX_ITER",
    -2: "STALLED",
    -3: "STALLED",
    -4: "MAX_TIME",
    -5: "MAX_TIME",
    -10: "REFUSED",
    -11: "REFUSED",
    -13: "EVALUATION_ERROR",
}


def check_solver(solver: str) -> None:
    """Refuse a solver that is unknown, not installed, or given an option that it does not have."""
    name, options = _parse(solver)
    if name == OURS:
        return check_options(options)
    if importlib.util.find_spec(_PEER_MODULES[name]) is None:
        raise ImportError(f"{name} is not installed: install nlpfilter with its `peers` extra")
    if name in cones.PEERS:
        cones.PEERS[name](_half_line(), math.inf, options)()
        return None
    # POUNCE reads its options only when it solves.
    bowl = replace(_bowl(), hessian=None)
    try:
        _peer(name, bowl, np.ones(1), math.inf, options)()
    except (RuntimeError, UserWarning) as error:
        raise ValueError(f"{name} does not take its options: {error}") from None


def prepare(solver: str, problem: Any, x0: np.ndarray, settings: Settings) -> Solve:
    """Do everything that comes before the solve."""
    name, options = _parse(solver)
    if name != OURS and (name in cones.PEERS) != isinstance(problem, ConeProblem):
        raise ValueError(f"{name} does not take a {type(problem).__name__}")
    if name in cones.PEERS:
        return cones.PEERS[name](problem, float(settings.time_limit), options)
    if name != OURS:
        return _peer(name, with_patterns(problem), x0, float(settings.time_limit), options)
    options = {**settings.options, **options}
    start = source_of(problem).variables.unflatten(x0)
    if not settings.compiled:
        options |= _time_limit(float(settings.time_limit))
        _load_libraries(isinstance(problem, ConeProblem))
        return lambda: _reader(api.solve(problem, start, **options))
    if isinstance(problem, CallbackProblem):
        raise ValueError("only JAX problems can be compiled, and this one has callbacks")
    compiled = api.compile(problem, **options)
    solve = lambda: _reader(jax.block_until_ready(compiled(start)))
    solve()  # The first call compiles.
    return solve


def _time_limit(seconds: float) -> dict[str, float]:
    return {"max_wall_time": seconds} if seconds < math.inf else {}


@functools.cache
def _load_libraries(conic: bool) -> None:
    """What a process loads on first use is no part of any one problem's time."""
    if conic:
        api.solve(_half_line(), linear_solver="pivoting")
        return
    for linear_solver in ("dense", "sparse", "pivoting"):
        api.solve(_bowl(), linear_solver=linear_solver)


def _half_line() -> ConeProblem:
    return ConeProblem([1.0], [[-1.0]], [0.0], linear=1)


def _bowl() -> CallbackProblem:
    return CallbackProblem(
        lambda x: x @ x, [1.0], gradient=lambda x: 2 * x, hessian=lambda x, y, w: [[2 * w]]
    )


def _parse(solver: str) -> tuple[str, dict[str, Any]]:
    spelt_out = ":".join(_SHORTHANDS.get(part, part) for part in solver.split(":"))
    name, options = split_assignments(spelt_out)
    if name not in (OURS, *_PEER_MODULES):
        raise ValueError(
            f"unknown solver {solver!r}; choose ipopt, pounce, trust-constr or nlpfilter, "
            f"or for cones {', '.join(cones.PEERS)}, each with any of "
            f":KEY=VALUE, :{', :'.join(_SHORTHANDS)}"
        )
    return name, options


def _reader(result: Any) -> Callable[[], Outcome]:
    def read() -> Outcome:
        phases = Counter(Phase(int(record.phase)) for record in result.history or ())
        del phases[Phase.MAIN]
        return Outcome(
            status=Status(int(result.status)).name,
            message=result.message,
            point=(result.x, result.multipliers, result.bound_multipliers),
            objective=float(result.fun),
            iterations=int(result.nit),
            evaluations=int(result.nfev),
            restoration={phase.name.lower(): phases[phase] for phase in sorted(phases)},
            certificate=result.certificate,
        )

    return read


def _peer(
    name: str, problem: CallbackProblem, x0: np.ndarray, seconds: float, options: Mapping[str, Any]
) -> Solve:
    n, m = x0.size, source_of(problem).rows.size
    if problem.gradient is None or (m and problem.jacobian is None):
        raise ValueError("the peers need the problem's first derivatives")
    if name == trust_constr.NAME:
        return trust_constr.prepare(problem, x0, seconds, options)
    counts: Counter[str] = Counter()
    limits = (
        *limit_pair(problem.lower, problem.upper, n),
        *limit_pair(problem.row_lower, problem.row_upper, m),
    )
    module = importlib.import_module(_PEER_MODULES[name])
    peer = module.Problem(n, m, _peer_callbacks(problem, m, counts), *limits)
    defaults: dict[str, Any] = {"print_level": 0, "sb": "yes"}
    if problem.hessian is None:
        defaults["hessian_approximation"] = "limited-memory"
    for key, value in {**defaults, **_time_limit(seconds), **options}.items():
        try:
            peer.add_option(key, ("yes" if value else "no") if isinstance(value, bool) else value)
        except TypeError:
            hint = f"; if it is a real number, write {value}.0" if type(value) is int else ""
            raise ValueError(f"{name} does not take the option {key}={value!r}{hint}") from None

    def solve() -> Callable[[], Outcome]:
        counts.clear()
        x, info = peer.solve(x0)
        message = info["status_msg"]
        return lambda: Outcome(
            status=_PEER_STATUSES.get(info["status"], "ERROR"),
            message=message.decode() if isinstance(message, bytes) else message,
            point=(x, info["mult_g"], np.subtract(info["mult_x_U"], info["mult_x_L"])),
            objective=objective_sign(problem) * float(info["obj_val"]),
            iterations=info.get("iter_count", counts["iterations"]),
            evaluations=counts["evaluations"],
            restoration={"restoration": counts["restoration"]} if counts["restoration"] else {},
        )

    return solve


def _peer_callbacks(problem: Any, m: int, counts: Counter[str]) -> SimpleNamespace:
    sign = objective_sign(problem)

    def objective(x: np.ndarray) -> float:
        counts["evaluations"] += 1
        return sign * float(problem.objective(x))

    def intermediate(alg_mod: int, iter_count: int, *_rest: Any, **_named: Any) -> bool:
        counts["restoration"] += alg_mod == 1 and iter_count > counts["iterations"]
        counts["iterations"] = max(counts["iterations"], iter_count)
        return True

    callbacks = SimpleNamespace(
        objective=objective, gradient=problem.gradient, intermediate=intermediate
    )
    if m:
        callbacks.constraints = problem.constraints
        callbacks.jacobian = problem.jacobian
        callbacks.jacobianstructure = lambda: tuple(map(np.asarray, problem.jacobian_pattern))
    if problem.hessian is not None:
        lower_triangle = np.maximum(*problem.hessian_pattern), np.minimum(*problem.hessian_pattern)
        callbacks.hessian = problem.hessian
        callbacks.hessianstructure = lambda: lower_triangle
    if problem.maximize:
        callbacks.gradient = lambda x: -problem.gradient(x)
        if problem.hessian is not None:
            callbacks.hessian = lambda x, y, weight: problem.hessian(x, y, -weight)
    return callbacks
