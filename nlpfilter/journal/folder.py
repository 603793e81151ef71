"""A journalist that saves a solve as a folder of CSV files."""

import csv
import json
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

from nlpfilter.journal.history import ENUMS, SCALARS, VECTORS, Header
from nlpfilter.journal.record import Record
from nlpfilter.model.trees import Shape

FORMAT = "nlpfilter-journal"
VERSION = 1
MANIFEST = "journal.json"
LIMIT_COLUMNS = ("name", "lower", "upper")
FILTER_COLUMNS = ("record", "theta", "phi")
_FILES = (
    MANIFEST,
    *(f"{table}.csv" for table in ("iterations", "filter", "variables", "rows", *VECTORS)),
)


class CsvJournal:
    """Write each record to `folder` as it arrives; `load` reads the folder back.

    An earlier journal there is an error unless `overwrite` is set, and other files are never
    touched. `vectors=False` leaves out x and the multipliers, about 40 n + 20 m bytes a record.
    """

    def __init__(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, vectors: bool = True
    ) -> None:
        self.folder = Path(folder).expanduser()
        self._overwrite = overwrite
        self._vectors = VECTORS if vectors else ()
        self.keeps_vectors, self._open = vectors, ExitStack()

    def start(self, header: Header) -> None:
        self._make_room()
        self._count = 0
        self._manifest = {
            "format": FORMAT,
            "version": VERSION,
            "name": header.name,
            "variables": _describe(header.variables),
            "rows": _describe(header.rows),
            "limits": header.limits is not None,
            "vectors": bool(self._vectors),
        }
        columns = {"iterations": ["record", *SCALARS], "filter": list(FILTER_COLUMNS)}
        columns |= {name: ["record", *header.names(name)] for name in self._vectors}
        with ExitStack() as stack:
            self._streams = {table: stack.enter_context(self._create(table)) for table in columns}
            for table, names in columns.items():
                _write(self._streams[table], [names])
            self._write_limits(header)
            self._write_manifest()
            self._open = stack.pop_all()

    def __call__(self, record: Record) -> None:
        number = self._count
        _write(self._streams["filter"], ([number, *entry] for entry in record.filter.tolist()))
        for name in self._vectors:
            vector = getattr(record, name)  # None when a thinned history is played back.
            _write(self._streams[name], [[number, *([] if vector is None else vector.tolist())]])
        # Last, so that a record with a whole line here is whole in the other files too.
        scalars = zip(SCALARS, record, strict=False)
        cells = (value.name if name in ENUMS else value for name, value in scalars)
        _write(self._streams["iterations"], [[number, *cells]])
        self._count += 1

    def finish(self, result: Any) -> None:
        self._manifest |= {
            "records": self._count,
            "status": str(result.status),
            "message": result.message,
        }
        self._write_manifest()

    def close(self) -> None:
        self._open.close()

    def _make_room(self) -> None:
        if self.folder.is_file():
            raise FileExistsError(f"{self.folder} is a file; a journal needs a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        found = [name for name in _FILES if (self.folder / name).exists()]
        if found and not _holds_journal(self.folder):
            raise FileExistsError(
                f"{self.folder} already has a file {found[0]} that is not a journal's; "
                "choose another folder"
            )
        if found and not self._overwrite:
            raise FileExistsError(
                f"{self.folder} already holds a journal; choose another folder, delete this one, "
                "or use CsvJournal(folder, overwrite=True)"
            )
        for name in reversed(found):
            (self.folder / name).unlink()

    def _create(self, table: str) -> TextIO:
        # Exclusive, so that two solves cannot both take one empty folder.
        return open(self.folder / f"{table}.csv", "x", newline="", encoding="utf-8")

    def _write_limits(self, header: Header) -> None:
        if (limits := header.limits) is None:
            return
        for table, names, lower, upper in (
            ("variables", header.names("x"), limits.lower, limits.upper),
            ("rows", header.names("multipliers"), limits.row_lower, limits.row_upper),
        ):
            rows = zip(names, lower.tolist(), upper.tolist(), strict=True)
            with self._create(table) as stream:
                _write(stream, [LIMIT_COLUMNS, *rows])

    def _write_manifest(self) -> None:
        draft = self.folder / f".{MANIFEST}.new"
        draft.write_text(json.dumps(self._manifest, indent=1) + "\n", encoding="utf-8")
        draft.replace(self.folder / MANIFEST)


def _holds_journal(folder: Path) -> bool:
    manifest = folder / MANIFEST
    return manifest.is_file() and FORMAT.encode() in manifest.read_bytes()


def _describe(shape: Shape) -> list[dict[str, Any]]:
    return [
        {"name": label, "shape": leaf}
        for label, leaf in zip(shape.labels, shape.shapes, strict=True)
    ]


def _write(stream: TextIO, rows: Iterable[Iterable[Any]]) -> None:
    """Floats go out as `repr` writes them, which reads back to the same bits."""
    csv.writer(stream).writerows(rows)
    stream.flush()
