"""A solve in which the variables that rows pin on their bounds are fixed."""

from typing import Any

import numpy as np

from nlpfilter.core.choice import run_method
from nlpfilter.sibling import Ending
from nlpfilter.status import Status

_VERDICTS = Status.SOLVED, Status.ACCEPTABLE, Status.INFEASIBLE, Status.UNBOUNDED


def run_with_pins(
    source: Any, model: Any, options: Any, guess: Any, x0: np.ndarray, watch: Any, listener: Any
) -> Ending:
    """As `run_method`. If the pins do not hold at a verdict, it solves again without them."""
    pins = model.pins

    def watch_stated(record: Any) -> bool:
        y, z = pins.on_rows(record.multipliers, record.bound_multipliers)
        return watch(record._replace(multipliers=y, bound_multipliers=z))

    pinned, held = pins.applied(model, guess)
    ending = run_method(pinned, options, held, x0, watch_stated, listener)
    if (best := ending.best) is None:
        return ending
    if ending.status not in _VERDICTS:
        y, z = pins.on_rows(best.y, best.z)
    elif found := pins.exact_at(source, best.x, best.c, best.y, best.z):
        y, z = found
    else:
        return run_method(model, options, guess, x0, watch, listener)
    return ending._replace(best=best._replace(y=y, z=z))
