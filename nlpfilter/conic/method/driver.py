"""The driver: review an iterate, take a step, and recur; and what to try when that has ended."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nlpfilter.conic.method import checks, kkt, start
from nlpfilter.conic.method.checks import Audit, Errors
from nlpfilter.conic.method.equilibration import Scaled, equilibrate
from nlpfilter.conic.method.newton import Iterate, Point, Stride, evaluate, step
from nlpfilter.conic.method.program import Algebra, Data
from nlpfilter.engine import Array, Flag, Scalar, no
from nlpfilter.journal.record import Move, Phase, Record
from nlpfilter.linalg.interface import Path
from nlpfilter.linalg.sparse.products import take
from nlpfilter.method.answer import PROMISED_ERROR
from nlpfilter.method.state import RUNNING
from nlpfilter.status import Status

_PROGRESS = 0.9
"""An iteration counts if an error falls below this share of its least value."""
_DEEPEST = 1e-30
"""Far from the end, it also counts if it halves mu, down to this share of the first."""
_SUSPICIOUS = 1e-3
"""No point is `ACCEPTABLE` once there has been a proof with so small an error against it."""
_PATIENCE, _PATIENCE_NEAR_THE_END = 15, 5
"""Iterations in a row that may fail to count."""

Observer = Callable[[Any, Scalar, Callable[[], Record]], tuple[Any, Scalar]]
"""Takes its log, mu and a way to the record. Gives the log, and `RUNNING` or a last status."""


class Setting(NamedTuple):
    algebra: Algebra
    options: Any
    observe: Observer
    aligns: Flag
    """Whether a solution must also have its multipliers on the right rays of the cones."""
    pivots: Flag
    """From the first step on."""


class Ending(NamedTuple):
    status: Scalar
    audit: Audit
    proof: Array
    """Unknowns of which x is a ray, or z a proof of infeasibility. Otherwise NaN."""
    mu: Scalar
    iterations: Scalar
    log: Any


class _Attempt(IntEnum):
    WARM = 0
    COLD = 1
    FEASIBILITY = 2
    """Without the objective. A ray proves nothing until a feasible point is known."""


class _Best(NamedTuple):
    """The unknowns with the least error so far, in the user's units."""

    unknowns: Array
    error: Scalar


class _State(NamedTuple):
    point: Point
    stride: Stride
    solution: _Best
    proof: _Best
    proves: Scalar
    """`INFEASIBLE` or `UNBOUNDED`."""
    least: Scalar
    idle: Scalar
    mu: Scalar
    iteration: Scalar
    log: Any
    outcome: Scalar


def minimize(setting: Setting, data: Data, guess: Array, warm: Flag, log: Any) -> Ending:
    algebra, options = setting.algebra, setting.options
    engine, xp = algebra.engine, algebra.xp
    matrix, promise = algebra.products.prepare(data.entries), _promise(setting)
    audit = engine.shared(partial(checks.audit, algebra))
    limited = xp.where(algebra.unlimited(data), 0.0, data.costs)
    is_finite = engine.norm1(data.entries) + engine.norm1(limited) + abs(data.offset) < np.inf
    nothing = xp.full(algebra.size, np.nan)

    def attempt(seed: tuple[Scalar, Ending]) -> tuple[tuple[Scalar, Ending], None, Flag]:
        kind, last = seed
        is_last = kind == _Attempt.FEASIBILITY
        posed = engine.cond(is_last, lambda: _without_objective(algebra, data), lambda: data)
        end = _drive(setting, audit, posed, kind, guess, last.iterations + 1, last.log)
        found = audit(data, matrix, end.solution.unknowns)
        stalled, proved = end.outcome == Status.STALLED, end.proof.error <= promise
        status = engine.first(
            (no(is_finite), Status.EVALUATION_ERROR),
            (engine.every(stalled, proved), end.proves),
            (
                engine.every(stalled, no(is_last), _is_acceptable(setting, end, found)),
                Status.ACCEPTABLE,
            ),
            otherwise=end.outcome,
        )
        ending = Ending(status, found, end.proof.unknowns, end.mu, end.iteration, end.log)
        is_feasible = found.relative_violation <= promise
        ended = engine.some(status == Status.SOLVED, status == Status.STALLED)
        without = engine.first(
            (no(ended), ending),
            (
                engine.every(last.status == Status.UNBOUNDED, is_feasible),
                last._replace(audit=found),
            ),
            otherwise=last._replace(status=Status.STALLED),
        )._replace(iterations=end.iteration, log=end.log)
        failed = engine.some(status == Status.STALLED, status == Status.UNBOUNDED)
        failed = engine.some(
            failed, engine.every(kind == _Attempt.WARM, status == Status.ACCEPTABLE)
        )
        finished = engine.some(is_last, no(failed), end.iteration >= options.max_iter)
        unproved = engine.every(finished, status == Status.UNBOUNDED)
        ending = ending._replace(status=engine.choose(unproved, Status.MAX_ITER, status))
        return (kind + 1, engine.choose(is_last, without, ending)), None, finished

    blank = Audit(nothing, nothing[algebra.n :], *[np.nan] * 8)
    usable = engine.every(warm, engine.norm(guess) < np.inf)
    first = engine.choose(usable, _Attempt.WARM, _Attempt.COLD)
    (_, ending), _ = engine.retry(
        attempt, (first, Ending(RUNNING, blank, nothing, np.nan, -1, log))
    )
    has_proof = engine.some(ending.status == Status.INFEASIBLE, ending.status == Status.UNBOUNDED)
    return ending._replace(proof=engine.choose(has_proof, ending.proof, nothing))


def _drive(
    setting: Setting,
    audit: Any,
    data: Data,
    kind: Scalar,
    guess: Array,
    iteration: Scalar,
    log: Any,
) -> _State:
    algebra, options = setting.algebra, setting.options
    engine = algebra.engine
    program, matrix = equilibrate(algebra, data), algebra.products.prepare(data.entries)
    is_warm = kind == _Attempt.WARM
    point = engine.cond(
        is_warm, lambda: start.warm(algebra, program, guess), lambda: start.cold(algebra, program)
    )

    def iterate(state: _State) -> _State:
        now = evaluate(algebra, program, state.point)
        errors = checks.errors(algebra, program, now)
        unknowns = program.units * now.point.unknowns / now.point.tau
        error, solved, centre = engine.cond(
            errors.total <= options.acceptable_tol,
            lambda: _judge(setting, errors, audit(data, matrix, unknowns)),
            lambda: (errors.total, np.False_, np.False_),
        )
        proof, proves = engine.cond(
            now.point.kappa > point.kappa * now.point.tau,
            lambda: _proof(algebra, program, data, matrix, now.point.unknowns),
            lambda: (state.proof, state.proves),
        )
        is_better = engine.some(solved, error < state.solution.error, state.stride.length == 0)
        solution = engine.choose(is_better, _Best(unknowns, error), state.solution)
        gained = engine.some(
            error < _PROGRESS * state.solution.error, proof.error < _PROGRESS * state.proof.error
        )
        proof, proves = engine.choose(
            proof.error < state.proof.error, (proof, proves), (state.proof, state.proves)
        )
        is_near = engine.smaller(solution.error, proof.error) <= options.acceptable_tol
        sinks = engine.every(
            no(is_near), now.mu < 0.5 * state.least, now.mu > _DEEPEST * point.kappa
        )
        idle = engine.choose(engine.some(gained, sinks), 0, state.idle + 1)
        stalled = engine.some(
            no(now.gap < np.inf),
            no(errors.total < np.inf),
            idle >= engine.choose(is_near, _PATIENCE_NEAR_THE_END, _PATIENCE),
            engine.every(is_warm, state.iteration >= options.warm_start_max_iter),
        )
        record = partial(_record, algebra, program, kind, state, now, errors, unknowns)
        log, interruption = setting.observe(state.log, now.mu, record)
        outcome = engine.first(
            (solved, Status.SOLVED),
            (proof.error <= options.tol, proves),
            (interruption != RUNNING, interruption),
            (state.iteration >= options.max_iter, Status.MAX_ITER),
            (stalled, Status.STALLED),
            otherwise=RUNNING,
        )
        mu = now.mu * program.objective_unit / now.point.tau**2
        state = state._replace(
            solution=solution,
            proof=proof,
            proves=proves,
            idle=idle,
            least=engine.choose(sinks, now.mu, state.least),
            mu=mu,
            log=log,
            outcome=outcome,
        )

        def advance() -> _State:
            point, stride = step(
                algebra, program, now, state.stride, options.tau_min, centre, gained
            )
            return state._replace(point=point, stride=stride, iteration=state.iteration + 1)

        return engine.cond(outcome == RUNNING, advance, lambda: state)

    none = _Best(algebra.xp.zeros(algebra.size), np.inf)
    stride = Stride(0.0, 0.0, kkt.Care(0.0, 0.0), kkt.first_care(engine, setting.pivots), 0)
    state = _State(
        point, stride, none, none, Status.INFEASIBLE, np.inf, 0, np.nan, iteration, log, RUNNING
    )
    return engine.recur(iterate, lambda state: state.outcome != RUNNING, state)


def _judge(setting: Setting, errors: Errors, audit: Audit) -> tuple[Scalar, Flag, Flag]:
    """The error, with each limit counted as `tol`; whether it is solved; and whether to centre."""
    engine, options, promise = setting.algebra.engine, setting.options, _promise(setting)
    shares = (
        audit.relative / promise,
        audit.real_violation / options.constr_viol_tol,
        audit.dual / options.dual_inf_tol,
        audit.complementarity / options.compl_inf_tol,
    )
    error = checks.worst(engine, errors.total, *(options.tol * share for share in shares))
    askew = engine.choose(setting.aligns, options.tol * audit.misalignment / (0.1 * promise), 0.0)
    centre = engine.every(error <= options.tol, askew > options.tol)
    error = engine.larger(error, askew)
    solved = engine.every(error <= options.tol, audit.violation <= options.constr_viol_tol)
    return error, solved, centre


def _is_acceptable(setting: Setting, end: _State, audit: Audit) -> Flag:
    engine, options = setting.algebra.engine, setting.options
    return engine.every(
        end.solution.error <= options.acceptable_tol,
        end.proof.error > _SUSPICIOUS,
        audit.relative <= engine.larger(options.acceptable_tol, _promise(setting)),
        audit.real_violation <= options.acceptable_constr_viol_tol,
    )


def _promise(setting: Setting) -> Scalar:
    return setting.algebra.engine.larger(PROMISED_ERROR, setting.options.tol)


def _proof(
    algebra: Algebra, program: Scaled, data: Data, matrix: Any, unknowns: Array
) -> tuple[_Best, Scalar]:
    """The better of the two proofs that the unknowns hold, and what it would prove."""
    of_z = checks.infeasibility_error(algebra, program, data, matrix, unknowns)
    of_x = checks.ray_error(algebra, program, data, matrix, unknowns)
    error, gain, proves = algebra.engine.choose(
        of_z[0] <= of_x[0], (*of_z, Status.INFEASIBLE), (*of_x, Status.UNBOUNDED)
    )
    proof = algebra.xp.where(algebra.unlimited(data), 0.0, program.units * unknowns / gain)
    return _Best(proof, error), proves


def _without_objective(algebra: Algebra, data: Data) -> Data:
    structure, is_row = algebra.structure, algebra.by_half(0.0, 1.0)
    ends = take(is_row, structure.rows) + take(is_row, structure.columns)
    return Data(ends * data.entries, is_row * data.costs, 0 * data.offset)


def _record(
    algebra: Algebra,
    program: Scaled,
    kind: Scalar,
    state: _State,
    now: Iterate,
    errors: Errors,
    unknowns: Array,
) -> Record:
    engine, xp, stride, (_, _, tau, kappa) = algebra.engine, algebra.xp, state.stride, now.point
    x, multipliers = algebra.halves(unknowns)
    misses = algebra.halves(now.residual / program.units)[1] * program.objective_unit / tau
    return Record(
        iteration=state.iteration,
        phase=engine.choose(kind == _Attempt.FEASIBILITY, Phase.EQUALITY, Phase.MAIN),
        move=engine.choose(stride.length == 0, Move.START, Move.OBJECTIVE),
        mu=now.mu / tau**2,
        objective=errors.objective,
        violation=engine.norm(misses),
        error=errors.total,
        dual_error=errors.dual,
        theta=errors.primal,
        phi=kappa / tau,
        step_norm=stride.norm,
        primal_step=stride.length,
        dual_step=stride.length,
        hessian_regularization=stride.used.shift,
        constraint_regularization=stride.used.shift,
        trials=1,
        corrections=stride.corrections,
        linear_solver=engine.choose(stride.used.threshold > 0, Path.PIVOTING, Path.FIXED_ORDER),
        filter=xp.zeros((0, 2)),
        x=x,
        multipliers=multipliers,
        bound_multipliers=xp.zeros(algebra.n),
    )
