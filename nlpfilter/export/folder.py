"""Files that carry a checksum, so that we replace only what we wrote and nobody has changed."""

import hashlib
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from enum import Enum, auto
from pathlib import Path

FORMAT = 1
_STAMP = re.compile(rb"\W*Written by nlpfilter, format \d+, checksum (\w+)\.")


class _State(Enum):
    FREE = auto()
    EDITED = auto()
    FOREIGN = auto()


def check_room(folder: Path, names: Iterable[str], editable: Iterable[str]) -> list[str]:
    """The `editable` files that were edited, and so stay. It raises if another is in the way."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is not a folder")
    kept = []
    for name in names:
        state = _state_of(folder / name)
        if state == _State.EDITED and name in editable:
            kept.append(name)
        elif state != _State.FREE:
            why = "has been edited" if state == _State.EDITED else "was not written by nlpfilter"
            raise FileExistsError(
                f"{folder / name} {why}, so nothing was exported; move it, or use another folder"
            )
    return kept


def write(folder: Path, texts: Mapping[str, str], editable: Iterable[str]) -> None:
    """All are written in full before any takes its place."""
    kept, drafts = check_room(folder, texts, editable), {}
    folder.mkdir(parents=True, exist_ok=True)
    try:
        for name, text in texts.items():
            if name not in kept:
                stamp = (
                    f"Written by nlpfilter, format {FORMAT}, checksum {_checksum(text.encode())}."
                )
                stamp = f"/* {stamp} */" if name.endswith((".c", ".h")) else f"# {stamp}"
                drafts[name] = folder / f".{name}.{os.urandom(8).hex()}"
                drafts[name].write_bytes(f"{stamp}\n{text}".encode())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    for name in kept:
        warnings.warn(f"{folder / name} has been edited, and stays as it is", stacklevel=3)


def _state_of(path: Path) -> _State:
    if not os.path.lexists(path):
        return _State.FREE
    if path.is_symlink() or not path.is_file():
        return _State.FOREIGN
    first, _, rest = path.read_bytes().partition(b"\n")
    if not (stamp := _STAMP.match(first)):
        return _State.FOREIGN
    return _State.FREE if stamp[1].decode() == _checksum(rest) else _State.EDITED


def _checksum(text: bytes) -> str:
    """Git may have changed the ends of the lines."""
    return hashlib.sha256(text.replace(b"\r\n", b"\n")).hexdigest()[:16]
