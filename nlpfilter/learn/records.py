"""The JSON files of learned controllers. Each names its kind and the version of its format."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nlpfilter.formats.textfile import decode, read_bytes


def write_record(path: Path, what: str, version: int, fields: dict[str, Any]) -> None:
    """The file is replaced whole, or not at all."""
    record = {"kind": f"nlpfilter {what}", "format": version} | fields
    text = json.dumps(record, indent=1, ensure_ascii=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(8).hex()}")
    try:
        draft.write_text(text + "\n", "utf-8", errors="backslashreplace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def reading_record(path: Path, what: str, version: int) -> Iterator[dict[str, Any]]:
    """Inside it, a missing or wrong field becomes an error that names the file."""
    text = decode(read_bytes(path), path)
    try:
        record = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not the JSON that `save` writes: {error}") from None
    if not isinstance(record, dict) or record.get("kind") != f"nlpfilter {what}":
        raise ValueError(f"{path} holds no {what} of nlpfilter")
    if record.get("format") != version:
        raise ValueError(
            f"{path} has format {record.get('format')!r}, but this nlpfilter reads format {version}"
        )
    try:
        yield record
    except KeyError as error:
        raise ValueError(f"{path} is damaged: there is no {error}") from None
    except (AttributeError, OverflowError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
