"""The results file: JSON lines, a header and then one row for each finished solve."""

import json
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, BinaryIO, get_origin

from nlpfilter.batch.rows import Row
from nlpfilter.formats.textfile import decode, read_text

FORMAT = "nlpfilter-bench"
VERSION = 1


def load_rows(path: str | os.PathLike[str]) -> list[Row]:
    """Read the rows of a results file. A last line that a kill tore is left out."""
    return _parse(read_text(Path(path)), Path(path))[1]


class ResultsFile:
    """An open results file: the rows it had, and a way to add more."""

    def __init__(self, stream: BinaryIO, rows: list[Row]) -> None:
        self._stream = stream
        self.rows = rows

    def append(self, row: Row) -> None:
        self._stream.write(_line(asdict(row)))
        self._stream.flush()


@contextmanager
def open_results(
    path: Path, settings: Mapping[str, Any], versions: Mapping[str, str]
) -> Iterator[ResultsFile]:
    """Start a results file, or resume one that was made with the same settings."""
    header = {"format": FORMAT, "version": VERSION, "settings": settings, "versions": versions}
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "a+b") as stream:
        _lock(stream, path)
        stream.seek(0)
        raw = stream.read()
        rows: list[Row] = []
        if not _line(header).startswith(raw):  # Otherwise it is empty, or torn inside the header.
            found, rows = _parse(decode(raw, path), path)
            _check_resumable(found, json.loads(_line(header)), path)
            header = found
        # Rewrite from the first byte that differs, which as a rule is just the torn tail.
        whole = _line(header) + b"".join(_line(asdict(row)) for row in rows)
        intact = len(os.path.commonprefix([raw, whole]))  # noqa: RUF071
        stream.truncate(intact)
        stream.write(whole[intact:])
        stream.flush()
        yield ResultsFile(stream, rows)


def _line(record: Mapping[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _lock(stream: BinaryIO, path: Path) -> None:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another batch is writing to {path}") from None


def _parse(text: str, path: Path) -> tuple[dict[str, Any], list[Row]]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    header = _object(lines[0][1]) if lines else None
    if header is None or header.get("format") != FORMAT:
        raise ValueError(f"{path} is not a results file of nlpfilter bench")
    if header.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {header.get('version')}; this nlpfilter reads {VERSION}"
        )
    rows = []
    for number, line in lines[1:]:
        record = _object(line)
        if record is not None:
            rows.append(_row(record, f"{path}, line {number}"))
        elif number != lines[-1][0]:
            raise ValueError(f"{path}, line {number}: not a JSON object; mend or delete the line")
        else:
            warnings.warn(f"{path}, line {number} is torn, and is left out", stacklevel=3)
    return header, rows


def _object(line: str) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
    except json.JSONDecodeError:
        return None
    return record if isinstance(record, dict) else None


def _row(record: Mapping[str, Any], where: str) -> Row:
    if "format" in record:
        raise ValueError(f"{where}: a second header; results files cannot be joined")
    for name in ("problem", "solver", "status"):
        if name not in record:
            raise ValueError(f"{where}: the row has no {name!r}")
    values = {}
    for each in fields(Row):
        if each.name in record:
            value = record[each.name]
            kind: Any = dict if get_origin(each.type) is dict else each.type
            if type(value) is int and isinstance(0.0, kind):
                value = float(value)
            if not isinstance(value, kind):
                raise ValueError(f"{where}: {each.name} cannot be {value!r}")
            values[each.name] = value
    return Row(**values)


def _check_resumable(found: Mapping[str, Any], wanted: Mapping[str, Any], path: Path) -> None:
    there, here = found.get("settings", {}), wanted["settings"]
    changes = [
        f"{name} is {there.get(name, 'unset')} there and {here.get(name, 'unset')} here"
        for name in sorted({*there, *here})
        if there.get(name, "unset") != here.get(name, "unset")
    ]
    if changes:
        raise ValueError(
            f"{path} was made with other options ({'; '.join(changes)}): use another file"
        )
    for package, version in found.get("versions", {}).items():
        if wanted["versions"].get(package, version) != version:
            now = wanted["versions"][package]
            warnings.warn(f"{path} was begun with {package} {version}, not {now}", stacklevel=2)
