"""The records of one solve, in bounded memory."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from nlpfilter.journal.record import Move, Phase, Record
from nlpfilter.linalg.interface import Path
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import Shape
from nlpfilter.status import Status

VECTORS = ("x", "multipliers", "bound_multipliers")
SCALARS = tuple(name for name in Record._fields if name not in ("filter", *VECTORS))
ENUMS: dict[str, Any] = {"phase": Phase, "move": Move, "linear_solver": Path}
COUNTS = ("iteration", "trials", "corrections")
_NO_VECTORS: dict[str, Any] = dict.fromkeys(VECTORS)


class Header(NamedTuple):
    """What a journalist knows of the problem before the first record."""

    name: str | None
    variables: Shape
    rows: Shape
    limits: Limits | None
    """None where a compiled solver has not yet been given its parameters."""

    def names(self, vector: str) -> list[str]:
        """A name for each entry of one of a record's `VECTORS`."""
        shape = self.rows if vector == "multipliers" else self.variables
        return [
            f"{label}{list(position)}" if position else label
            for label, leaf in zip(shape.labels, shape.shapes, strict=True)
            for position in np.ndindex(leaf)
        ]


def readable(record: Record) -> Record:
    """The record with Python numbers, enums, read-only arrays and no unused filter rows."""
    scalars = (
        ENUMS[name](int(value)) if name in ENUMS else int(value) if name in COUNTS else float(value)
        for name, value in zip(SCALARS, record, strict=False)
    )
    entries = np.asarray(record.filter).reshape(-1, 2)
    arrays = entries[~(entries == np.inf).all(axis=1)], *record[-len(VECTORS) :]
    return Record._make((*scalars, *map(_read_only, arrays)))


def _read_only(array: np.ndarray | None) -> np.ndarray | None:
    if array is None:
        return None
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def vector_capacity(budget: int, n: int, m: int) -> int:
    """How many records can keep their vectors within this many bytes."""
    return budget // (8 * (2 * n + m))


class History(Sequence[Record]):
    """A sequence of records, whose fields are also columns: `history.objective` is an array.

    Once the vectors outgrow `budget` bytes, only every second record keeps them, then every fourth,
    and so on, and always the latest. `history.x` and the multipliers have one row for each record
    that did, and `history.kept` gives those records' positions.
    """

    def __init__(
        self, header: Header, records: Iterable[Record] = (), budget: int | None = None
    ) -> None:
        self.header = header
        self.status: Status | None = None
        """How the solve ended, where that is known."""
        self._records: list[Record] = []
        self._stride = 1
        n, m = header.variables.size, header.rows.size
        # One place is set aside for the latest record.
        self._places = np.inf if budget is None else vector_capacity(budget, n, m) - 1
        for record in records:
            self.append(record)

    def append(self, record: Record) -> None:
        self._records.append(record)
        if len(self._records) > self._places:
            self._thin()

    def _thin(self) -> None:
        latest = len(self._records) - 1
        if self._places <= 0:
            self._forget(range(max(latest - 1, 0), latest + (self._places < 0)))
            return
        if (latest - 1) % self._stride:
            self._forget([latest - 1])
        if latest // self._stride >= self._places:
            self._forget(range(self._stride, latest, 2 * self._stride))
            self._stride *= 2

    def _forget(self, positions: Iterable[int]) -> None:
        for position in positions:
            self._records[position] = self._records[position]._replace(**_NO_VECTORS)

    def __len__(self) -> int:
        return len(self._records)

    @overload
    def __getitem__(self, index: int) -> Record: ...

    @overload
    def __getitem__(self, index: slice) -> "History": ...

    def __getitem__(self, index: int | slice) -> "Record | History":
        if isinstance(index, slice):
            return History(self.header, self._records[index])
        return readable(self._records[index])

    @property
    def kept(self) -> np.ndarray:
        """The positions of the records that still have their vectors."""
        return np.flatnonzero([record.x is not None for record in self._records])

    def __getattr__(self, name: str) -> Any:
        if name not in Record._fields:
            raise AttributeError(f"a History has no {name!r}; its columns are {Record._fields}")
        if name == "filter":
            return [record.filter for record in self]
        column = [getattr(record, name) for record in self._records]
        if name in SCALARS:
            return np.array(column, np.int64 if name in ENUMS or name in COUNTS else np.float64)
        shape = self.header.rows if name == "multipliers" else self.header.variables
        rows = [vector for vector in column if vector is not None]
        return np.array(rows, np.float64).reshape(len(rows), shape.size)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *Record._fields]

    def __repr__(self) -> str:
        name = "" if self.header.name is None else f" of {self.header.name!r}"
        kept = len(self.kept)
        thinned = "" if kept == len(self) else f", {kept} with vectors"
        return f"<History{name}: {len(self)} records{thinned}>"

    def to_dataframe(self, vectors: bool = False) -> Any:
        """A pandas DataFrame with a row for each record.

        With `vectors`, each variable and multiplier gets a column too, NaN where it was thinned.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError(
                "to_dataframe needs pandas: pip install pandas. Without it, each column is an "
                "array, such as history.objective"
            ) from error
        frame = pd.DataFrame({name: getattr(self, name) for name in SCALARS})
        for name, kind in ENUMS.items():
            frame[name] = pd.Categorical.from_codes(frame[name], [each.name for each in kind])
        frame["filter_entries"] = [len(entries) for entries in self.filter]
        if not vectors:
            return frame
        parts = [frame]
        for vector, prefix in zip(VECTORS, ("", "multiplier ", "bound multiplier "), strict=True):
            labels = [prefix + name for name in self.header.names(vector)]
            # A variable may well be called mu or theta.
            labels = [f"variable {label}" if label in frame else label for label in labels]
            parts.append(pd.DataFrame(getattr(self, vector), self.kept, labels))
        return pd.concat(parts, axis=1)
