"""The watchdog: after many short steps, take a few full ones on trust, and return if they fail."""

from nlpfilter.engine import Flag, Scalar, no
from nlpfilter.method.acceptance import Reference, reference_at
from nlpfilter.method.state import Iterate, Method, Trial, Watchdog


def asleep(iterate: Iterate) -> Watchdog:
    return Watchdog(0, 0, Trial(iterate.point, iterate.y, iterate.z), 0.0)


def is_trusting(method: Method, watchdog: Watchdog) -> Flag:
    trigger = method.options.watchdog_shortened_iter_trigger
    return trigger > 0 and watchdog.short_steps >= trigger


def anchored(method: Method, watchdog: Watchdog, iterate: Iterate, slope: Scalar) -> Watchdog:
    """Before the first step on trust, remember where to return to."""
    return method.engine.cond(
        is_trusting(method, watchdog) & (watchdog.trusted_steps == 0),
        lambda: watchdog._replace(anchor=Trial(iterate.point, iterate.y, iterate.z), slope=slope),
        lambda: watchdog,
    )


def reference(
    method: Method, watchdog: Watchdog, iterate: Iterate, mu: Scalar, slope: Scalar
) -> Reference:
    """Steps on trust are judged against the point before the first of them."""
    point, slope = method.engine.choose(
        is_trusting(method, watchdog),
        (watchdog.anchor.point, watchdog.slope),
        (iterate.point, slope),
    )
    return reference_at(method, point, mu, slope)


def after_search(
    method: Method, watchdog: Watchdog, accepted: Flag, usable: Flag, shortened: Flag
) -> tuple[Watchdog, Flag]:
    """The new counts, and whether to return to the anchor."""
    engine, trusting = method.engine, is_trusting(method, watchdog)
    unproven = engine.every(trusting, no(accepted))
    patient = engine.every(usable, watchdog.trusted_steps < method.options.watchdog_trial_iter_max)
    goes_on = unproven & patient
    counting = goes_on | engine.every(shortened, no(trusting))
    counts = watchdog._replace(
        short_steps=engine.choose(counting, watchdog.short_steps + 1, 0),
        trusted_steps=engine.choose(goes_on, watchdog.trusted_steps + 1, 0),
    )
    return counts, unproven & no(patient)
