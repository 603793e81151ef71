"""Crawling: many short steps at infeasible points call for restoration, though each is accepted."""

from nlpfilter.engine import Flag, Scalar
from nlpfilter.journal.record import Move
from nlpfilter.method.state import Method, Point, State, Stride


def counted(method: Method, streak: Scalar, reached: Point, stride: Stride) -> Scalar:
    engine, options = method.engine, method.options
    infeasible = reached.theta > options.acceptable_tol
    crawling = engine.every(infeasible, stride.primal < options.crawl_step, not method.restoring)
    # The watchdog's full steps are no sign that the crawl is over.
    return engine.first((crawling, streak + 1), (stride.move == Move.WATCHDOG, streak), otherwise=0)


def gets_nowhere(method: Method, state: State) -> Flag:
    return state.streaks.crawling >= method.options.crawl_iter
