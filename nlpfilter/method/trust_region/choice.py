"""Which kind of step a phase takes."""

from nlpfilter.method.newton import Course
from nlpfilter.method.state import Method, State
from nlpfilter.method.step import search_along
from nlpfilter.method.trust_region.step import step_within


def globalized(method: Method, state: State, course: Course) -> State:
    by_region = method.options.globalization == "trust-region"
    return (step_within if by_region else search_along)(method, state, course)
