"""Read a folder that `CsvJournal` wrote back into a history."""

import csv
import json
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from nlpfilter.jaxpr.lazy import jax
from nlpfilter.journal.folder import FILTER_COLUMNS, FORMAT, LIMIT_COLUMNS, MANIFEST, VERSION
from nlpfilter.journal.history import COUNTS, ENUMS, SCALARS, VECTORS, Header, History
from nlpfilter.journal.record import Record
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import Shape
from nlpfilter.status import Status


def load(folder: str | os.PathLike[str], *, history_bytes: int | None = None) -> History:
    """The history in a journal folder. After a killed run, it has every whole record.

    With `history_bytes`, the vectors are thinned to fit, as they are during a solve.
    """
    folder = Path(folder).expanduser()
    manifest = _read_manifest(folder)
    try:
        variables, rows = _shape(manifest["variables"]), _shape(manifest["rows"])
        status = Status[manifest["status"]] if "status" in manifest else None
        name, has_limits, has_vectors = (manifest[key] for key in ("name", "limits", "vectors"))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{folder / MANIFEST} is damaged: {error!r}") from None
    header = Header(name, variables, rows, None)
    if has_limits:
        bounds = _read_limits(folder / "variables.csv", header.names("x"))
        row_limits = _read_limits(folder / "rows.csv", header.names("multipliers"))
        header = header._replace(limits=Limits(*bounds, *row_limits))
    records = _records(folder, header, has_vectors, finished=status is not None)
    history = History(header, records, history_bytes)
    if manifest.get("records", len(history)) != len(history):
        raise ValueError(
            f"{folder / 'iterations.csv'} has {len(history)} records, but the solve wrote "
            f"{manifest['records']}"
        )
    history.status = status
    return history


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        cause = f"has no {MANIFEST}" if folder.exists() else "does not exist"
        raise FileNotFoundError(f"{folder} {cause}; give the folder that a CsvJournal wrote")
    try:
        manifest = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f"{path} does not describe a journal of nlpfilter")
    if manifest.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {manifest.get('version')}; this nlpfilter reads {VERSION}"
        )
    return manifest


def _shape(blocks: list[dict[str, Any]]) -> Shape:
    """The names and shapes of the user's pytree, as a plain tuple of arrays."""
    labels = tuple(str(block["name"]) for block in blocks)
    leaves = [np.broadcast_to(0.0, block["shape"]) for block in blocks]
    return Shape(jax.tree.structure(labels), leaves, labels)


def _read_limits(path: Path, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    parse = lambda cells: (cells[0], float(cells[1]), float(cells[2]))
    rows = list(_table(path, LIMIT_COLUMNS, parse, finished=True))
    if [row[0] for row in rows] != names:
        raise ValueError(f"{path} does not list the {len(names)} names of {MANIFEST} in order")
    return np.array([row[1] for row in rows]), np.array([row[2] for row in rows])


def _records(folder: Path, header: Header, has_vectors: bool, finished: bool) -> Iterator[Record]:
    filters = defaultdict(list)
    for number, entry in _table(folder / "filter.csv", FILTER_COLUMNS, _numbers, finished):
        filters[number].append(entry)
    with ExitStack() as stack:

        def table(name: str, columns: Sequence[str], parse: Callable[..., Any]) -> Any:
            rows = _table(folder / f"{name}.csv", ["record", *columns], parse, finished)
            return stack.enter_context(closing(rows))

        vectors = {
            name: table(name, header.names(name), _numbers) for name in VECTORS if has_vectors
        }
        for position, (number, scalars) in enumerate(table("iterations", SCALARS, _scalars)):
            found: dict[str, Any] = {
                name: next(rows, (None, None)) for name, rows in vectors.items()
            }
            for name, (there, _) in {"iterations": (number, None), **found}.items():
                if there != position:
                    raise ValueError(f"{folder / name}.csv: record {position} is not in its place")
            is_kept = found and found["x"][1].size
            arrays = (found[name][1] if is_kept else None for name in VECTORS)
            yield Record._make((*scalars, np.reshape(filters[number], (-1, 2)), *arrays))


def _numbers(cells: list[str]) -> tuple[int, np.ndarray]:
    return int(cells[0]), np.array([float(cell) for cell in cells[1:]])


def _scalars(cells: list[str]) -> tuple[int, list[Any]]:
    return int(cells[0]), [
        ENUMS[name][cell] if name in ENUMS else int(cell) if name in COUNTS else float(cell)
        for name, cell in zip(SCALARS, cells[1:], strict=True)
    ]


def _table(
    path: Path, columns: Sequence[str], parse: Callable[[list[str]], Any], finished: bool
) -> Any:
    """The parsed rows, one at a time. Of an unfinished run, a last line with no end is torn."""
    advice = "a journal must stay as it was written, so edit or re-save only a copy"
    with open(path, newline="", encoding="utf-8-sig") as stream:
        reader = csv.reader(line for line in stream if finished or line.endswith(("\n", "\r")))
        try:
            rows = (cells for cells in reader if any(cells))
            if next(rows, None) != list(columns):
                raise ValueError(f"the header should be {','.join(columns[:3])},...")
            for cells in rows:
                is_thinned = len(cells) == 1 and path.stem in VECTORS
                if len(cells) != len(columns) and not is_thinned:
                    raise ValueError(f"{len(cells)} cells under {len(columns)} headings")
                yield parse(cells)
        except UnicodeDecodeError:
            raise ValueError(f"{path} is not UTF-8 text; {advice}") from None
        except (ValueError, KeyError, csv.Error) as error:
            cause = f"unknown name {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path}, line {reader.line_num}: {cause}; {advice}") from None
