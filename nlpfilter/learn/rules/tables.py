"""Users' logs, in whatever container, as named columns of numbers."""

import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

Form = Literal["dict", "vector", "matrix"]
Columns = dict[str, np.ndarray]

_WORDS = {"on": 1, "true": 1, "yes": 1, "off": 0, "false": 0, "no": 0, "": np.nan}
_INTEGER_TOLERANCE = 1e-4
"""Mixed-integer solvers return binaries that are off by up to this."""


class Log(NamedTuple):
    """Each row of `x` and of `on` is one time."""

    features: tuple[str, ...]
    x: np.ndarray
    decisions: tuple[str, ...]
    on: np.ndarray
    form: Form


def read_log(features: Any, decisions: Any, names: Any, drop_missing: bool) -> Log:
    _check_same_order(features, decisions)
    inputs = _by_name(features, "features")
    if inputs is not None and (chosen := _column_names(decisions, inputs)):
        outputs = {name: inputs.pop(name) for name in chosen}
        form: Form = "vector" if isinstance(decisions, str) else "dict"
    elif (found := _by_name(decisions, "decisions")) is not None:
        outputs, form = found, "dict"
    else:
        outputs = _unnamed(decisions, "decision")
        form = "vector" if _array(decisions, "the decisions").ndim == 1 else "matrix"
    x = _flat(_unnamed(features, "x") if inputs is None else inputs, "feature")
    on = _flat(outputs, "decision")
    if names is not None:
        x = _renamed(x, names)
    for name in x.keys() & on.keys():
        if np.array_equal(x[name], on[name], equal_nan=True):
            raise ValueError(
                f"the decision {name!r} is also a feature, so its rule would only copy it; drop "
                "that feature, or give the decisions as names of columns"
            )
    x, on = _complete_rows(x, on, drop_missing)
    return Log(tuple(x), np.column_stack([*x.values()]), tuple(on), _switches(on), form)


def read_test_log(
    features: Any,
    decisions: Any,
    names: Sequence[str],
    used: Sequence[int],
    decided: Sequence[str],
    drop_missing: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Another log's `x` and `on`, in the columns of the fit. Unused features are zero."""
    _check_same_order(features, decisions)
    if decisions is None or _column_names(decisions, decided):
        decisions = features
    inputs = _select(features, names, used, "feature")
    outputs = _select(decisions, decided, range(len(decided)), "decision")
    inputs, outputs = _complete_rows(inputs, outputs, drop_missing)
    on = _switches(outputs)
    x = np.zeros((len(on), len(names)), order="F")
    for place, column in zip(used, inputs.values(), strict=True):
        x[:, place] = column
    return x, on


def _complete_rows(x: Columns, on: Columns, drop_missing: bool) -> tuple[Columns, Columns]:
    x, on = ({name: np.atleast_1d(c) for name, c in columns.items()} for columns in (x, on))
    labelled = [(f"feature {name!r}", column) for name, column in x.items()]
    labelled += [(f"decision {name!r}", column) for name, column in on.items()]
    whole = np.ones(_common_length(labelled), bool)
    for label, column in labelled:
        if not drop_missing:
            _check_finite(label, column, "; fill the gaps, or pass drop_missing=True")
        whole &= np.isfinite(column)
        if not whole.any():
            why = f": with {label}, every row has a gap" if len(whole) else ""
            raise ValueError(f"the log has no rows{why}")
    return {n: c[whole] for n, c in x.items()}, {n: c[whole] for n, c in on.items()}


def _switches(columns: Columns) -> np.ndarray:
    """Booleans, from 0 and 1 or from -1 and 1."""
    for name, column in columns.items():
        off = -1 if (np.abs(column + 1) <= _INTEGER_TOLERANCE).any() else 0
        wrong = np.minimum(np.abs(column - off), np.abs(column - 1)) > _INTEGER_TOLERANCE
        if wrong.any():
            raise ValueError(
                f"decision {name!r} must be on or off (booleans, 0 and 1, or -1 and 1), but holds "
                f"{column[wrong][0]:g}{' beside -1' * (off < 0)}; give one column for each switch"
            )
    return np.column_stack([*columns.values()]) > 0.5


def _select(table: Any, names: Sequence[str], needed: Iterable[int], kind: str) -> Columns:
    """The needed columns: by name if the table has names, and otherwise by place.

    Those of a single row have no axis.
    """
    if hasattr(table, "keys") and getattr(table, "ndim", 0) == 1 and {*table.keys()} & {*names}:
        table = dict(table)  # One row of a frame.
    entries = _by_name(table, f"{kind}s")
    if entries is not None and not (hasattr(table, "columns") and _fits(entries, names)):
        if not all(names[i] in entries for i in needed):
            entries = _vectors_by_part(entries, names, kind) | entries
        return {names[i]: _entry(entries, names[i], kind) for i in needed}
    array = _array(table, f"the {kind}s")
    if len(names) == 1 and array.ndim < 2:
        array = array[..., None]
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise ValueError(
            f"the rules have {len(names)} {kind}s, one for each column, but the {kind}s given have "
            f"the shape {array.shape}"
        )
    return {names[i]: _numbers(array[..., i], f"{kind} {names[i]!r}") for i in needed}


def read_rows(table: Any, names: Sequence[str], used: Sequence[int]) -> tuple[np.ndarray, bool]:
    """A matrix with zeros for the unused features, and whether the table was a single row."""
    columns = _select(table, names, used, "feature") if used else _first_column(table, names)
    labelled = [(f"feature {name!r}", column) for name, column in columns.items()]
    series = [(label, column) for label, column in labelled if column.ndim]
    x = np.zeros((_common_length(series) if series else 1, len(names)), order="F")
    for place, (label, column) in zip(used, labelled, strict=False):
        x[:, place] = column
        _check_finite(label, x[:, place], ", and the rules need it")
    return x, not series


def check_unique(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{count} of the {what} are named {name!r}; rename them")


def _first_column(table: Any, names: Sequence[str]) -> Columns:
    """Constant rules read no feature, but any that is there tells the number of rows."""
    entries = _by_name(table, "features")
    if entries is None or _fits(entries, names):
        return _select(table, names, [0], "feature")
    given = [i for i, name in enumerate(names) if {name, name.rpartition("[")[0]} & entries.keys()]
    return _select(table, names, given[:1], "feature")


def _by_name(table: Any, what: str) -> dict[str, Any] | None:
    """None if the table has no names."""
    if isinstance(table, Mapping):
        keys = list(table)
    elif hasattr(table, "columns"):
        keys = list(table.columns)
    elif fields := getattr(getattr(table, "dtype", None), "names", None):
        keys = list(fields)
    elif isinstance(table, list | tuple) and table and all(isinstance(r, Mapping) for r in table):
        keys = list({key: None for row in table for key in row})
        table = {key: [row.get(key) for row in table] for key in keys}
    else:
        return None
    check_unique(map(str, keys), what)
    return {str(key): table[key] for key in keys}


def _unnamed(table: Any, stem: str) -> dict[str, Any]:
    name = getattr(table, "name", None)
    return {name if isinstance(name, str) else stem: table}


def _fits(entries: Mapping[str, Any], names: Sequence[str]) -> bool:
    """Whether a frame stands for the plain matrix that the rules were fitted to."""
    made_up = all(re.fullmatch(r"(x|decision)(\[\d+\])?", name) for name in names)
    return made_up and len(entries) == len(names) and entries.keys().isdisjoint(names)


def _column_names(decisions: Any, columns: Container[str]) -> list[str]:
    """The decisions, if they are given as names of the features' columns."""
    names = [decisions] if isinstance(decisions, str) else decisions
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        return []
    unknown = [name for name in names if name not in columns]
    if unknown and (isinstance(decisions, str) or len(unknown) < len(names)):
        raise ValueError(f"there is no column {unknown[0]!r} to take as a decision")
    return [] if unknown else list(dict.fromkeys(names))


def _renamed(columns: Columns, names: Any) -> Columns:
    names = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(names) != len(columns):
        raise ValueError(f"there are {len(names)} names for {len(columns)} features")
    check_unique(names, "features")
    return dict(zip(names, columns.values(), strict=True))


def _flat(entries: Mapping[str, Any], kind: str) -> Columns:
    """An entry with several values in each row becomes the columns NAME[0], NAME[1] and so on."""
    columns = []
    for name, entry in entries.items():
        values = _numbers(entry, f"{kind} {name!r}")
        if values.ndim not in (1, 2):
            raise ValueError(
                f"{kind} {name!r} must have one value or one row of values for each time, but has "
                f"the shape {values.shape}"
            )
        if values.ndim == 1:
            columns.append((name, values))
        else:
            columns += [(f"{name}[{i}]", part) for i, part in enumerate(values.T)]
    if not columns:
        raise ValueError(f"the log has no {kind}s")
    check_unique((name for name, _ in columns), f"{kind}s")
    return dict(columns)


def _vectors_by_part(entries: Mapping[str, Any], names: Sequence[str], kind: str) -> Columns:
    """NAME[0], NAME[1] and so on, from each entry NAME that the fit took apart."""
    widths = Counter(name.rpartition("[")[0] for name in names if re.search(r"\[\d+\]$", name))
    parts: Columns = {}
    for name in (widths.keys() & entries.keys()) - {*names}:
        values, width = _numbers(entries[name], f"{kind} {name!r}"), widths[name]
        if values.shape[-1:] != (width,):
            raise ValueError(
                f"{kind} {name!r} must have {width} values for each time, but has the shape "
                f"{values.shape}"
            )
        parts |= {f"{name}[{i}]": values[..., i] for i in range(width)}
    return parts


def _entry(entries: Mapping[str, Any], name: str, kind: str) -> np.ndarray:
    if name not in entries:
        raise ValueError(f"the rules need the {kind} {name!r}, which is not among those given")
    values = _numbers(entries[name], f"{kind} {name!r}")
    if values.ndim > 1:
        raise ValueError(f"{kind} {name!r} must be one column, but has the shape {values.shape}")
    return values


def _array(values: Any, label: str) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    try:
        return np.asarray(values)
    except ValueError:
        raise ValueError(f"the rows of {label} differ in length") from None


def _numbers(values: Any, label: str) -> np.ndarray:
    array = _array(values, label)
    if array.dtype.kind in "biuf":
        return array.astype(float, copy=False)
    if array.dtype.kind in "mM":
        raise TypeError(f"{label} holds times; drop it, or use numbers such as the hour of the day")
    return np.reshape([_number(value, label) for value in array.ravel().tolist()], array.shape)


def _number(value: Any, label: str) -> float:
    if value is None or type(value).__name__ == "NAType":  # pandas' gap
        return np.nan
    if isinstance(value, str) and value.strip().lower() in _WORDS:
        return float(_WORDS[value.strip().lower()])
    try:
        return float(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"{label} must hold numbers or booleans, but holds {value!r:.80}; drop it, or turn it "
            "into numbers"
        ) from None


def _common_length(labelled: Sequence[tuple[str, np.ndarray]]) -> int:
    first, length = labelled[0][0], len(labelled[0][1])
    for label, column in labelled:
        if len(column) != length:
            raise ValueError(f"{first} has {length} rows, but {label} has {len(column)}")
    return length


def _check_finite(label: str, column: np.ndarray, remedy: str) -> None:
    if (gaps := np.flatnonzero(~np.isfinite(column))).size:
        more = f" and {gaps.size - 1} more" if gaps.size > 1 else ""
        raise ValueError(f"{label} is {column[gaps[0]]} in row {gaps[0]}{more}{remedy}")


def _check_same_order(features: Any, decisions: Any) -> None:
    """Rows are paired by place, which is wrong if only one of two frames was sorted."""
    first: Any = getattr(features, "index", None)
    second: Any = getattr(decisions, "index", None)
    indexed = hasattr(first, "equals") and hasattr(second, "equals")
    if indexed and len(first) == len(second) and not first.equals(second) and {*first} == {*second}:
        raise ValueError(
            "the features and the decisions have the same index in different orders; sort both"
        )
