"""The driver: review an iterate, take a step, and recur. Every phase runs through it."""

from collections.abc import Callable

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.journal.record import Move, Record
from nlpfilter.linalg.interface import Path
from nlpfilter.method.answer import is_better
from nlpfilter.method.barrier import barrier_objective
from nlpfilter.method.filter import empty_filter
from nlpfilter.method.inertia import NO_SHIFTS
from nlpfilter.method.safeguards import crawling, free_mu, tiny_steps, watchdog
from nlpfilter.method.state import (
    BLOCKED,
    RUNNING,
    Answer,
    Iterate,
    Ledger,
    Method,
    Region,
    State,
    Streaks,
    Stride,
)
from nlpfilter.method.step import Follow, step
from nlpfilter.method.trust_region.choice import globalized
from nlpfilter.status import Status

Verdict = Callable[[State], tuple[Answer, Scalar, Flag]]
"""A phase's view of an iterate: its answer, the outcome, and whether it is acceptable."""


def drive(method: Method, state: State, verdict: Verdict, follow: Follow = globalized) -> State:
    engine = method.engine

    def iteration(state: State) -> State:
        state = _review(method, state, verdict)
        return engine.cond(
            state.outcome == RUNNING, lambda: step(method, state, follow), lambda: state
        )

    return engine.recur(iteration, lambda state: state.outcome != RUNNING, state)


def first_state(
    method: Method, iterate: Iterate, mu: Scalar, cautious: Flag, ledger: Ledger
) -> State:
    x = iterate.point.v[: method.model.layout.n]
    return State(
        iterate=iterate,
        barrier=free_mu.first_barrier(method, iterate, mu, cautious),
        filter=empty_filter(method, iterate.point.theta),
        shifts=NO_SHIFTS,
        memory=method.model.curvature.start(x, iterate.gradients, method.units.variables),
        watchdog=watchdog.asleep(iterate),
        region=Region(method.options.trust_radius_init),
        streaks=Streaks(),
        longest_step=1.0,
        last_error=float("inf"),
        reduction=method.options.required_infeasibility_reduction,
        stride=Stride(Move.START, 0.0, 0.0, 0.0, 0, 0, Path.NONE),
        ledger=ledger,
        outcome=RUNNING,
    )


def _review(method: Method, state: State, verdict: Verdict) -> State:
    """Judge the iterate, keep it if it is the best so far, and report it."""
    engine, ledger = method.engine, state.ledger
    answer, outcome, acceptable = verdict(state)
    stuck = engine.some(tiny_steps.get_nowhere(method, state), crawling.gets_nowhere(method, state))
    late = engine.every(ledger.iteration >= method.deadline, no(acceptable))
    outcome = engine.first(
        (outcome != RUNNING, outcome), (late, Status.STALLED), (stuck, BLOCKED), otherwise=RUNNING
    )
    keep = engine.some(is_better(engine, answer, ledger.best), outcome == Status.UNBOUNDED)
    best = engine.choose(keep, answer, ledger.best)
    log, interruption = method.observe(
        ledger.log, best, ledger.iteration > ledger.reported, lambda: _record(method, state, answer)
    )
    spent = ledger.iteration >= method.options.max_iter
    interruption = engine.choose(spent & (interruption == RUNNING), Status.MAX_ITER, interruption)
    # Whatever would follow an outcome other than these takes more iterations.
    final = (outcome == Status.UNBOUNDED) | (interruption == RUNNING)
    return state._replace(
        streaks=state.streaks._replace(
            acceptable=engine.choose(acceptable, state.streaks.acceptable + 1, 0)
        ),
        ledger=Ledger(ledger.iteration, ledger.iteration, ledger.evaluations, best, log),
        outcome=engine.choose(final, outcome, interruption),
    )


def _record(method: Method, state: State, answer: Answer) -> Record:
    iterate, stride = state.iterate, state.stride
    return Record(
        iteration=state.ledger.iteration,
        phase=method.phase,
        move=stride.move,
        mu=state.barrier.mu,
        objective=answer.f,
        violation=answer.violation,
        error=iterate.errors.total,
        dual_error=iterate.errors.dual,
        theta=iterate.point.theta,
        phi=barrier_objective(iterate.point, state.barrier.mu),
        step_norm=stride.norm,
        primal_step=stride.primal,
        dual_step=stride.dual,
        hessian_regularization=state.shifts.hessian,
        constraint_regularization=state.shifts.rows,
        trials=stride.trials,
        corrections=stride.corrections,
        linear_solver=stride.path,
        filter=state.filter.entries,
        x=answer.x,
        multipliers=answer.y,
        bound_multipliers=answer.z,
    )
