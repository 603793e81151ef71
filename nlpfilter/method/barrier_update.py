"""The barrier parameter, lowered whenever its barrier problem is solved."""

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.filter import cleared
from nlpfilter.method.optimality import barrier_error
from nlpfilter.method.safeguards import free_mu, tiny_steps
from nlpfilter.method.state import Method, State


def update_barrier(method: Method, state: State) -> State:
    """A new mu makes a new barrier problem, which starts with an empty filter."""
    barrier = free_mu.reviewed(method, state.iterate, state.barrier)
    mu = method.engine.cond(
        barrier.free, lambda: barrier.mu, lambda: _lowered(method, state, barrier.mu)
    )
    changed = method.engine.every(no(barrier.free), mu != state.barrier.mu)
    return state._replace(
        barrier=barrier._replace(mu=mu), filter=cleared(method, state.filter, changed)
    )


def _lowered(method: Method, state: State, mu: Scalar) -> Scalar:
    """Fiacco and McCormick's rule: lower mu for as long as its barrier problem is solved."""
    engine, options = method.engine, method.options

    def lower(mu: Scalar) -> Scalar:
        linear = options.mu_linear_decrease_factor * mu
        fast = engine.smaller(linear, mu**options.mu_superlinear_decrease_power)
        return engine.larger(fast, method.mu_floor)

    def unsolved(mu: Scalar) -> Flag:
        solved = barrier_error(method, state.iterate, mu) <= options.barrier_tol_factor * mu
        return no(solved) | (mu <= method.mu_floor)

    mu = engine.choose(tiny_steps.settle_the_barrier_problem(state), lower(mu), mu)
    return engine.recur(lower, unsolved, mu)
