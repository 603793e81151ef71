"""What a solve asks about kinks. For a model without any, nothing more is imported or done."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from nlpfilter.options import Options

if TYPE_CHECKING:
    from nlpfilter.jaxpr.lifting.plan import Plan
    from nlpfilter.model.lifted import LiftedSource

_AT_KINKS = {"max_futile_trials": 150, "watchdog_shortened_iter_trigger": 0, "max_restarts": 2}
"""Short steps are what a kink causes, and a full one across it may land anywhere."""


def lifted_of(source: Any, options: Options) -> "LiftedSource | None":
    """None where nothing is replaced."""
    if not (_is_suspect(source) and source.may_be_lifted(options)):
        return None
    from nlpfilter.model.lifted import lift

    return source.derived.get("lifted", lambda: lift(source))


def plan_with_kinks(source: Any, options: Options) -> "Plan | None":
    """The plan that knows the kinks which the method meets; None if it meets none."""
    if not _is_suspect(source):
        return None
    from nlpfilter.model.lifted import plan_of

    plan = plan_of(source, replacing=source.may_be_lifted(options))
    return plan if plan and plan.kinks else None


def tuned_for_kinks(source: Any, options: Options, given: frozenset[str]) -> Options:
    """Change the defaults that suit smooth functions only, but none that was `given`."""
    if not plan_with_kinks(source, options):
        return options
    changes: dict[str, Any] = {k: value for k, value in _AT_KINKS.items() if k not in given}
    return replace(options, **changes)


def _is_suspect(source: Any) -> bool:
    return getattr(source, "may_need_lifting", False)
