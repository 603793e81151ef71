"""Decoding of the text files that users hand in, however their editor saved them."""

import codecs
import gzip
import zlib
from pathlib import Path

_GZIP_MARK = b"\x1f\x8b"
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(raw: bytes, path: Path) -> str:
    """Decode by the byte-order mark, or as UTF-8, with every kind of line end made a newline.

    Bytes of a legacy code page become U+FFFD: harmless in a comment, and reported in a name.
    """
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    text = raw.decode(encoding, errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not UTF-8 text; save it as UTF-8")
    return text.rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: Path) -> bytes:
    """A file's contents, unpacked if gzip has packed them."""
    raw = path.read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(_GZIP_MARK) else raw
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from None


def read_text(path: Path) -> str:
    """Read and decode a file."""
    return decode(path.read_bytes(), path)
