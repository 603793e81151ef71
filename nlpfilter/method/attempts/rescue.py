"""The rescue: when every restart has failed, the trust region gets one attempt from the origin.

It has no restoration, so it soon gives up on rows that cannot be met.
"""

from nlpfilter.engine import Flag, no
from nlpfilter.method.attempts import restarts
from nlpfilter.method.attempts.attempt import Attempt, Way
from nlpfilter.method.state import Grade, Method, State
from nlpfilter.status import Status


def is_offered(method: Method) -> bool:
    options = method.options
    return options.trust_region_rescue and options.globalization == "line-search"


def is_running(method: Method, attempt: Attempt) -> Flag:
    return method.engine.every(is_offered(method), attempt.way == Way.RESCUE)


def after_restarts(method: Method, restart: Attempt) -> Attempt:
    """The restart, or the rescue if there is none left."""
    engine, best = method.engine, restart.ledger.best
    due = engine.every(
        is_offered(method),
        restart.way == Way.NONE_LEFT,
        best.grade > Grade.VERIFIED,
        no(restarts.is_proven_infeasible(method, best)),
    )
    return engine.choose(due, restart.starting(Way.RESCUE, restart.origin), restart)


def judged(method: Method, attempt: Attempt, following: Attempt, last: State) -> Attempt:
    """Unless it has verified a point, the verdict of the attempts before it stands."""
    engine, ledger = method.engine, last.ledger
    verified = (ledger.best.grade <= Grade.VERIFIED) & (last.outcome != Status.UNBOUNDED)
    in_vain = no(verified) | restarts.is_no_gain(method, attempt, ledger.best)
    withdrawn = attempt.as_last()._replace(
        ledger=ledger._replace(best=attempt.ledger.best),
        outcome=engine.choose(last.outcome == Status.STOPPED, last.outcome, attempt.outcome),
    )
    return engine.choose(engine.every(is_running(method, attempt), in_vain), withdrawn, following)
