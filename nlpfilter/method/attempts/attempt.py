"""What one attempt hands to the next."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from nlpfilter.engine import Array, Flag, Scalar
from nlpfilter.method.state import Answer, Ledger
from nlpfilter.model.standard import Guess


class Way(IntEnum):
    """How an attempt starts. The first two are warm."""

    ACTIVE_SET = 0
    RECENTRED = 1
    COLD = 2
    SCATTERED = 3
    """Far from where the others started."""
    RESCUE = 4
    """Cold, with a trust region in place of the line search."""
    CAUTIOUS = 5
    """This and the later ways have a monotone mu, and the rows at their exact limits."""
    LEASHED = 6
    """With short steps."""
    FITTED = 7
    """With short steps, which first minimize the squared violation."""
    NONE_LEFT = 8


class Attempt(NamedTuple):
    way: Scalar
    guess: Guess
    origin: Array
    """What it falls back on: the user's start, or the point at which a solution was left."""
    horizon: Array
    left: Answer
    """The latest solution that was left, for a lower one or a more accurate one."""
    ledger: Ledger
    outcome: Scalar
    """Of the attempt before."""
    began: Scalar = 0
    """The first iteration since the origin was chosen."""
    restarts: Scalar = 0
    escapes: Scalar = 0
    polishes: Scalar = 0
    polishing: Flag = np.False_
    interruptions: Scalar = 0
    """How many cold attempts gave way only because they took long."""

    @property
    def warm(self) -> Flag:
        return self.way < Way.COLD

    def starting(self, way: Scalar, x: Array) -> "Attempt":
        return self._replace(way=way, guess=self.guess._replace(x=x))

    def as_last(self) -> "Attempt":
        return self._replace(way=Way.NONE_LEFT)
