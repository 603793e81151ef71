"""LLVM's text for arithmetic on numbers and on vectors of them."""

import struct
from collections.abc import Callable, Sequence

import numpy as np

from nlpfilter.native.ir.graph import COMPARISONS, FLAG, Node, whole_range
from nlpfilter.native.ir.operations import FROM_LIBRARY, neutral
from nlpfilter.native.ir.sizes import is_open

TYPES = {
    np.dtype(bool): "i1",
    np.dtype(np.float32): "float",
    np.dtype(np.float64): "double",
    **{np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)},
}


def type_of(dtype: np.dtype, width: int = 1) -> str:
    return TYPES[dtype] if width == 1 else f"<{width} x {TYPES[dtype]}>"


def in_memory(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.uint8) if dtype == FLAG else dtype


def literal(value: float, dtype: np.dtype, width: int = 1) -> str:
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", value).hex()
    else:
        text = str(int(value)) if dtype != FLAG else "true" if value else "false"
    return text if width == 1 else f"splat ({TYPES[dtype]} {text})"


class Code:
    """The text of one function, as it is being written."""

    def __init__(self, declarations: dict[str, None], length: Callable[[int], str] = str) -> None:
        self.length = length
        """The name of a length, which may be open."""
        self.lines: list[str] = []
        self.label = "start"
        self._declarations, self._count = declarations, 0

    def fresh(self, prefix: str = "%v") -> str:
        self._count += 1
        return f"{prefix}{self._count}"

    def value(self, instruction: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def begin(self, label: str) -> None:
        self.label = label
        self.lines.append(f"{label}:")

    def reserve(self, count: int) -> int:
        """Room for the phis of a loop, which are known only at its end."""
        self.lines += [""] * count
        return len(self.lines) - count

    def declare(self, text: str) -> None:
        self._declarations[text] = None

    def call(self, name: str, result: str, *arguments: tuple[str, str]) -> str:
        kinds = ", ".join(kind for kind, _ in arguments)
        self._declarations[f"declare {result} @{name}({kinds}) memory(none) nounwind"] = None
        return self.value(f"call {result} @{name}({', '.join(map(' '.join, arguments))})")

    def splat(self, name: str, dtype: np.dtype, width: int) -> str:
        vector = type_of(dtype, width)
        one = self.value(f"insertelement {vector} poison, {TYPES[dtype]} {name}, i32 0")
        return self.value(
            f"shufflevector {vector} {one}, {vector} poison, <{width} x i32> zeroinitializer"
        )

    def lanes(self, name: str, dtype: np.dtype, width: int) -> list[str]:
        vector = type_of(dtype, width)
        return [self.value(f"extractelement {vector} {name}, i32 {at}") for at in range(width)]

    def vector(self, lanes: Sequence[str], dtype: np.dtype) -> str:
        name, vector = "poison", type_of(dtype, len(lanes))
        for at, lane in enumerate(lanes):
            name = self.value(f"insertelement {vector} {name}, {TYPES[dtype]} {lane}, i32 {at}")
        return name

    def compute(self, node: Node, operands: Sequence[str], width: int = 1) -> str:
        if node.op == "convert":
            return self.convert(operands[0], node.args[0].dtype, node.dtype, width)
        if node.op == "bitcast":
            before, after = type_of(node.args[0].dtype, width), type_of(node.dtype, width)
            return self.value(f"bitcast {before} {operands[0]} to {after}")
        if node.op == "index":
            return self._clamp(node, operands[0], width)
        return self.apply(node.op, node.args[-1].dtype, operands, width)

    def apply(self, op: str, dtype: np.dtype, operands: Sequence[str], width: int = 1) -> str:
        kind, a, b = type_of(dtype, width), operands[0], operands[-1]
        if op == "select":
            return self.value(
                f"select {type_of(FLAG, width)} {a}, {kind} {operands[1]}, {kind} {b}"
            )
        if dtype.kind == "f":
            return self._on_reals(op, dtype, operands, width)
        sign = "s" if dtype.kind == "i" else "u"
        if op in COMPARISONS:
            return self.value(f"icmp {'' if op in ('eq', 'ne') else sign}{op} {kind} {a}, {b}")
        if op in ("max", "min"):
            return self._intrinsic(sign + op, dtype, width, a, b)
        if op in ("div", "rem"):
            return self._divide(op, dtype, a, b, width)
        if op == "abs":
            opposite = self.apply("neg", dtype, [a], width)
            return self.apply("max", dtype, [a, opposite], width) if sign == "s" else a
        if op == "neg":
            return self.value(f"sub {kind} zeroinitializer, {a}")
        if op == "not":
            return self.value(f"xor {kind} {a}, {literal(-1, dtype, width)}")
        return self.value(f"{op} {kind} {a}, {b}")

    def convert(self, name: str, old: np.dtype, new: np.dtype, width: int = 1) -> str:
        before, after = type_of(old, width), type_of(new, width)
        if before == after:
            return name
        if new == FLAG:
            return self.apply("ne", old, [name, "zeroinitializer"], width)
        if old.kind == "f" and new.kind != "f":
            how = f"llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{_suffix(new, width)}"
            return self.call(f"{how}.{_suffix(old, width)}", after, (before, name))
        if new.kind == "f":
            how = {"f": "fpext" if new > old else "fptrunc", "i": "sitofp"}.get(old.kind, "uitofp")
        else:
            how = "trunc" if new.itemsize < old.itemsize else "sext" if old.kind == "i" else "zext"
        return self.value(f"{how} {before} {name} to {after}")

    def across(self, op: str, dtype: np.dtype, name: str, width: int) -> str:
        """Combine a vector's lanes, half with half."""
        if width & (width - 1):
            wider = 1 << width.bit_length()
            filling = literal(neutral(op, dtype).data, dtype, width)
            picks = [min(at, width) for at in range(wider)]
            name, width = self.shuffle(name, dtype, width, picks, filling), wider
        while width > 2:
            halves = [
                self.shuffle(name, dtype, width, range(at, at + width // 2))
                for at in (0, width // 2)
            ]
            width //= 2
            name = self.apply(op, dtype, halves, width)
        return self.apply(op, dtype, self.lanes(name, dtype, 2))

    def resized(self, name: str, dtype: np.dtype, old: int, new: int) -> str:
        """The first lanes, or all of them and some more that hold no value."""
        if old == new:
            return name
        return self.shuffle(name, dtype, old, [min(at, old) for at in range(new)])

    def shuffle(
        self, name: str, dtype: np.dtype, width: int, picks: Sequence[int], other: str = "poison"
    ) -> str:
        vector, mask = type_of(dtype, width), ", ".join(f"i32 {at}" for at in picks)
        return self.value(
            f"shufflevector {vector} {name}, {vector} {other}, <{len(picks)} x i32> <{mask}>"
        )

    def _on_reals(self, op: str, dtype: np.dtype, operands: Sequence[str], width: int) -> str:
        kind, a, b = type_of(dtype, width), operands[0], operands[-1]
        if op in ("add", "sub", "mul"):
            return self.value(f"f{op} contract {kind} {a}, {b}")
        if op in ("div", "rem"):
            return self.value(f"f{op} {kind} {a}, {b}")
        if op in COMPARISONS:
            return self.value(f"fcmp {'u' if op == 'ne' else 'o'}{op} {kind} {a}, {b}")
        if op == "neg":
            return self.value(f"fneg {kind} {a}")
        if op in ("max", "min"):
            # A comparison with NaN is false, which passes on one in b. One in a takes a second.
            a, b = (a, b) if b.startswith("%") or "0x7ff8" in b else (b, a)
            beats = self.apply("gt" if op == "max" else "lt", dtype, [a, b], width)
            best = self.apply("select", dtype, [beats, a, b], width)
            if not a.startswith("%") and "0x7ff8" not in a:
                return best
            return self.apply(
                "select", dtype, [self.apply("ne", dtype, [a, a], width), a, best], width
            )
        if op not in FROM_LIBRARY:
            return self._intrinsic("fabs" if op == "abs" else op, dtype, width, a)
        if width == 1:
            return self.call(op, kind, *((kind, operand) for operand in operands))
        return self._lane_by_lane(op, dtype, operands, width)

    def _lane_by_lane(self, op: str, dtype: np.dtype, operands: Sequence[str], width: int) -> str:
        """A function of its own, so that each use does not spell out every lane."""
        kind, inner = type_of(dtype, width), Code(self._declarations)
        params = [f"%a{at}" for at in range(len(operands))]
        rows = zip(*(inner.lanes(param, dtype, width) for param in params), strict=True)
        result = inner.vector([inner.apply(op, dtype, row) for row in rows], dtype)
        head = f"{kind} @{op}.{width}({', '.join(f'{kind} {param}' for param in params)})"
        text = "\n".join(
            [f"define internal {head} nounwind {{", *inner.lines, f"ret {kind} {result}", "}"]
        )
        self._declarations[text] = None
        return self.value(
            f"call {kind} @{op}.{width}({', '.join(f'{kind} {a}' for a in operands)})"
        )

    def _divide(self, op: str, dtype: np.dtype, a: str, b: str, width: int) -> str:
        """With XLA's results where the machine would trap."""
        signed, kind = dtype.kind == "i", type_of(dtype, width)
        number = lambda value: literal(value, dtype, width)
        apply = lambda op, *operands: self.apply(op, dtype, operands, width)
        by_zero = unsafe = apply("eq", b, number(0))
        if signed:
            flags = apply("eq", a, number(np.iinfo(dtype).min)), apply("eq", b, number(-1))
            unsafe = self.apply("or", FLAG, [by_zero, self.apply("and", FLAG, flags, width)], width)
        divisor = apply("select", unsafe, number(1), b) if b.startswith("%") or _may_trap(b) else b
        result = self.value(f"{'s' if signed else 'u'}{op} {kind} {a}, {divisor}")
        return apply("select", by_zero, number(-1) if op == "div" else a, result)

    def _clamp(self, node: Node, name: str, width: int) -> str:
        low, high = whole_range(node.args[0])
        name = self.convert(name, node.args[0].dtype, node.dtype, width)
        if low < 0:
            name = self.apply("max", node.dtype, [name, "zeroinitializer"], width)
        if high >= node.data or is_open(node.data):
            last = self.length(node.data - 1)
            last = last if width == 1 else self.splat(last, node.dtype, width)
            name = self._intrinsic("umin", node.dtype, width, name, last)
        return name

    def _intrinsic(self, name: str, dtype: np.dtype, width: int, *operands: str) -> str:
        kind = type_of(dtype, width)
        return self.call(
            f"llvm.{name}.{_suffix(dtype, width)}", kind, *((kind, a) for a in operands)
        )


def _may_trap(divisor: str) -> bool:
    return divisor.rstrip(")").split()[-1] in ("0", "-1")


def _suffix(dtype: np.dtype, width: int) -> str:
    own = f"f{8 * dtype.itemsize}" if dtype.kind == "f" else TYPES[dtype]
    return own if width == 1 else f"v{width}{own}"
