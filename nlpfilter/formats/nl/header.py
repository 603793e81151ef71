"""The ten lines of text that begin every file."""

import re
from typing import NamedTuple

_LINE = re.compile(rb"\s*([^\r\n#]*)[^\r\n]*(?:\r\n|\n|\r)")
_BINARY_LINE = re.compile(rb"\s*([^\n#]*)[^\n]*\n")
_LEAST_COUNTS = (3, 2, 2, 2, 2, 2, 2, 2, 5)
_BIG_ENDIAN = 2
_LARGEST_FILE = 2**31 - 1


class Damage(Exception):
    """What is wrong with a file, and at which byte."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(position, cause)
        self.position, self.cause = position, cause


class Header(NamedTuple):
    binary: bool
    big_endian: bool
    operator_bytes: int
    options: tuple[str, ...]
    """AMPL's own, which it wants back in the solution's file."""
    variables: int
    rows: int
    objectives: int
    logical_rows: int
    functions: int
    integers: int
    jacobian_entries: int
    gradient_entries: int
    definitions: int
    size: int


def is_binary(text: bytes) -> bool:
    return text[:1] in (b"b", b"B", b"z", b"Z")


def read_header(text: bytes) -> Header:
    """Its counts are checked against the file's size, before any memory is set aside for them."""
    if len(text) > _LARGEST_FILE:
        raise Damage(0, "files of 2 GiB and more are not supported")
    if re.match(rb"[hH]\d", text):
        raise Damage(0, "the format with 64-bit integers is not supported; write it with g or b")
    if not re.match(rb"\s*[gG]|[bBzZ]", text):
        raise Damage(0, "this is not an .nl file, which begins with g or b")
    binary, position, lines, starts = is_binary(text), 0, [], []
    for least in (0, *_LEAST_COUNTS):
        if not (line := (_BINARY_LINE if binary else _LINE).match(text, position)):
            raise Damage(len(text), "the file ends inside its header")
        words, position = line[1].decode("latin-1").split(), line.end()
        is_count = lambda word: re.fullmatch(r"[0-9]{1,18}", word)
        if least and (len(words) < least or not all(map(is_count, words))):
            raise Damage(line.start(1), f"this line of the header needs {least} or more counts")
        lines.append(words)
        starts.append(line.start(1))
    options = " ".join(lines[0])[1:].split()
    if not all(re.fullmatch(r"[-+]?[0-9.]{1,30}([eE][-+]?[0-9]+)?", word) for word in options):
        raise Damage(0, "this is not an .nl file, whose first line holds a letter and numbers")
    sizes, _, _, _, misc, discrete, nonzeros, _, shared = (
        [*map(int, words), 0, 0, 0] for words in lines[1:]
    )
    header = Header(
        binary, misc[2] == _BIG_ENDIAN, 2 if text[:1] in b"zZ" else 4, tuple(options),
        sizes[0], sizes[1], sizes[2], sizes[5], misc[1], sum(discrete), nonzeros[0], nonzeros[1],
        sum(shared), position,
    )  # fmt: skip
    claims = (
        *((1, name) for name in ("variables", "rows", "objectives", "logical_rows")),
        *((5, "functions"), (7, "jacobian_entries"), (7, "gradient_entries"), (9, "definitions")),
    )
    for number, name in claims:
        if (count := getattr(header, name)) > len(text) - position:
            raise Damage(
                starts[number],
                f"the header claims {count:,} {name.replace('_', ' ')}, but only "
                f"{len(text) - position:,} bytes follow it; the file is cut off or damaged",
            )
    return header
