"""Choosing problems by set, name, classification and size."""

import os
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from nlpfilter.formats.sif import match_name
from nlpfilter.formats.textfile import read_text
from nlpfilter.interfaces import catalog
from nlpfilter.interfaces.assignments import split_assignments
from nlpfilter.interfaces.files import model_files

Range = tuple[float | None, float | None]

_HEADINGS = ("name", "problem")


def select(
    problems: str | Iterable[str],
    *,
    names: str | os.PathLike[str] | Iterable[str] | None = None,
    classification: str | None = None,
    n: Range | None = None,
    m: Range | None = None,
    max_size: int | None = None,
    half: str | None = None,
) -> list[str]:
    """List the full names of the problems that pass every test.

    `problems` holds sets, such as "hs" or "cutest", single problems, and folders of model files.
    `names` is a list, a comma-separated string or a file; names may have wildcards.
    `classification` is a pattern for the start of the CUTEst string, such as "[LQ]L". `n` and `m`
    are (least, most), `max_size` limits n + m, and `half` keeps the "even" or "odd" positions, from
    0, of the sorted names.
    """
    if half not in (None, "even", "odd"):
        raise ValueError(f"half must be 'even' or 'odd', not {half!r}")
    given = [problems] if isinstance(problems, str | os.PathLike) else list(problems)
    chosen = [name for each in given for name in _expand(each)]
    if names is not None:
        chosen = _named(chosen, _name_list(names), " + ".join(map(str, given)))
    chosen = list(dict.fromkeys(chosen))
    if half is not None:
        chosen = sorted(chosen)[half == "odd" :: 2]
    if classification is not None:
        start = f"{classification.upper()}*"
        chosen = [
            name for name in chosen if fnmatchcase(catalog.classification(name).upper(), start)
        ]
    if (n, m, max_size) != (None, None, None):
        chosen = [name for name in chosen if _fits(catalog.size(name), n, m, max_size)]
    return chosen


def read_names(path: Path) -> list[str]:
    """Read the column headed `name` or `problem`, or else the first. `#` starts a comment."""
    lines = [line.partition("#")[0].strip(" ") for line in read_text(path).split("\n")]
    table = [
        [cell.strip("\"' \xa0\ufeff") for cell in re.split(r"\s*[,;|] *|\t| +", line)]
        for line in lines
    ]
    is_heading = lambda cell: cell.lower() in _HEADINGS
    headings = (
        (i + 1, j) for i, row in enumerate(table) for j, c in enumerate(row) if is_heading(c)
    )
    # Whatever stands above a heading is a title.
    first_row, column = next(headings, (0, 0))
    cells = [row[column] for row in table[first_row:] if column < len(row)]
    names = [cell for cell in cells if cell and not is_heading(cell)]
    if not names:
        raise ValueError(f"{path} holds no names")
    return names


def short_name(name: str) -> str:
    """The name without its collection: DTOC3 for cutest:DTOC3."""
    return re.sub(r"(?i)^(cutest|s2mpj):", "", name)


def _expand(name: str) -> list[str]:
    is_set = isinstance(name, str) and name.lower() in catalog.collections()
    if is_set:
        return catalog.members(name)
    spelling = catalog.spelling(name)
    return [str(path) for path in model_files(Path(spelling))] or [spelling]


def _name_list(names: str | os.PathLike[str] | Iterable[str]) -> list[str]:
    if not isinstance(names, str | os.PathLike):
        return list(names)
    text = os.fspath(names)
    if os.path.exists(text) and not os.path.isdir(text):
        return read_names(Path(text))
    if text.lower().endswith((".csv", ".txt")) or os.path.dirname(split_assignments(text)[0]):
        raise ValueError(f"there is no file of names {text}")
    return text.replace(",", " ").split()


def _named(members: Sequence[str], wanted: Iterable[str], where: str) -> list[str]:
    full_names: dict[str, list[str]] = {}
    for member in members:
        full_names.setdefault(split_assignments(short_name(member))[0], []).append(member)
    chosen = []
    for each in wanted:
        pattern, parameters = split_assignments(short_name(each))
        if re.search(r"[*?\[]", pattern):
            found = [name for name in full_names if fnmatchcase(name.upper(), pattern.upper())]
            if not found:
                raise ValueError(f"no problem of {where} matches {pattern!r}")
        else:
            found = [match_name(pattern, full_names, where)]
        for full in (full for name in found for full in full_names[name]):
            chosen.append(catalog.spelling(full, **parameters) if parameters else full)
    return chosen


def _fits(size: tuple[int, int], n: Range | None, m: Range | None, max_size: int | None) -> bool:
    tests = (size[0], n), (size[1], m), (sum(size), (None, max_size))
    return all(_within(count, *limits) for count, limits in tests if limits is not None)


def _within(count: int, least: float | None, most: float | None) -> bool:
    return (least is None or count >= least) and (most is None or count <= most)
