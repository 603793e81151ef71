"""The watchdog: after many short steps, take a few full ones on trust, and return if they fail."""

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.acceptance import Judgement, Reference, reference_at
from nlpfilter.method.state import Iterate, Method, State, Trial, Watchdog


def asleep(iterate: Iterate) -> Watchdog:
    return Watchdog(0, 0, Trial(iterate.point, iterate.y, iterate.z), 0.0)


def calmed(watchdog: Watchdog) -> Watchdog:
    return watchdog._replace(short_steps=0, trusted_steps=0)


def before_search(method: Method, state: State, slope: Scalar) -> tuple[Watchdog, Flag, Reference]:
    """The watchdog, whether this step is on trust, and what to judge it against.

    Steps on trust are judged against the point before the first of them, which is the anchor.
    """
    engine, iterate, trusting = method.engine, state.iterate, _is_trusting(method, state.watchdog)
    watchdog = engine.cond(
        engine.every(trusting, state.watchdog.trusted_steps == 0),
        lambda: state.watchdog._replace(anchor=asleep(iterate).anchor, slope=slope),
        lambda: state.watchdog,
    )
    point, slope = engine.choose(
        trusting, (watchdog.anchor.point, watchdog.slope), (iterate.point, slope)
    )
    return watchdog, trusting, reference_at(method, point, state.barrier.mu, slope)


def after_search(
    method: Method, watchdog: Watchdog, trial: Trial, judgement: Judgement, shortened: Flag
) -> tuple[Watchdog, Trial]:
    """The new counts, and the trial, or the anchor once the trust is spent."""
    engine, trusting = method.engine, _is_trusting(method, watchdog)
    unproven = engine.every(trusting, no(judgement.accepted))
    patient = judgement.finite & (watchdog.trusted_steps < method.options.watchdog_trial_iter_max)
    goes_on = unproven & patient
    counting = goes_on | engine.every(shortened, no(trusting))
    counts = watchdog._replace(
        short_steps=engine.choose(counting, watchdog.short_steps + 1, 0),
        trusted_steps=engine.choose(goes_on, watchdog.trusted_steps + 1, 0),
    )
    return counts, engine.choose(unproven & no(patient), watchdog.anchor, trial)


def _is_trusting(method: Method, watchdog: Watchdog) -> Flag:
    trigger = method.options.watchdog_shortened_iter_trigger
    return method.engine.every(trigger > 0, watchdog.short_steps >= trigger)
