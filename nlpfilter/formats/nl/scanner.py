"""One pass over a file's body, text or binary, that checks it and lists what it holds."""

from dataclasses import dataclass

import numpy as np

from nlpfilter.formats.nl.codes import LISTED, UNKNOWN, Letter, Op, Side, arities
from nlpfilter.formats.nl.header import Damage, Header
from nlpfilter.native.procedures import Floats, Int32s, Ints, Kernel

ENTRY = 128
"""Added to a segment's letter, or to a side's digit, it gives the kind of their items."""

_END = -1
_TAB, _NEWLINE, _SPACE, _HASH, _COLON = b"\t\n #:"
_PLUS, _MINUS, _POINT, _ZERO, _NINE = b"+-.09"
_OPERATOR, _VARIABLE, _CALL, _TEXT, _REAL, _SHORT, _LONG = b"ovfhnsl"
_REAL_SUFFIX = 4
_EXACT_DIGITS = 15
_MOST_ARGUMENTS = 100
_CUT_OFF = "the file ends too soon; it is cut off"


@dataclass(frozen=True, eq=False)
class Contents:
    """Tables of the segments and of their items: entries, and expressions in prefix order."""

    letter: np.ndarray
    subject: np.ndarray
    """The index of the row, objective, definition or function; a suffix's kind."""
    count: np.ndarray
    """Of the entries; an objective's sense."""
    first: np.ndarray
    """Each segment's first item, and then the number of items."""
    position: np.ndarray
    kind: np.ndarray
    index: np.ndarray
    """Of a variable or a row; how many operands an operator has; the length of a text."""
    number: np.ndarray
    """For a text, its position."""


def scan(text: bytes, header: Header) -> Contents:
    # The pages of an array take up memory only once they are written to.
    room = len(text) // 4 + 1 if header.binary else 2 * text.count(b"\n") + 2
    most_segments = room if header.binary else room // 2 + 1
    scanner = _Scanner(
        text, header.size, header.binary, header.big_endian, header.operator_bytes,
        header.variables, header.rows, header.objectives, header.logical_rows, header.functions,
        arities(), np.zeros(header.definitions, np.int32),
        np.empty(5 * most_segments, np.int32), np.empty(room, np.int32), np.empty(room, np.int32),
        np.empty(room), np.empty(3 * room, np.int64),
    )  # fmt: skip
    scanner.run(scanner.read, work=len(text))
    kind, index, number = (
        a[: scanner.items] for a in (scanner.kind, scanner.index, scanner.number)
    )
    slots, starts, ends = scanner.spans[: 3 * scanner.span_count].reshape(-1, 3).T
    number[slots] = _convert(text, header, starts, ends)
    if (undefined := np.isnan(number[slots])).any():
        raise Damage(int(starts[undefined.argmax()]), "expected a number")
    letter, subject, count, first, position = (
        scanner.segments[: 5 * scanner.segment_count].reshape(-1, 5).T.copy()
    )
    first = np.append(first, np.int32(scanner.items))
    return Contents(letter, subject, count, first, position, kind, index, number)


def _convert(text: bytes, header: Header, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The numbers that the scanner left for later. NaN for what is no number."""
    if header.binary:
        layout = ">f8" if header.big_endian else "<f8"
        return np.ndarray(len(text) - 7, layout, text, strides=(1,))[starts]
    words = [text[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
    try:
        return np.fromiter(map(float, words), float, len(words))
    except ValueError:
        return np.array([_number_or_nan(word) for word in words])


def _number_or_nan(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan


@dataclass(eq=False)
class _Scanner(Kernel):
    text: bytes
    position: int
    binary: int
    big_endian: int
    operator_bytes: int
    variables: int
    rows: int
    objectives: int
    logical_rows: int
    functions: int
    arity: Int32s
    is_defined: Int32s
    segments: Int32s
    kind: Int32s
    index: Int32s
    number: Floats
    spans: Ints
    """The item, start and end of each number that NumPy or Python is to convert."""
    segment_count: int = 0
    items: int = 0
    span_count: int = 0
    line: int = 0
    """Where the line that is being read begins."""

    def read(self) -> None:
        while True:
            self.begin_line()
            if self.position == len(self.text):
                return
            at, letter = 5 * self.segment_count, self.letter()
            self.segments[at], self.segments[at + 1], self.segments[at + 2] = letter, 0, 0
            self.segments[at + 3], self.segments[at + 4] = self.items, self.line
            self.segment(letter, at)
            self.segment_count += 1

    def segment(self, letter: int, at: int) -> None:
        subject, count = 0, 0
        match letter:
            case Letter.ROW | Letter.LOGICAL_ROW:
                subject = self.below(self.rows if letter == Letter.ROW else self.logical_rows)
                self.end_line()
                self.expression()
            case Letter.OBJECTIVE:
                subject, count = self.below(self.objectives), self.below(2)
                self.end_line()
                self.expression()
            case Letter.DEFINITION:
                subject = self.below(self.variables + len(self.is_defined)) - self.variables
                if subject < 0 or self.is_defined[subject]:
                    raise Damage(self.line, "this variable is defined already")
                count = self.count()
                self.integer(4)
                self.entries(letter, count, self.variables + len(self.is_defined), True)
                self.expression()
                self.is_defined[subject] = 1
            case Letter.JACOBIAN | Letter.GRADIENT:
                subject = self.below(self.rows if letter == Letter.JACOBIAN else self.objectives)
                count = self.count()
                self.entries(letter, count, self.variables, True)
            case Letter.START | Letter.DUALS:
                size = self.variables if letter == Letter.START else self.rows
                self.entries(letter, self.count(), size, True)
            case Letter.BOUNDS | Letter.LIMITS:
                self.end_line()
                for i in range(self.variables if letter == Letter.BOUNDS else self.rows):
                    self.sides(i, letter == Letter.LIMITS)
            case Letter.COLUMN_ENDS | Letter.COLUMN_SIZES:
                for _ in range(self.count()):
                    self.end_line()
                    self.begin_line()
                    self.integer(4)
                self.end_line()
            case Letter.FUNCTION:
                subject = self.below(self.functions)
                self.below(2)
                self.integer(4)
                self.name()
                self.end_line()
            case Letter.SUFFIX:
                subject, count = self.below(2 * _REAL_SUFFIX), self.count()
                self.name()
                self.entries(letter, count, self.owners(subject), subject >= _REAL_SUFFIX)
            case _:
                raise Damage(self.line, "expected the letter of a segment")
        self.segments[at + 1], self.segments[at + 2] = subject, count

    def owners(self, suffix_kind: int) -> int:
        match suffix_kind & 3:
            case 0:
                return self.variables
            case 1:
                return self.rows + self.logical_rows
            case 2:
                return self.objectives
        return 1

    def entries(self, letter: int, count: int, size: int, real: bool) -> None:
        self.end_line()
        for _ in range(count):
            self.begin_line()
            index = self.reference() if letter == Letter.DEFINITION else self.below(size)
            if real:
                self.real(ENTRY + letter, index)
            else:
                self.add(ENTRY + letter, index, self.integer(4))
            self.end_line()

    def sides(self, index: int, is_row: bool) -> None:
        self.begin_line()
        side = self.letter()
        if side == Side.BOTH:
            self.real(ENTRY + Side.LOWER, index)
            self.real(ENTRY + Side.UPPER, index)
        elif side in (Side.LOWER, Side.UPPER, Side.EQUAL):
            self.real(ENTRY + side, index)
        elif side == Side.COMPLEMENTS and is_row:
            self.integer(4)
            self.add(ENTRY + side, index, self.integer(4))
        elif side != Side.NONE:
            raise Damage(self.line, "expected the kind of a bound, from 0 to 4")
        self.end_line()

    def expression(self) -> None:
        """Counting the operands that are still due takes the place of recursion."""
        due = 1
        while due:
            self.begin_line()
            letter, operands = self.letter(), 0
            if letter == _OPERATOR:
                operands = self.operator()
            elif letter == _VARIABLE:
                self.add(Op.VARIABLE, self.reference(), 0)
            elif letter == _REAL or (letter in (_SHORT, _LONG) and not self.binary):
                self.real(Op.NUMBER, 0)
            elif letter in (_SHORT, _LONG):
                self.add(Op.NUMBER, 0, self.integer(2 if letter == _SHORT else 4))
            elif letter == _CALL:
                function, operands = self.below(self.functions), self.count()
                if operands > _MOST_ARGUMENTS:
                    raise Damage(self.line, f"a call may have {_MOST_ARGUMENTS} arguments at most")
                self.add(Op.CALL, operands, function)
            elif letter == _TEXT:
                self.counted_text()
            else:
                raise Damage(self.line, "expected an expression, which begins with o, v, n or f")
            self.end_line()
            due += operands - 1

    def operator(self) -> int:
        code = self.integer(self.operator_bytes)
        if not 0 <= code < len(self.arity) or self.arity[code] == UNKNOWN:
            raise Damage(self.line, "the format has no such operator")
        operands = int(self.arity[code])
        if operands == LISTED:
            self.end_line()
            self.begin_line()
            operands = self.count()
            if not operands and code != Op.SUM:
                raise Damage(self.line, "this operator needs at least one operand")
            if code == Op.PIECEWISE:  # Slopes, the breakpoints between them, and the argument.
                operands *= 2
        self.add(code, operands, 0)
        return operands

    def reference(self) -> int:
        index = self.below(self.variables + len(self.is_defined))
        if index >= self.variables and not self.is_defined[index - self.variables]:
            raise Damage(self.line, "this variable is used before it is defined")
        return index

    def counted_text(self) -> None:
        length = self.count()
        if not self.binary and self.letter() != _COLON:
            raise Damage(self.line, "expected a colon after the length of a text")
        self.add(Op.TEXT, length, self.skip(length))

    def name(self) -> None:
        if self.binary:
            self.counted_text()
            return
        self.skip_blanks()
        start = self.position
        self.skip_word()
        if self.position == start:
            raise Damage(self.line, "expected a name")
        self.add(Op.TEXT, self.position - start, start)

    def real(self, kind: int, index: int) -> None:
        """A short decimal is a quotient of two exact numbers. Other numbers are left for later."""
        if self.binary:
            self.defer(kind, index, self.skip(8))
            return
        self.skip_blanks()
        start, sign = self.position, self.sign()
        digits, whole, divisor = 0, 0, 0
        while digits < _EXACT_DIGITS:
            byte = self._peek()
            if _ZERO <= byte <= _NINE:
                digits, whole, divisor = digits + 1, 10 * whole + byte - _ZERO, 10 * divisor
            elif byte == _POINT and not divisor:
                divisor = 1
            else:
                break
            self.position += 1
        end = self.position
        self.skip_word()
        if digits and self.position == end:
            self.add(kind, index, sign * (whole / (divisor if divisor else 1)))
        else:
            self.defer(kind, index, start)

    def defer(self, kind: int, index: int, start: int) -> None:
        at = 3 * self.span_count
        self.spans[at], self.spans[at + 1], self.spans[at + 2] = self.items, start, self.position
        self.span_count += 1
        self.add(kind, index, 0)

    def below(self, size: int) -> int:
        value = self.integer(4)
        if not 0 <= value < size:
            raise Damage(self.line, "an index is outside the range that the header gives")
        return value

    def count(self) -> int:
        value = self.integer(4)
        if not 0 <= value <= len(self.text) - self.position:
            raise Damage(self.line, "the rest of the file cannot hold this many; it is cut off")
        return value

    def integer(self, size: int) -> int:
        value = 0
        if self.binary:
            start = self.skip(size)
            for i in range(size):
                value = 256 * value + self.text[start + (i if self.big_endian else size - 1 - i)]
            return value - (1 << 8 * size) if value & (1 << 8 * size - 1) else value
        self.skip_blanks()
        sign = self.sign()
        start = self.position
        while _ZERO <= self._peek() <= _NINE and self.position - start < _EXACT_DIGITS:
            value = 10 * value + self._peek() - _ZERO
            self.position += 1
        if self._peek() == _END:
            raise Damage(self.position, _CUT_OFF)
        if self.position == start or self._peek() in (_POINT, _PLUS, _MINUS):
            raise Damage(self.line, "expected a whole number")
        return sign * value

    def sign(self) -> int:
        byte = self._peek()
        self.position += byte in (_PLUS, _MINUS)
        return -1 if byte == _MINUS else 1

    def letter(self) -> int:
        return self.text[self.skip(1)]

    def skip(self, size: int) -> int:
        """Pass over some bytes, and return where they begin."""
        if self.position + size > len(self.text):
            raise Damage(len(self.text), _CUT_OFF)
        self.position += size
        return self.position - size

    def begin_line(self) -> None:
        """Pass over empty lines and comments."""
        if not self.binary:
            self.skip_blanks()
            while self._peek() in (_NEWLINE, _HASH):
                self.end_line()
                self.skip_blanks()
        self.line = self.position

    def end_line(self) -> None:
        if self.binary:
            return
        start = self.position
        self.skip_blanks()
        if self._peek() == _HASH:
            while self._peek() != _NEWLINE and self._peek() != _END:
                self.position += 1
        if self._peek() == _NEWLINE:
            self.position += 1
        elif self._peek() != _END:
            raise Damage(self.line, "this line holds more than it should")
        elif self.position == start:  # Its last number may have lost digits.
            raise Damage(self.line, "the file seems cut off; if it is whole, end this line")

    def skip_blanks(self) -> None:
        while self._peek() in (_SPACE, _TAB):
            self.position += 1

    def skip_word(self) -> None:
        while self._peek() > _SPACE and self._peek() != _HASH:
            self.position += 1

    def add(self, kind: int, index: int, number: float) -> None:
        self.kind[self.items], self.index[self.items], self.number[self.items] = kind, index, number
        self.items += 1

    def _peek(self) -> int:
        return self.text[self.position] if self.position < len(self.text) else _END
