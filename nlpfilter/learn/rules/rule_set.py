"""`Rules`: the learned controller."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nlpfilter.export import folder as folders
from nlpfilter.export.names import check_name
from nlpfilter.learn.rules import storage, tables
from nlpfilter.learn.rules.c_source import c_files
from nlpfilter.learn.rules.decision import Decision, Errors, describe


class Rules:
    """A rule for each on/off decision, from `fit_rules` or `load_rules`. `print` shows them."""

    def __init__(self, features: Sequence[str], fitted: Sequence[Decision], form: tables.Form):
        self._fitted, self._form = tuple(fitted), form
        self._used = sorted({feature for decision in fitted for feature in decision.rule.used})
        self.features = tuple(features)
        """The names of the features, in the order of a matrix's columns and of the C's array."""
        self.decisions = tuple(decision.name for decision in fitted)
        """The names of the decisions."""

    @property
    def needed(self) -> tuple[str, ...]:
        """The features that some rule reads. The others may be missing or NaN."""
        return tuple(self.features[feature] for feature in self._used)

    @property
    def ranking(self) -> dict[str, dict[str, float]]:
        """For each decision, the features with their scores from 0 to 1, the highest first."""
        return {decision.name: dict(decision.ranking) for decision in self._fitted}

    @property
    def validation(self) -> dict[str, Errors]:
        """For each decision, the cross-validated errors `rule` and `constant`, if any."""
        return {d.name: d.validation for d in self._fitted if d.validation}

    def __call__(self, features: Any) -> Any:
        """Decide, for one row of features or for a table of them.

        Named decisions come back as a dict, and the others as a boolean or an array.
        """
        return self._as_given(self._votes(features) > 0)

    def votes(self, features: Any) -> Any:
        """The sums behind the decisions. Above 0 means on."""
        return self._as_given(self._votes(features))

    def errors(
        self, features: Any, decisions: Any = None, *, drop_missing: bool = False
    ) -> dict[str, Errors]:
        """The errors `rule` and `constant` on another log, which may be one table with both."""
        x, on = tables.read_test_log(
            features, decisions, self.features, self._used, self.decisions, drop_missing
        )
        return {
            decision.name: Errors.of(decision.rule.votes(x) > 0, column)
            for decision, column in zip(self._fitted, on.T, strict=True)
        }

    def export_c(self, folder: str | os.PathLike[str], *, name: str = "rules") -> list[Path]:
        """Write the rules as C99, in `NAME.h` and `NAME.c`, and return the two paths."""
        check_name(name)
        folder, texts = Path(folder).expanduser(), c_files(name, self.features, self._fitted)
        folders.write(folder, texts, editable=())
        return [folder / file for file in texts]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the rules as JSON, for `load_rules`."""
        storage.write(Path(path).expanduser(), self.features, self._fitted, self._form)

    def __str__(self) -> str:
        return "\n\n".join(describe(decision, self.features) for decision in self._fitted)

    def __repr__(self) -> str:
        decisions = ", ".join(map(repr, self.decisions))
        return f"<Rules for {decisions}, from {len(self._used)} of {len(self.features)} features>"

    def _votes(self, features: Any) -> np.ndarray:
        x, single = tables.read_rows(features, self.features, self._used)
        votes = np.array([decision.rule.votes(x) for decision in self._fitted])
        return votes[:, 0] if single else votes

    def _as_given(self, values: np.ndarray) -> Any:
        if self._form == "matrix":
            return values.T
        parts = values.tolist() if values.ndim == 1 else list(values)
        return parts[0] if self._form == "vector" else dict(zip(self.decisions, parts, strict=True))


def load_rules(path: str | os.PathLike[str]) -> Rules:
    """The rules that `Rules.save` wrote. This needs no scikit-learn."""
    return Rules(*storage.read(Path(path).expanduser()))
