"""`fit_rules`: one rule for each decision, and its error on blocks of time that it has not seen."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from nlpfilter.learn.rules import svm
from nlpfilter.learn.rules.decision import Decision, Errors, Rule
from nlpfilter.learn.rules.rule_set import Rules
from nlpfilter.learn.rules.stumps import Stumps, fit_stumps
from nlpfilter.learn.rules.tables import read_log

Learner = Callable[[np.ndarray, np.ndarray], Rule]


def fit_rules(
    features: Any,
    decisions: Any,
    *,
    method: Literal["adaboost", "svm"] = "adaboost",
    names: Sequence[str] | None = None,
    folds: int = 10,
    max_features: int | None = None,
    drop_missing: bool = False,
    rounds: int = 200,
    keep: int = 50,
    C: float = 1.0,
    gamma: float | None = None,
) -> Rules:
    """Learn a rule for each on/off decision from a log, whose rows are in the order of time.

    Args:
        features: A frame, a dict of columns, a list of dicts, or a matrix with a row for each time.
        decisions: The same, or one column, or the names of columns of `features`. The values are
            booleans, 0 and 1, -1 and 1, or "on" and "off".
        method: "adaboost" gives votes on thresholds, which people can read. "svm" needs
            scikit-learn.
        names: Names for the features, if they come as a matrix.
        folds: The number of blocks of time for the cross-validation. 0 skips it.
        max_features: Fit each rule again, to only so many of its highest-ranked features.
        drop_missing: Leave out the rows with a NaN or an infinity, instead of refusing them.
        rounds: AdaBoost's number of rounds.
        keep: The most thresholds that AdaBoost keeps for a decision.
        C: The SVM's penalty on rows inside the margin.
        gamma: The SVM's kernel is exp(-gamma * squared distance), between features that are
            scaled to unit variance. The default is 1 / the number of features.
    """
    learner = _learner(method, rounds, keep, C, gamma)
    if folds != 0:
        _check_count("folds", folds, least=2)
    if max_features is not None:
        _check_count("max_features", max_features)
    log = read_log(features, decisions, names, drop_missing)
    if len(log.x) < folds:
        raise ValueError(f"{len(log.x)} rows are too few for {folds} folds; lower folds, or pass 0")
    if method == "svm" and len(log.x) > svm.MOST_ROWS:
        raise ValueError(
            f"method='svm' takes up to {svm.MOST_ROWS:,} rows, but the log has {len(log.x):,}; "
            "thin it, or use method='adaboost'"
        )
    fit, fitted = partial(_fit, learner, max_features), []
    for name, on in zip(log.decisions, log.on.T, strict=True):
        rule = fit(log.x, on)
        scores = zip(log.features, rule.scores(log.x).tolist(), strict=True)
        ranking = dict(sorted(scores, key=lambda pair: -pair[1]))
        errors = _cross_validate(fit, log.x, on, folds) if folds else None
        fitted.append(Decision(name, rule, ranking, errors))
    return Rules(log.features, fitted, log.form)


def _fit(learner: Learner, max_features: int | None, x: np.ndarray, on: np.ndarray) -> Rule:
    if (on == on[0]).all() or (x == x[0]).all():
        return Stumps(1.0 if on.mean() > 0.5 else -1.0)
    rule = learner(x, on)
    if max_features is None or len(rule.used) <= max_features:
        return rule
    scores = rule.scores(x)
    best = sorted(rule.used, key=lambda feature: -scores[feature])[:max_features]
    # No learner uses a constant feature.
    return learner(np.where(np.isin(np.arange(x.shape[1]), best), x, 0.0), on)


def _cross_validate(fit: Learner, x: np.ndarray, on: np.ndarray, folds: int) -> Errors:
    """Neighbours in time are alike, so shuffled folds would flatter the rule."""
    decided = [
        fit(np.delete(x, block, axis=0), np.delete(on, block)).votes(x[block]) > 0
        for block in np.array_split(np.arange(len(x)), folds)
    ]
    return Errors.of(np.concatenate(decided), on)


def _learner(method: str, rounds: int, keep: int, penalty: float, gamma: float | None) -> Learner:
    _check_count("rounds", rounds)
    _check_count("keep", keep)
    _check_positive("C", penalty)
    if gamma is not None:
        _check_positive("gamma", gamma)
    if method == "adaboost":
        return partial(fit_stumps, rounds=rounds, keep=keep)
    if method == "svm":
        svm.classifier()
        return partial(svm.fit_svm, penalty=penalty, gamma=gamma)
    raise ValueError(f"method must be 'adaboost' or 'svm', but is {method!r}")


def _check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")


def _check_positive(name: str, value: Any) -> None:
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, but is {value}")
