"""Rules as JSON, which people may edit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import numpy as np

from nlpfilter.learn.records import reading_record, write_record
from nlpfilter.learn.rules.decision import Decision, Errors, Rule
from nlpfilter.learn.rules.stumps import Stump, Stumps
from nlpfilter.learn.rules.svm import Svm
from nlpfilter.learn.rules.tables import Form, check_unique

FORMAT = 1


def write(path: Path, features: Sequence[str], fitted: Sequence[Decision], form: Form) -> None:
    decisions = [
        {"name": name, **_record(rule, features), "ranking": ranking}
        | {"validation": errors and errors._asdict()}
        for name, rule, ranking, errors in fitted
    ]
    fields = {"features": features, "returns": form, "decisions": decisions}
    write_record(path, "rules", FORMAT, fields)


def read(path: Path) -> tuple[list[str], list[Decision], Form]:
    with reading_record(path, "rules", FORMAT) as record:
        features = _names(record["features"], "features")
        _names([decision["name"] for decision in record["decisions"]], "decisions")
        places = {name: place for place, name in enumerate(features)}
        fitted = [_decision(decision, places) for decision in record["decisions"]]
        form = record["returns"]
        if form not in get_args(Form) or (form == "vector" and len(fitted) > 1):
            raise ValueError(f"{len(fitted)} decisions cannot be returned as {form!r}")
    return features, fitted, form


def _record(rule: Rule, features: Sequence[str]) -> dict[str, Any]:
    if isinstance(rule, Stumps):
        stumps = [{"if": features[f], "above": t, "vote": vote} for f, t, vote in rule.stumps]
        return {"bias": rule.bias, "thresholds": stumps}
    machine = {"features": [features[feature] for feature in rule.used], "gamma": rule.gamma}
    for part in ("centre", "spread", "weights", "vectors"):
        machine[part] = getattr(rule, part).tolist()
    return {"bias": rule.bias, "svm": machine}


def _decision(record: dict[str, Any], places: dict[str, int]) -> Decision:
    errors, ranking = record["validation"], record["ranking"]
    return Decision(
        record["name"],
        _rule(record, places),
        {feature: _number(ranking, feature) for feature in ranking},
        Errors(*(_number(errors, key) for key in Errors._fields)) if errors else None,
    )


def _rule(record: dict[str, Any], places: dict[str, int]) -> Rule:
    bias = _number(record, "bias")
    if "svm" not in record:
        stumps = record["thresholds"]
        return Stumps(
            bias, [Stump(places[s["if"]], _number(s, "above"), _number(s, "vote")) for s in stumps]
        )
    machine = record["svm"]
    used = [places[name] for name in _names(machine["features"], "machine's features")]
    centre, spread = (_numbers(machine, part, len(used)) for part in ("centre", "spread"))
    weights = _numbers(machine, "weights", len(machine["weights"]))
    vectors, gamma = (
        _numbers(machine, "vectors", len(weights), len(used)),
        _number(machine, "gamma"),
    )
    if gamma <= 0 or spread.min() <= 0:
        raise ValueError("'gamma' and 'spread' must be positive")
    return Svm(bias, used, centre, spread, gamma, vectors, weights)


def _names(names: Any, what: str) -> list[str]:
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        raise ValueError(f"the {what} must have names")
    check_unique(names, what)
    return names


def _numbers(record: dict[str, Any], key: str, *shape: int) -> np.ndarray:
    values = np.array(record[key], float)
    if values.shape != shape or not np.isfinite(values).all():
        wanted = f"finite numbers of the shape {shape}" if shape else "a finite number"
        raise ValueError(f"{key!r} must be {wanted}, but is {record[key]!r:.60}")
    return values


def _number(record: dict[str, Any], key: str) -> float:
    return float(_numbers(record, key))
