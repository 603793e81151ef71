"""What is learned about one decision, and how it reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nlpfilter.learn.rules.stumps import Stumps
from nlpfilter.learn.rules.svm import Svm

Rule = Stumps | Svm


class Errors(NamedTuple):
    """Shares of wrong decisions."""

    rule: float
    constant: float
    """That of "always on" or "always off", whichever is better on the same rows."""

    @classmethod
    def of(cls, decided: np.ndarray, on: np.ndarray) -> "Errors":
        return cls(float(np.mean(decided != on)), float(min(on.mean(), (~on).mean())))


class Decision(NamedTuple):
    name: str
    rule: Rule
    ranking: dict[str, float]
    validation: Errors | None


def describe(decision: Decision, features: Sequence[str]) -> str:
    name, rule, ranking, errors = decision
    if not rule.used:
        head, body = f"always {'on' if rule.bias > 0 else 'off'}", []
    elif isinstance(rule, Stumps):
        head = "on if the votes sum to more than 0"
        tests = [f"{_shown(features[s.feature])} > {s.threshold!r}" for s in rule.stumps]
        width = max(map(len, tests))
        body = [f"start at {rule.bias:+}"] + [
            f"if {test:{width}}  vote {stump.vote:<+8} else {-stump.vote:+}"
            for test, stump in zip(tests, rule.stumps, strict=True)
        ]
    else:
        head = f"a support vector machine with {len(rule.weights)} vectors"
        body = [f"{score:.3f}  {_shown(feature)}" for feature, score in ranking.items() if score]
    if errors:
        head += f" (cross-validated error {errors.rule:.1%}, constant rule {errors.constant:.1%})"
    return "\n  ".join([f"{_shown(name)}: {head}", *body])


def _shown(name: str) -> str:
    """A name cannot start a line of its own, or steer the terminal."""
    return name if name.isprintable() and name.strip() == name != "" else repr(name)
