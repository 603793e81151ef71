"""Tables of numbers, as spreadsheets and scripts save them.

A file may have several readings: "1,5" is one number or two. All are kept, for the caller to choose
among by the shape that it needs.
"""

import csv
import re
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nlpfilter.formats.textfile import read_text

_SPACES, _NOTHING = " ", "\0"
"""As delimiters: any run of white space, and none at all."""
_NUMBERS = {
    mark: re.compile(
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[{other} '\u2019])\d{{3}}((?P=group)\d{{3}})*)"
        rf"({point}(?P<fraction>\d*))?([ed](?P<exponent>[-+]?\d+))?(?P<percent> ?%)?",
        re.ASCII,
    )
    for mark, other, point in ((".", ",", r"\."), (",", ".", r"(?<=\d),(?=\d)"))
}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u221e": "inf"}
    | dict.fromkeys("\xa0\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f")
)
_NO_VALUE = re.compile(r"nan|n/?a|null|none|#[a-z/0]+[!?]|#n/a|#nv|##+$", re.IGNORECASE)

Rows = list[tuple[int, list[str]]]
"""Each row's line in the file, and its cells."""


class Reading(NamedTuple):
    """One way to read a file."""

    values: np.ndarray
    """NaN for an empty cell."""
    lines: list[int]
    """The line of the file that each row is on."""
    names: list[list[str]]
    """The header's names and the rows' labels."""
    delimiter: str
    mark: str
    """The decimal mark."""
    grouped: str
    """A cell that was read as having thousands separators, if any."""
    skipped: str
    """A row that was passed over, though it may have been meant as data."""


class Table:
    """A file, and each way to read it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path).translate(_PLAIN)
        lines = [(i, line) for i, line in enumerate(text.split("\n"), 1) if _has_content(line)]
        declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0][1], re.IGNORECASE) if lines else None
        lines = lines[1:] if declared else lines
        self.delimiter = declared[1] if declared else _plain_delimiter([line for _, line in lines])
        self.is_empty = not lines
        self.readings: list[Reading] = []
        self._failures: list[tuple[int, ValueError]] = []
        """Each with the count of cells that were numbers, which shows the likeliest reading."""
        for delimiter in [self.delimiter] if self.delimiter else [",", _NOTHING, _SPACES]:
            if delimiter == _SPACES and not any(len(line.split()) > 1 for _, line in lines):
                continue
            rows = [(i, _split(line, delimiter)) for i, line in lines]
            has_comma = any("," in cell for _, cells in rows for cell in cells)
            for mark in ".," if delimiter != "," or has_comma else ".":
                try:
                    self.readings.append(_read(path, rows, delimiter, mark))
                except ValueError as failure:
                    found = sum(
                        bool(_number(cell, mark)) for _, cells in rows[:50] for cell in cells
                    )
                    self._failures.append((found, failure))

    def choose(self, fits: Callable[[int, int], bool], mark: str, wanted: str) -> Reading:
        """The one reading whose shape fits. `mark` is the decimal mark that is to be expected."""
        fitting = [reading for reading in self.readings if fits(*reading.values.shape)]
        if not fitting:
            raise self._misfit(wanted)
        first = fitting[0]
        rivals = [r for r in fitting if not np.array_equal(r.values, first.values, equal_nan=True)]
        if rivals:
            for reading in fitting:
                if reading.mark == mark and not reading.grouped:
                    return reading
            cell = next((reading.grouped for reading in fitting if reading.grouped), None)
            doubt = f"{cell} has decimals or thousands" if cell else "its commas mark decimals"
            raise ValueError(
                f"{self.path}: cannot tell whether {doubt}; save it with decimal points, commas "
                "between the cells and no thousands separators"
            )
        split = next((r for r in self.readings if r.delimiter == ","), first)
        if first.delimiter == _NOTHING and split.values.size > first.values.size and mark != ",":
            raise ValueError(
                f"{self.path}, row {first.lines[0]}: cannot tell whether the commas mark decimals "
                f"or separate cells. It needs {wanted}; if they mark decimals, add a first row "
                "that says sep=;"
            )
        return first

    def _misfit(self, wanted: str) -> ValueError:
        readings = [reading for reading in self.readings if reading.values.size]
        if not readings and self._failures:
            return max(self._failures, key=lambda failure: failure[0])[1]
        if not readings:
            return ValueError(f"{self.path} has no numbers, but needs {wanted}")
        reading = readings[0]
        rows, columns = reading.values.shape
        message = f"{self.path} has {rows} x {columns} numbers, from row {reading.lines[0]} on"
        message += f", but needs {wanted}"
        if reading.delimiter == _NOTHING and reading.mark == "," and self._failures:
            message += f". If its commas separate cells: {self._failures[0][1]}"
        elif reading.skipped:
            message += f". {reading.skipped}"
        return ValueError(message)


def expected_mark(tables: Iterable[Table]) -> str:
    """The decimal mark of files that were saved together."""
    delimited = [table for table in tables if table.delimiter]
    proven = {table.readings[0].mark for table in delimited if len(table.readings) == 1}
    if len(proven) == 1:
        return proven.pop()
    return "," if any(table.delimiter == ";" for table in delimited) else "."


def _has_content(line: str) -> bool:
    text = line.strip()
    is_comment = text.startswith(("#", "%", "//")) and not _NO_VALUE.match(text)
    return not is_comment and bool(text.strip(',;|" \t'))


def _plain_delimiter(lines: list[str]) -> str | None:
    """A delimiter that cannot be part of a number. Titles are free to hold any."""
    numeric = [line for line in lines if re.match(r'[\s";|]*[-+(]?\.?\d', line)] or lines[-1:]
    found = (each for each in ";|\t" if any(each in line.strip() for line in numeric))
    delimiter = next(found, None)
    padding = delimiter == "\t" and all(re.search(r",\s*\t", line) for line in numeric)
    return None if padding else delimiter


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter in (_SPACES, _NOTHING):
        return [
            cell.strip().strip('"') for cell in (line.split() if delimiter == _SPACES else [line])
        ]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _number(cell: str, mark: str) -> tuple[float, bool] | None:
    """A cell's value, and whether it has thousands separators."""
    text, sign = cell.lower().lstrip("'=").strip("\"'"), 1.0
    if text.startswith("(") and text.endswith(")"):
        text, sign = text[1:-1], -1.0
    elif text.startswith(("-", "+")):
        text, sign = text[1:], -1.0 if text[0] == "-" else 1.0
    if text in ("inf", "infinity"):
        return sign * np.inf, False
    parts = _NUMBERS[mark].fullmatch(text)
    if not parts or not (parts["whole"] or parts["fraction"]):
        return None
    whole = re.sub(r"\D", "", parts["whole"])
    exponent = int(parts["exponent"] or 0) - 2 * bool(parts["percent"])
    return sign * float(f"0{whole}.{parts['fraction'] or 0}e{exponent}"), bool(parts["group"])


def _is_word(cell: str) -> bool:
    has_letter = re.search(r"[^\W\d]", re.sub(r"(?i)inf(inity)?\b|(?<=\d)e[-+]?\d", "", cell))
    mistyped = re.fullmatch(r"[-+]?\d\S*", cell)
    return bool(has_letter) and not mistyped and not _NO_VALUE.fullmatch(cell)


def _read(path: Path, rows: Rows, delimiter: str, mark: str) -> Reading:
    number = cache(lambda cell: _number(cell, mark))
    header, body, labels = _frame(rows, lambda cell: number(cell) is not None)
    skipped, rows = _skipped(rows, len(rows) - len(body)), body
    width = max((len(cells) for _, cells in rows), default=0)
    filled = [j for j in range(width) if any(cells[j : j + 1] > [""] for _, cells in rows)]
    is_notes = lambda j: all(_is_word(c) for _, cells in rows for c in cells[j : j + 1] if c)
    while len(filled) > 1 and is_notes(filled[-1]):
        filled.pop()
    while labels and len(filled) > 1 and is_notes(filled[0]):
        del filled[0]
    first, width = (filled[0], filled[-1] + 1) if filled else (0, 0)
    values, grouped = np.full((len(rows), width - first), np.nan), ""
    for i, (line, cells) in enumerate(rows):
        if len(cells) < width:
            longest = next(line for line, cells in rows if len(cells) >= width)
            cause = f"it has {len(cells)} cells, but row {longest} has {width}"
            raise ValueError(f"{path}, row {line}: {cause}")
        for j, cell in enumerate(cells[first:width]):
            if (parsed := number(cell)) is not None:
                values[i, j] = parsed[0]
                grouped = grouped or (f"{cell!r} in row {line}" if parsed[1] else "")
            elif cell:
                raise ValueError(f"{path}, row {line}: {_why_not(cell, first + j + 1)}")
    lines = [line for line, _ in rows]
    # R leaves out the header's corner, so a short header is not matched to the columns.
    header = [name for name in (header[first:width] if len(header) >= width else header) if name]
    return Reading(values, lines, [header, labels], delimiter, mark, grouped, skipped)


def _skipped(rows: Rows, headings: int) -> str:
    if headings > 1:
        line, cells = rows[headings - 1]
        shown = ", ".join(map(repr, cells[:5]))
        return f"Row {line} ({shown}) was taken for a heading"
    lines = [line for line, _ in rows]
    gaps = (line + 1 for line, after in pairwise(lines) if after > line + 1)
    return next((f"Row {line} is empty, and was skipped" for line in gaps), "")


def _why_not(cell: str, column: int) -> str:
    if _number(cell, ".") or _number(cell, ","):
        return f"{cell!r} in column {column} has another decimal mark than the rest; use one only"
    return f"{cell!r} in column {column} is not a number"


def _frame(rows: Rows, is_number: Callable[[str], bool]) -> tuple[list[str], Rows, list[str]]:
    """Take off the titles and header above the numbers, and the labels to their left."""
    contents = [[cell for cell in cells if cell] or [""] for _, cells in rows]
    numeric = [cells for cells in contents if any(map(is_number, cells))]
    labelled = bool(numeric) and _is_word(numeric[-1][0])
    labelled &= not any(is_number(cells[0]) for cells in numeric)
    top = _count_headings([cells for _, cells in rows], is_number)
    named = [rows[i][1] for i in range(top) if all(map(_is_word, contents[i]))]
    header = named[-1] if named else []
    if _has_counted_labels([cells for _, cells in rows[max(top - 1, 0) :]], bool(top)):
        labelled, top = True, top or 1
    if not labelled:
        return header, rows[top:], []
    body = []
    for line, cells in rows[top:]:
        place = next(j for j, cell in enumerate(cells) if cell)
        body.append((line, [*cells[:place], "", *cells[place + 1 :]]))
    return header, body, [cells[0] for cells in contents[top:] if _is_word(cells[0])]


def _count_headings(rows: list[list[str]], is_number: Callable[[str], bool]) -> int:
    """A title may hold a year, and a row of data a slip. The last numbers show how data look."""
    last = next((cells for cells in rows[::-1] if any(map(is_number, cells))), [""])
    numeric = [j for j, cell in enumerate(last) if is_number(cell)]
    is_value = lambda cell: is_number(cell) or _NO_VALUE.fullmatch(cell)
    is_unit = lambda cell: not (re.search(r"\d", cell) or _NO_VALUE.fullmatch(cell))
    below_header = False
    for top, cells in enumerate(rows):
        filled = [cell for cell in cells if cell] or [""]
        own = [cells[j] for j in numeric if j < len(cells)]
        whole = bool(own) and len(own) == len(numeric)
        # A row of cells that is being read as one number with a decimal comma.
        parts = [part.strip() for part in cells[0].split(",")] if len(last) == 1 else []
        if top and len(parts) == last[0].count(",") + 1 and any(map(is_value, parts)):
            return top
        if whole and (any if below_header else all)(map(is_value, own)):
            return top
        if whole and below_header and not any(own) and any(last[: numeric[0]]):
            return top  # A label without its numbers.
        if any(map(is_number, filled)):
            is_data = len(filled) == sum(map(bool, last)) and all(map(is_value, filled[1:]))
            if is_data or not _is_word(filled[0]):
                return top
        elif not (_is_word(filled[0]) or all(map(is_unit, filled))):
            return top
        below_header |= whole and all(map(_is_word, own))
    return len(rows)


def _has_counted_labels(rows: list[list[str]], has_header: bool) -> bool:
    """As pandas and R save a table: an empty corner, and the rows' numbers below it."""
    if len(rows) < 2 or rows[0][0]:
        return False
    counts = lambda cells, first: cells == [str(first + i) for i in range(len(cells))]
    labels = [cells[0] for cells in rows[1:]]
    return (has_header or counts(rows[0][1:], 0)) and (counts(labels, 0) or counts(labels, 1))
