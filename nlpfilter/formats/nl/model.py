"""All that a file says of its model, checked."""

import codecs
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlpfilter.formats.common import warn_of_integers
from nlpfilter.formats.nl.codes import NOT_EVALUATED, Letter, Op, Side
from nlpfilter.formats.nl.evaluator import Entries, Evaluator
from nlpfilter.formats.nl.graph import Graph, link
from nlpfilter.formats.nl.header import Damage, Header, is_binary, read_header
from nlpfilter.formats.nl.imported import Call, find_functions
from nlpfilter.formats.nl.scanner import ENTRY, Contents, scan
from nlpfilter.formats.nl.structure import MOST_ENTRIES, TooDense
from nlpfilter.formats.textfile import decode, read_bytes, read_text
from nlpfilter.model.callbacks import CallbackProblem, FileProblem

_OWNERS = ("variables", "rows", "objectives", "problem")
_MOST_NAMED = 3
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    header: Header
    objective: int
    """The index of the one that is in use."""
    maximize: bool
    evaluator: Evaluator
    x0: np.ndarray
    duals: np.ndarray
    """The starts, with AMPL's signs."""
    bounds: tuple[np.ndarray, np.ndarray]
    limits: tuple[np.ndarray, np.ndarray]
    suffixes: dict[tuple[str, str], np.ndarray]
    """By owner (variables, rows, objectives or problem) and name. 0 where none is given."""
    variable_names: Sequence[str] | None
    row_names: Sequence[str] | None

    def problem(self, with_hessian: bool = True) -> CallbackProblem:
        evaluator, pattern = self.evaluator, None
        try:
            pattern = evaluator.hessian_pattern() if with_hessian else None
        except TooDense:
            warnings.warn(
                f"the Hessian of {self.name} has more than {MOST_ENTRIES:,} entries, so "
                "limited-memory BFGS takes its place",
                stacklevel=2,
            )
        return FileProblem(
            evaluator.objective, self.x0, evaluator.gradient, evaluator.constraints,
            evaluator.jacobian, evaluator.hessian if pattern else None, evaluator.jacobian_pattern,
            pattern, *self.bounds, *self.limits, name=self.name, maximize=self.maximize,
            variable_names=self.variable_names, row_names=self.row_names,
        )  # fmt: skip


def read_model(path: Path, objective: int | None = None, libraries: str | None = None) -> Model:
    """`objective` counts from 0, and -1 stands for none. `libraries` replaces `AMPLFUNC`."""
    text = _normalized(read_bytes(path), path)
    try:
        return _Reader(path, text).model(objective, libraries)
    except Damage as damage:
        line = text.count(b"\n", 0, min(damage.position, len(text) - 1)) + 1
        where = f"byte {damage.position}" if is_binary(text) else f"line {line}"
        raise ValueError(f"{path}, {where}: {damage.cause}") from None
    except TooDense:
        raise MemoryError(
            f"{path}: its subexpressions have more than {MOST_ENTRIES:,} first derivatives; "
            "give shared subexpressions variables of their own"
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _normalized(raw: bytes, path: Path) -> bytes:
    """Bytes are kept as they are where possible, since a text in the file comes with its length."""
    if is_binary(raw):
        return raw
    if raw.startswith(_WIDE_MARKS):
        return decode(raw, path).encode()
    text = raw.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a")
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


class _Reader:
    def __init__(self, path: Path, text: bytes) -> None:
        self._text, self._header = text, read_header(text)
        self._contents: Contents = scan(text, self._header)
        header, plain = self._header, path.with_suffix("") if path.suffix == ".gz" else path
        self._name = plain.stem
        self._variable_names = _read_names(plain.with_suffix(".col"), header.variables, 0)
        self._row_names = _read_names(
            plain.with_suffix(".row"), header.rows + header.logical_rows, header.objectives
        )

    def model(self, objective: int | None, libraries: str | None) -> Model:
        header, contents = self._header, self._contents
        n, m = header.variables, header.rows
        if objective is not None and not -1 <= objective < header.objectives:
            raise ValueError(f"there is no such objective; the model has {header.objectives}")
        chosen = objective or 0
        self._refuse_what_is_not_smooth()
        self._check_is_whole()
        suffixes = self._suffixes()
        self._warn_of_relaxations(suffixes)
        graph = link(header, contents, chosen)
        evaluator = Evaluator(graph, self._linear_parts(chosen), self._calls(graph, libraries))
        senses = contents.count[
            (contents.letter == Letter.OBJECTIVE) & (contents.subject == chosen)
        ]
        return Model(
            self._name, header, chosen, bool(senses.any()), evaluator,
            self._vector(Letter.START, n), self._vector(Letter.DUALS, m),
            self._sides(Letter.BOUNDS, n), self._sides(Letter.LIMITS, m), suffixes,
            self._variable_names, self._row_names,
        )  # fmt: skip

    def _check_is_whole(self) -> None:
        """A file that is cut off between two segments scans without fault."""
        header, contents, end = self._header, self._contents, len(self._text)
        for letter, size, required in (
            (Letter.FUNCTION, header.functions, True),
            (Letter.ROW, header.rows, True),
            (Letter.OBJECTIVE, header.objectives, True),
            (Letter.BOUNDS, 1, header.variables > 0),
            (Letter.LIMITS, 1, header.rows > 0),
            (Letter.JACOBIAN, header.rows, False),
            (Letter.GRADIENT, header.objectives, False),
        ):
            segments = self._segments(letter)
            counts = np.bincount(contents.subject[segments], minlength=size)
            label = lambda i: chr(letter) + ("" if chr(letter).islower() else str(i))  # noqa: B023
            if counts.max(initial=0) > 1:
                second = segments[contents.subject[segments] == counts.argmax()][1]
                raise Damage(
                    contents.position[second], f"segment {label(counts.argmax())} comes twice"
                )
            if required and not counts.all():
                raise Damage(
                    end, f"segment {label(counts.argmin())} is missing; is the file cut off?"
                )
        for letter, claimed in (
            (Letter.JACOBIAN, header.jacobian_entries),
            (Letter.GRADIENT, header.gradient_entries),
        ):
            if (found := contents.count[self._segments(letter)].sum()) < claimed:
                raise Damage(
                    end,
                    f"the {chr(letter)} segments have {found} entries, and the header claims "
                    f"{claimed}; is the file cut off?",
                )

    def _refuse_what_is_not_smooth(self) -> None:
        header, contents = self._header, self._contents
        if header.logical_rows:
            names = self._some_rows(range(header.rows, header.rows + header.logical_rows))
            raise ValueError(f"logical constraints are not supported: {names}")
        if (paired := contents.index[contents.kind == ENTRY + Side.COMPLEMENTS]).size:
            raise ValueError(
                f"complementarity constraints are not supported: {self._some_rows(paired)}; "
                "state each as a product that is at most zero"
            )
        if (items := np.flatnonzero(np.isin(contents.kind, NOT_EVALUATED))).size:
            name = Op(contents.kind[items[0]]).name.lower().replace("_", " ")
            segment = np.searchsorted(contents.first, items[0], side="right") - 1
            raise Damage(contents.position[segment], f"the operator `{name}` is not supported")
        if not header.variables:
            raise ValueError("the model has no variables")

    def _warn_of_relaxations(self, suffixes: dict[tuple[str, str], np.ndarray]) -> None:
        warn_of_integers(self._header.integers, self._name, stacklevel=5)
        if suffixes.keys() & {("variables", "sosno"), ("variables", "sos")}:
            warnings.warn(f"ignoring the special ordered sets in {self._name}", stacklevel=5)

    def _some_rows(self, rows: Sequence[int] | np.ndarray) -> str:
        names = self._row_names
        listed = [names[i] if names else f"constraints[{i}]" for i in rows[:_MOST_NAMED]]
        more = len(rows) - len(listed)
        return ", ".join(listed) + (f" and {more} more" if more else "")

    def _segments(self, letter: Letter) -> np.ndarray:
        return np.flatnonzero(self._contents.letter == letter)

    def _vector(self, letter: Letter, size: int) -> np.ndarray:
        contents, values = self._contents, np.zeros(size)
        chosen = contents.kind == ENTRY + letter
        values[contents.index[chosen]] = contents.number[chosen]
        return values

    def _sides(self, letter: Letter, size: int) -> tuple[np.ndarray, np.ndarray]:
        contents, lower, upper = self._contents, np.full(size, -np.inf), np.full(size, np.inf)
        for segment in self._segments(letter):
            items = slice(*contents.first[segment : segment + 2])
            side, index = contents.kind[items] - ENTRY, contents.index[items]
            for values, chosen in ((lower, side != Side.UPPER), (upper, side != Side.LOWER)):
                values[index[chosen]] = contents.number[items][chosen]
        return lower, upper

    def _linear_parts(self, objective: int) -> Entries:
        contents = self._contents
        is_gradient = (contents.letter == Letter.GRADIENT) & (contents.subject == objective)
        row_of_segment = np.where(contents.letter == Letter.JACOBIAN, contents.subject, -1)
        row_of_segment[is_gradient] = self._header.rows
        rows = np.repeat(row_of_segment, np.diff(contents.first))
        return rows[rows >= 0], contents.index[rows >= 0], contents.number[rows >= 0]

    def _suffixes(self) -> dict[tuple[str, str], np.ndarray]:
        header, contents = self._header, self._contents
        sizes = header.variables, header.rows, header.objectives, 1
        found: dict[tuple[str, str], np.ndarray] = {}
        for segment in self._segments(Letter.SUFFIX):
            owner, (start, end) = (
                contents.subject[segment] & 3,
                contents.first[segment : segment + 2],
            )
            key = _OWNERS[owner], self._word(start).decode(errors="replace")
            values = found.setdefault(key, np.zeros(sizes[owner]))
            values[contents.index[start + 1 : end]] = contents.number[start + 1 : end]
        return found

    def _calls(self, graph: Graph, libraries: str | None) -> list[Call]:
        contents = self._contents
        names = {
            contents.subject[segment]: self._word(contents.first[segment]).decode(errors="replace")
            for segment in self._segments(Letter.FUNCTION)
        }
        is_argument = graph.op[graph.left[graph.op == Op.HELD]] == Op.TEXT
        if (graph.op == Op.TEXT).sum() > is_argument.sum():
            raise ValueError("a text stands where a number is needed")
        called = [names[int(contents.number[item])] for item in graph.calls[:, 0]]
        functions = find_functions(dict.fromkeys(called), libraries) if called else {}
        calls = []
        for name, (_, count, slot) in zip(called, graph.calls.tolist(), strict=True):
            operands = graph.left[slot - count : slot]
            is_text = graph.op[operands] == Op.TEXT
            texts = [
                self._word(int(graph.value[node])) if text else None
                for node, text in zip(operands, is_text, strict=True)
            ]
            calls.append(Call(functions[name], slot, texts, operands))
        return calls

    def _word(self, item: int) -> bytes:
        start = int(self._contents.number[item])
        return self._text[start : start + self._contents.index[item]]


def _read_names(path: Path, count: int, optional: int) -> list[str] | None:
    """The first `count` lines, which that many `optional` ones may follow."""
    if not path.is_file():
        return None
    names = [name for line in read_text(path).split("\n") if (name := line.strip())]
    if names and not count <= len(names) <= count + optional:
        warnings.warn(f"{path} is ignored: it has {len(names)} names for {count}", stacklevel=5)
        return None
    return names[:count] or None
