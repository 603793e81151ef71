"""A cache on disk. Whatever goes wrong with it costs only time.

Entries are machine code and pickles, so they are read only where no other user could have written.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

_FORMAT = b"nlpfilter cache 1"
_SWITCHED_OFF = "off", "0", "false", "no"
_MEGABYTES = 512
_OURS = re.compile(r"[0-9a-f]{64}\.(entry|lock|part.*)")
"""The folder may be one that the user keeps other things in."""
_DIGEST_BYTES = 32
_LARGEST_SHARE, _SHARE_BETWEEN_TRIMS = 0.25, 0.01
"""Of the limit: one entry must not push out the rest, and a trim reads the whole folder."""
_PACKAGE = Path(__file__).parent.parent
_NEVER_CACHED = "batch", "cli", "interfaces", "plot", "problems", "results"

_untrimmed: dict[Path, int] = {}


def folder() -> Path | None:
    """Where the cache is, or None if it is switched off."""
    setting = os.environ.get("NLPFILTER_CACHE", "").strip()
    if setting.lower() in _SWITCHED_OFF or os.name != "posix":
        return None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    path = setting or os.path.join(os.environ.get("XDG_CACHE_HOME") or usual, "nlpfilter")
    path = os.path.expanduser(path)
    return None if path.startswith("~") else Path(path).absolute()


def limit() -> int:
    """In bytes."""
    setting = os.environ.get("NLPFILTER_CACHE_MB", "").strip() or _MEGABYTES
    try:
        return int(float(setting) * 2**20)
    except (ValueError, OverflowError):
        warnings.warn(f"NLPFILTER_CACHE_MB must be a number, but is {setting!r}", stacklevel=1)
        return _MEGABYTES * 2**20


def writable_folder() -> Path:
    """The folder, made if need be. An `OSError` says why there is none."""
    if (path := folder()) is None:
        raise OSError("the cache is switched off by NLPFILTER_CACHE, or there is no home folder")
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(path.stat()):
        raise PermissionError(f"other users can write to {path}, so no code is loaded from it")
    if not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only")
    return path


def name_of(key: Any) -> str:
    """`key` must have the same `repr` in every process."""
    return hashlib.sha256(_FORMAT + _sources() + repr(key).encode()).hexdigest()


def covers(module: str) -> bool:
    """Whether a change to this module's source makes every entry stale."""
    package, *parts = module.split(".")
    return package == _PACKAGE.name and not set(parts) & set(_NEVER_CACHED)


def remembered(key: Any, build: Callable[[], T]) -> T:
    """The stored value, or else a new one, which is stored. A key of None is never stored."""
    if key is None or folder() is None:
        return build()
    if (value := read(key)) is None:
        write(key, value := build())
    return value


def read(key: Any) -> Any:
    """None for an entry that is missing or damaged."""
    if (path := folder()) is None:
        return None
    name = name_of(key)
    try:
        with open(path / f"{name}.entry", "rb") as file:
            if not (_is_private(path.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            digest, content = file.read(_DIGEST_BYTES), file.read()
            with contextlib.suppress(OSError):
                os.utime(file.fileno())
        return pickle.loads(content) if digest == _digest(name, content) else None
    except Exception:  # A pickle from other versions of the libraries can raise anything.
        return None


def write(key: Any, value: Any) -> bool:
    """Whether the value was stored. Readers see all of an entry or none of it."""
    name, room, part = name_of(key), limit(), None
    try:
        path, content = writable_folder(), pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
        if len(content) > _LARGEST_SHARE * room:
            return False
        with tempfile.NamedTemporaryFile(dir=path, prefix=f"{name}.part", delete=False) as file:
            part = Path(file.name)
            file.writelines([_digest(name, content), content])
        part.replace(path / f"{name}.entry")
    except (OSError, pickle.PicklingError, AttributeError, TypeError):
        if part:
            _remove(part)
        return False
    _untrimmed[path] = _untrimmed.get(path, room) + len(content)
    if _untrimmed[path] > _SHARE_BETWEEN_TRIMS * room:
        _untrimmed[path] = 0
        trim(room)
    return True


def files() -> list[tuple[Path, os.stat_result]]:
    """The most recently used first."""
    found = []
    if (path := folder()) is not None:
        with contextlib.suppress(OSError):
            for entry in os.scandir(path):
                with contextlib.suppress(OSError):
                    if _OURS.fullmatch(entry.name):
                        found.append((Path(entry.path), entry.stat()))
    return sorted(found, key=lambda pair: -pair[1].st_mtime_ns)


def trim(room: int) -> None:
    """Remove the least recently used files, until the rest take less than this many bytes."""
    for path, facts in files():
        if (room := room - facts.st_size) <= 0:
            _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _is_private(facts: os.stat_result) -> bool:
    return facts.st_uid in (os.geteuid(), 0) and not facts.st_mode & 0o022


def _digest(name: str, content: bytes) -> bytes:
    summary = hashlib.sha256(name.encode())
    summary.update(content)
    return summary.digest()


@cache
def _sources() -> bytes:
    """An entry is valid only for the code that made it."""
    summary = hashlib.sha256()
    for parent, folders, names in os.walk(_PACKAGE):
        folders[:] = sorted(set(folders) - {"__pycache__", *_NEVER_CACHED})
        for name in sorted(names):
            if name.endswith((".py", ".pyc", ".ll")):
                with open(os.path.join(parent, name), "rb") as file:
                    summary.update(file.read())
    return summary.digest()
