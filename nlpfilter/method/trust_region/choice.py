"""Which kind of step a phase takes."""

from nlpfilter.engine import Flag
from nlpfilter.method.newton import Course
from nlpfilter.method.state import Method, State
from nlpfilter.method.step import search_along
from nlpfilter.method.trust_region.step import step_within


def globalized(method: Method, state: State, course: Course, rescuing: Flag = False) -> State:
    return method.engine.cond(
        method.engine.some(method.options.globalization == "trust-region", rescuing),
        lambda: step_within(method, state, course),
        lambda: search_along(method, state, course),
    )
