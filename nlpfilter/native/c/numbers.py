"""C's text for arithmetic on single numbers, with XLA's results where C leaves them undefined."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from nlpfilter.native.ir.graph import COMPARISONS, FLAG, REAL, Node, whole_range
from nlpfilter.native.ir.nests import place_of

Namer = Callable[[Node], str]

SIGNS = {
    "add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^",
    "shl": "<<", "eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">=",
}  # fmt: skip
ON_FLAGS = {"add": "xor", "sub": "xor", "mul": "and", "min": "and", "max": "or"}
_FUNCTIONS = {"abs": "fabs", "rem": "fmod", "roundeven": "rint"}
_MIRRORED = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}


def type_of(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype == REAL else "float"
    return "int" if dtype == FLAG else f"{dtype.kind}{8 * dtype.itemsize}"


def in_memory(dtype: np.dtype) -> str:
    return "u8" if dtype == FLAG else type_of(dtype)


def declared(node: Node) -> str:
    """What comes before a variable's name. An index is as wide as the machine likes."""
    if node.size:
        return f"{in_memory(node.dtype)} *"
    return "long " if node.op == "index" else f"{type_of(node.dtype)} "


def literal(value: float, dtype: np.dtype) -> str:
    if dtype.kind == "f":
        if value != value:
            return f"({type_of(dtype)})NAN"
        text = "HUGE_VAL" if math.isinf(value) else repr(abs(float(value)))
        text += "" if dtype == REAL else "F" if math.isinf(value) else "f"
        return f"(-{text})" if math.copysign(1, value) < 0 else text
    suffix = "u" * (dtype.kind == "u" and dtype.itemsize >= 4) + "ll" * (abs(value) >= 2**31 - 1)
    if dtype.kind == "i" and dtype.itemsize >= 4 and value == np.iinfo(dtype).min:
        return f"({value + 1}{suffix} - 1)"
    return f"({int(value)}{suffix})" if value < 0 else f"{int(value)}{suffix}"


def index_of(access: Node, name: Namer, first: int = 0) -> str:
    """Counted from the entry `first`."""
    place = place_of(access)
    parts = [name(term) if step == 1 else f"{step} * {name(term)}" for term, step in place.terms]
    if place.offset != first or not parts:
        parts.append(str(place.offset - first))
    return " + ".join(parts).replace("+ -", "- ")


def stored(store: Node, entry: str, name: Namer) -> str:
    value, combine = name(store.args[1]), store.data[1]
    if combine and combine != "set":
        value = apply(combine, store.dtype, [entry, value])
    wanted = name(store.args[2]) if combine else "1"
    return f"{entry} = {value};" if wanted == "1" else f"if ({wanted}) {entry} = {value};"


def expression(node: Node, name: Namer) -> str:
    """For any node that is neither a load nor a fold."""
    operands, old = [*map(name, node.args)], node.args[-1].dtype
    if node.op == "convert":
        return _converted(operands[0], old, node.dtype)
    if node.op == "bitcast":
        both = f"{type_of(old)} from; {type_of(node.dtype)} to;"
        return f"((union {{ {both} }}){{{operands[0]}}}).to"
    if node.op == "index":
        (low, high), (a,), last = whole_range(node.args[0]), operands, node.data - 1
        return (
            f"{a} < 0 ? 0 : " * (low < 0)
            + f"{a} > {last} ? {last} : " * (high > last)
            + f"(long){a}"
        )
    return apply(node.op, old, operands)


def apply(op: str, dtype: np.dtype, operands: Sequence[str]) -> str:
    a, b = operands[0], operands[-1]
    if op == "select":
        return f"{a} ? {operands[1]} : {b}"
    if op in COMPARISONS:
        return _compared(op, dtype, a, b)
    if dtype == FLAG:
        return f"!{a}" if op == "not" else f"{a} {SIGNS[ON_FLAGS.get(op, op)]} {b}"
    if op in ("max", "min"):
        a, b = (b, a) if is_number(b) else (a, b)
        beats = _compared("gt" if op == "max" else "lt", dtype, a, b)
        may_be_nan = dtype.kind == "f" and not is_number(a)
        return f"{beats}{f' || {a} != {a}' * may_be_nan} ? {a} : {b}"
    if dtype.kind != "f":
        return _on_integers(op, dtype, a, b)
    if op in ("add", "sub", "mul", "div"):
        return f"{a} {SIGNS[op]} {b}"
    if op == "neg":
        return f"-{a}"
    return f"{_FUNCTIONS.get(op, op)}{'' if dtype == REAL else 'f'}({', '.join(operands)})"


def is_number(text: str) -> bool:
    """Whether it is a literal, and not NaN."""
    return text.lstrip("(-")[0] in "0123456789H"


def _compared(op: str, dtype: np.dtype, a: str, b: str) -> str:
    """Compilers warn of a comparison that can have only one result."""
    if dtype.kind != "f":
        if a == b:
            return str(int(op in ("eq", "le", "ge")))
        ends = (0, 1) if dtype == FLAG else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        least, most = (literal(end, dtype) for end in ends)
        for test, limit in (op, b), (_MIRRORED.get(op), a):
            if (test, limit) in (("lt", least), ("gt", most), ("ge", least), ("le", most)):
                return str(int(test in ("ge", "le")))
    return f"{a} {SIGNS[op]} {b}"


def _on_integers(op: str, dtype: np.dtype, a: str, b: str) -> str:
    """Only unsigned numbers may overflow."""
    kind, bits = type_of(dtype), 8 * dtype.itemsize
    wide = f"u{max(bits, 32)}"
    opposite = f"({kind})(0 - ({wide}){a})"
    match op:
        case "add" | "sub" | "mul" | "shl":
            return f"({kind})(({wide}){a} {SIGNS[op]} ({wide}){b})"
        case "ashr" | "lshr":
            return f"({kind})(({'i' if op == 'ashr' else 'u'}{bits}){a} >> {b})"
        case "neg":
            return opposite
        case "abs":
            return f"{a} < 0 ? {opposite} : {a}" if dtype.kind == "i" else a
        case "not":
            return f"({kind})~{a}"
        case "div" | "rem":
            special = {literal(0, dtype): f"({kind})-1" if op == "div" else a}
            if dtype.kind == "i":
                special[literal(-1, dtype)] = opposite if op == "div" else "0"
            usual = f"({kind})({a} {SIGNS[op]} {b})"
            if is_number(b):
                return special.get(b, usual)
            return "".join(f"{b} == {at} ? {value} : " for at, value in special.items()) + usual
        case "floor" | "ceil":
            return a
    return f"{a} {SIGNS[op]} {b}"


def _converted(a: str, old: np.dtype, new: np.dtype) -> str:
    if new == FLAG:
        return f"{a} != 0"
    kind = type_of(new)
    if old.kind != "f" or new.kind == "f":
        return f"({kind}){a}"
    ends = zip(("<=", ">="), (np.iinfo(new).min, np.iinfo(new).max), strict=True)
    beyond = (f"{a} {test} {float(end)!r} ? ({kind}){literal(end, new)} : " for test, end in ends)
    return f"{a} != {a} ? 0 : {''.join(beyond)}({kind}){a}"
