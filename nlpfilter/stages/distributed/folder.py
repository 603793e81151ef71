"""Results and checkpoints in a folder, written by each rank and read by any number of ranks.

A save is a JSON manifest and one part for each rank. A part has `_MARK`, the vectors x, z, c and y
as little-endian doubles, and an index of 64-bit integers: the firsts and the ends of its runs, and
a CRC-32 for each block of the vectors. The manifest has the CRC-32 of each index. Replacing the
manifest is the one step that turns from the previous save to the next.
"""

import json
import math
import os
import re
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from nlpfilter.stages.runs import Runs, Span, common, copy, length

MANIFEST = "nlpfilter-save.json"
_FORMAT, _VERSION = "nlpfilter-save", 1
_MARK = b"nlpfilter-save\n\0"
_MANIFEST_START = f'{{\n "format": "{_FORMAT}"'.encode()
_OF_A_GENERATION = re.compile(r"nlpfilter-save\.([0-9]{1,18})\.(?:[0-9]+\.part|draft)")
_BLOCK = 2**14
"""The entries under one checksum. A reader checks only the blocks that it takes entries from."""
_LARGEST_MANIFEST = 2**26


class Saved(NamedTuple):
    """Flat vectors on some runs: x and z follow the variables' spans, and c and y the rows'."""

    x: np.ndarray
    z: np.ndarray
    c: np.ndarray
    y: np.ndarray
    facts: dict[str, Any]
    """Numbers, strings, booleans or None, by name. Those of rank 0 are saved."""


class Ranks(Protocol):
    @property
    def rank(self) -> int: ...

    @property
    def size(self) -> int: ...

    def everyones_objects(self, value: Any) -> list[Any]: ...


class _Part(NamedTuple):
    runs: int
    entries: int
    checksum: int

    @property
    def index_start(self) -> int:
        return len(_MARK) + 8 * self.entries


class _Manifest(NamedTuple):
    generation: int
    variables: list[Span]
    rows: list[Span]
    parts: list[_Part]
    facts: dict[str, Any]


def holds_save(folder: str | os.PathLike[str]) -> bool:
    """Whether something was saved there. If it is damaged, `read` says how."""
    path = Path(folder) / MANIFEST
    return path.is_file() and f'"{_FORMAT}"' in _text_of(path)


def write(
    folder: str | os.PathLike[str],
    team: Ranks,
    variables: Sequence[Span],
    rows: Sequence[Span],
    runs: Runs,
    saved: Saved,
) -> None:
    """Replace the folder's save. All ranks call this, and a failure on one is raised on all."""
    place = Path(folder)

    def prepare() -> int:
        _check_shapes(variables, rows, runs, saved)
        _encoded(saved.facts)
        return _next_generation(place) if team.rank == 0 else 0

    generation = _together(team, prepare)[0]
    own = _part_path(place, generation, team.rank)
    try:
        parts = _together(team, lambda: _write_part(own, runs, saved))
    except Exception as error:
        if not isinstance(error, FileExistsError):  # Then it is another job's.
            _remove_if_ours(own)
        raise
    manifest = _Manifest(generation, list(variables), list(rows), parts, saved.facts)
    _together(team, lambda: _commit(place, manifest) if team.rank == 0 else None)


def read(
    folder: str | os.PathLike[str], variables: Sequence[Span], rows: Sequence[Span], runs: Runs
) -> Saved:
    """The saved entries of these runs. Damage to other nodes' entries may go unnoticed."""
    place = Path(folder)
    if not place.is_dir():
        _refuse_a_file(place)
        raise FileNotFoundError(f"there is no folder {place}")
    if not (place / MANIFEST).exists():
        raise FileNotFoundError(f"nothing is saved in {place}: it has no {MANIFEST}")
    manifest = _load_manifest(place / MANIFEST)
    _check_same_sizes(place / MANIFEST, "variables", manifest.variables, variables)
    _check_same_sizes(place / MANIFEST, "rows", manifest.rows, rows)
    layouts = (variables, variables, rows, rows)
    vectors, found = [np.empty(length(spans, runs)) for spans in layouts], 0
    for rank, part in enumerate(manifest.parts):
        path = _part_path(place, manifest.generation, rank)
        held, checksums = _read_index(path, part)
        if not (count := length([*variables, *rows], common(held, runs))):
            continue
        found, start = found + 2 * count, 0
        entries = np.memmap(path, "<f8", "r", len(_MARK), part.entries)
        for spans, vector in zip(layouts, vectors, strict=True):
            source = _CheckedVector(path, entries, checksums, start, length(spans, held))
            copy(spans, held, source, runs, vector)
            start += len(source)
    if found != sum(map(len, vectors)):
        raise _damaged(place / MANIFEST, "its parts do not hold each node once")
    x, z, c, y = vectors
    return Saved(x, z, c, y, manifest.facts)


def _together(team: Ranks, step: Callable[[], Any]) -> list[Any]:
    """Each rank's result of `step`. If it fails anywhere, all raise, so that none waits."""
    try:
        result = step()
    except Exception as error:
        kind = next((k for k in (OSError, TypeError, ValueError) if isinstance(error, k)), None)
        team.everyones_objects((None, kind or RuntimeError, str(error)))
        raise
    outcomes = team.everyones_objects((result, None, ""))
    for rank, (_, kind, message) in enumerate(outcomes):
        if kind is not None:
            raise kind(f"rank {rank} could not save: {message}")
    return [outcome[0] for outcome in outcomes]


def _check_shapes(
    variables: Sequence[Span], rows: Sequence[Span], runs: Runs, saved: Saved
) -> None:
    for name, spans in zip("xzcy", (variables, variables, rows, rows), strict=True):
        if (shape := np.shape(getattr(saved, name))) != (needed := length(spans, runs),):
            raise ValueError(f"{name} has shape {shape}, but its nodes have {needed} entries")


def _check_same_sizes(path: Path, name: str, saved: list[Span], given: Sequence[Span]) -> None:
    if saved == list(given):
        return
    theirs, ours = (
        f"{_total(spans)} {name} ("
        + ", ".join(f"{size} at each of nodes {first} to {end - 1}" for first, end, size in spans)
        + ")"
        for spans in (saved, given)
    )
    raise ValueError(f"{path} is from another problem: it has {theirs}, but this one has {ours}")


def _total(spans: Iterable[Span]) -> int:
    return sum(int(size) * int(end - first) for first, end, size in spans)


def _refuse_a_file(place: Path) -> None:
    if place.exists() and not place.is_dir():
        raise NotADirectoryError(f"{place} is a file, but a save is a folder")


def _damaged(path: Path, how: str) -> ValueError:
    return ValueError(f"{path} is damaged: {how}")


def _next_generation(place: Path) -> int:
    """A number that no file has, not even one left by a write that was killed."""
    _refuse_a_file(place)
    place.mkdir(parents=True, exist_ok=True)
    latest = 0
    if os.path.lexists(place / MANIFEST):
        try:
            latest = _load_manifest(place / MANIFEST).generation
        except (OSError, ValueError) as error:
            raise FileExistsError(f"{error}. It is left as it is; save to another folder") from None
    return 1 + max([latest, *_generations(place).values()])


def _generations(place: Path) -> dict[Path, int]:
    matches = (_OF_A_GENERATION.fullmatch(name) for name in os.listdir(place))
    return {place / match[0]: int(match[1]) for match in matches if match}


def _commit(place: Path, manifest: _Manifest) -> None:
    held = sum(part.entries for part in manifest.parts)
    if held != (needed := 2 * _total(manifest.variables + manifest.rows)):
        raise ValueError(f"the ranks hold {held} entries in all, but the problem has {needed}")
    for rank in range(len(manifest.parts)):
        if not (path := _part_path(place, manifest.generation, rank)).exists():
            raise FileNotFoundError(
                f"rank 0 cannot see {path}, which rank {rank} wrote; use a folder that all share"
            )
    draft = place / f"{_FORMAT}.{manifest.generation}.draft"
    _create(draft, [_manifest_text(manifest).encode()])
    _flush_names(place)
    draft.replace(place / MANIFEST)
    _flush_names(place)
    for path, generation in _generations(place).items():
        if generation < manifest.generation:
            _remove_if_ours(path)


def _create(path: Path, pieces: Iterable[Any]) -> None:
    with open(path, "xb") as stream:
        stream.writelines(pieces)
        stream.flush()
        os.fsync(stream.fileno())


def _flush_names(place: Path) -> None:
    with suppress(OSError):  # Not every system can open or flush a folder.
        descriptor = os.open(place, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _remove_if_ours(path: Path) -> None:
    """Its name is ours. So is the file if it starts as ours do, as far as it got before a kill."""
    start = _MARK if path.suffix == ".part" else _MANIFEST_START
    with suppress(OSError):  # The next save tries again.
        if path.is_file() and not path.is_symlink():
            with open(path, "rb") as stream:
                ours = start.startswith(stream.read(len(start)))
            if ours:
                path.unlink()


def _part_path(place: Path, generation: int, rank: int) -> Path:
    return place / f"{_FORMAT}.{generation}.{rank}.part"


def _write_part(path: Path, runs: Runs, saved: Saved) -> _Part:
    vectors = [np.ascontiguousarray(vector, "<f8") for vector in saved[:4]]
    checksums, entries = list[int](), 0
    for vector in vectors:
        # Blocks run on from one vector into the next.
        for piece in np.split(vector, range(-entries % _BLOCK, len(vector), _BLOCK)):
            if len(piece):
                checksums.append(zlib.crc32(piece.data, checksums.pop() if entries % _BLOCK else 0))
                entries += len(piece)
    index = np.concatenate([*runs, np.array(checksums, np.int64)]).astype("<i8").tobytes()
    try:
        _create(path, [_MARK, *(vector.data for vector in vectors), index])
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    return _Part(len(runs.firsts), entries, zlib.crc32(index))


def _read_index(path: Path, part: _Part) -> tuple[Runs, np.ndarray]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing; a save needs the file of every rank")
    size = path.stat().st_size
    needed = part.index_start + 8 * (2 * part.runs + -(-part.entries // _BLOCK))
    if size != needed:
        fault = "truncated" if size < needed else "damaged"
        raise ValueError(f"{path} is {fault}: it has {size} bytes, but was saved with {needed}")
    with open(path, "rb") as stream:
        mark = stream.read(len(_MARK))
        stream.seek(part.index_start)
        index = stream.read()
    if mark != _MARK or zlib.crc32(index) != part.checksum:
        raise _damaged(path, f"it is not the file that {MANIFEST} describes")
    firsts, ends, checksums = np.split(np.frombuffer(index, "<i8"), [part.runs, 2 * part.runs])
    return Runs(firsts, ends), checksums


class _CheckedVector:
    """One vector of a part, which checks each block before it gives out a slice of it."""

    def __init__(
        self, path: Path, entries: np.ndarray, checksums: np.ndarray, start: int, count: int
    ) -> None:
        self._path, self._entries, self._checksums = path, entries, checksums
        self._start, self._count, self._checked = start, count, set[int]()

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, wanted: slice) -> np.ndarray:
        first, end = self._start + wanted.start, self._start + wanted.stop
        for block in set(range(first // _BLOCK, -(-end // _BLOCK))) - self._checked:
            values = self._entries[block * _BLOCK : (block + 1) * _BLOCK]
            if zlib.crc32(values.data) != self._checksums[block]:
                raise _damaged(self._path, "its numbers have changed since they were saved")
            self._checked.add(block)
        return self._entries[first:end]


def _manifest_text(manifest: _Manifest) -> str:
    fields = {
        "format": _FORMAT,
        "version": _VERSION,
        "generation": manifest.generation,
        "ranks": len(manifest.parts),
        "variables": [list(map(int, span)) for span in manifest.variables],
        "rows": [list(map(int, span)) for span in manifest.rows],
        "parts": [part._asdict() for part in manifest.parts],
        "facts": _encoded(manifest.facts),
    }
    return json.dumps(fields, indent=1, allow_nan=False) + "\n"


def _encoded(facts: dict[str, Any]) -> dict[str, Any]:
    """JSON has no NaN or infinity, so these become {"float": "nan"} and the like."""
    encoded = {}
    for name, given in facts.items():
        value = given.item() if getattr(given, "shape", None) == () else given
        if not isinstance(name, str) or not isinstance(value, int | float | str | None):
            raise TypeError(f"cannot save the fact {name!r}, a {type(given).__name__}")
        special = isinstance(value, float) and not math.isfinite(value)
        encoded[name] = {"float": str(value)} if special else value
    return encoded


def _text_of(path: Path) -> str:
    with open(path, "rb") as stream:
        raw = stream.read(_LARGEST_MANIFEST)
    return raw.decode(json.detect_encoding(raw), "replace")


def _load_manifest(path: Path) -> _Manifest:
    text = _text_of(path)
    try:
        fields = json.loads(text)
    except (ValueError, RecursionError) as error:
        if f'"{_FORMAT}"' in text or not text.strip():
            raise _damaged(path, f"it is not valid JSON ({error})") from None
        fields = None
    if not isinstance(fields, dict) or fields.get("format") != _FORMAT:
        raise ValueError(f"{path} is not the manifest of a save by nlpfilter")

    def field(name: str, parse: Callable[[Any], Any]) -> Any:
        try:
            return parse(fields[name])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise _damaged(path, f'"{name}" is missing or not valid') from None

    if (version := field("version", _count)) > _VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this nlpfilter reads up to {_VERSION}; "
            "upgrade nlpfilter"
        )
    spans = lambda listed: [Span(*map(_count, span)) for span in listed]
    parts = lambda listed: [_Part(*(_count(p[name]) for name in _Part._fields)) for p in listed]
    manifest = _Manifest(
        field("generation", _count),
        field("variables", spans),
        field("rows", spans),
        field("parts", parts),
        field("facts", lambda facts: {name: _decoded(value) for name, value in facts.items()}),
    )
    if (ranks := field("ranks", _count)) != len(manifest.parts):
        raise _damaged(path, f"it has {ranks} ranks, but lists {len(manifest.parts)} parts")
    return manifest


def _decoded(value: Any) -> Any:
    return float(value["float"]) if isinstance(value, dict) else value


def _count(value: Any) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < 0:
        raise ValueError(value)
    return value
