"""Users' names as C's identifiers and comments."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from nlpfilter.model.trees import Shape

_TAKEN = frozenset(
    """
    alloca assert complex ctype endian errno example features fenv float inttypes limits locale math
    memory signal stdarg stdbool stddef stdint stdio stdlib string strings time
    all clean help install test
    """.split()  # noqa: SIM905
)
"""A header of such a name would hide one of C's, or clash with the example or a target of CMake."""
_LONGEST = 48


def check_name(name: Any) -> None:
    if not isinstance(name, str):
        raise TypeError(f"name must be a string, but is {name!r}")
    if not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name) or len(name) > _LONGEST:
        word = identifier(name).lower()
        raise ValueError(
            f"name starts the names of C's files and functions, so {name!r} will not do; use up to "
            f"{_LONGEST} letters, digits and single underscores, such as "
            f"{word if word[:1].isalpha() else 'solver'!r}"
        )
    if name.lower() in _TAKEN:
        raise ValueError(f"name {name!r} is taken by C or the example; try '{name}_solver'")


def identifier(label: str) -> str:
    """In capitals. It may be empty, or start with a digit."""
    plain = unicodedata.normalize("NFKD", label)
    spelt = (c if c.isascii() or not c.isalpha() else _letter_name(c) for c in plain)
    letters = "".join(c for c in spelt if not (len(c) == 1 and unicodedata.combining(c)))
    return "_".join(re.findall("[A-Z0-9]+", letters.upper()))[:_LONGEST].rstrip("_")


def _letter_name(letter: str) -> str:
    """Such as THETA."""
    return f"_{unicodedata.name(letter, '').rpartition(' ')[2]}_"


def comment(text: str) -> str:
    """It can neither end the comment, nor open one, nor hold a trigraph or a line's end."""
    plain = text[:200].encode("unicode_escape").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def macros(prefix: str, labels: Iterable[str]) -> list[str]:
    """A name for each label. They differ from each other, also with `_SIZE` behind them."""
    names, taken = [], set[str]()
    for label in labels:
        macro = stem = f"{prefix}_{identifier(label) or 'UNNAMED'}"
        count = 1
        while taken & {macro, f"{macro}_SIZE"}:
            macro = f"{stem}_{(count := count + 1)}"
        taken |= {macro, f"{macro}_SIZE"}
        names.append(macro)
    return names


def layout(prefix: str, shape: Shape | None) -> str:
    """The macros that tell where each leaf lies in a flat array."""
    if shape is None or not shape.labels:
        return "/* None. */"
    lines, names = [], macros(prefix, shape.labels)
    for macro, label, extents, part in zip(
        names, shape.labels, shape.shapes, shape.slices, strict=True
    ):
        note = comment(label) + "".join(f"[{extent}]" for extent in extents)
        lines.append(f"#define {macro} {part.start} /* {note} */")
        lines.append(f"#define {macro}_SIZE {part.stop - part.start}")
    return "\n".join(lines)


def layout_digest(source: Any) -> str:
    """Equal for problems whose flat arrays mean the same."""
    shapes = source.variables, source.rows, source.parameters
    text = repr([shape and (shape.labels, shape.shapes) for shape in shapes])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
