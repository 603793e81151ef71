"""The instructions of one function, in LLVM's text. Each local is a slot, which LLVM promotes."""

import ast
import itertools
import struct
from functools import cache
from typing import Any, NamedTuple

from nlpfilter.native.procedures.kinds import hints, is_record

_SCALARS = {bool: "i1", int: "i64", float: "double"}
"""Each widens to those after it."""
_NARROW = {"i8": "zext", "i32": "sext"}
_OPERATIONS: dict[Any, dict[type, str]] = {
    int: {ast.Add: "add nsw", ast.Sub: "sub nsw", ast.Mult: "mul nsw"}
    | {ast.FloorDiv: "sdiv", ast.Mod: "srem", ast.BitAnd: "and", ast.LShift: "shl"},
    float: {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"},
}
_LIBERTIES = {"fadd": " reassoc contract", "fsub": " contract", "fmul": " contract"}
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_COMPARISONS: dict[Any, dict[type, str]] = {
    int: {ast.Eq: "icmp eq", ast.NotEq: "icmp ne"} | {k: f"icmp s{v}" for k, v in _ORDERS.items()},
    float: {ast.Eq: "fcmp oeq", ast.NotEq: "fcmp une"}
    | {k: f"fcmp o{v}" for k, v in _ORDERS.items()},
}


class Value(NamedTuple):
    kind: Any
    """For an address, that of what is there."""
    name: str

    def __str__(self) -> str:
        return f"{type_of(self.kind)} {self.name}"


@cache
def type_of(kind: Any) -> str:
    if is_record(kind):
        return "{" + ", ".join(map(type_of, hints(kind).values())) + "}"
    if kind in _NARROW:
        return kind
    return "void" if kind is type(None) else _SCALARS.get(kind, "ptr")


def constant(value: Any) -> Value:
    if isinstance(value, float):
        return Value(float, "0x" + struct.pack(">d", value).hex())
    if isinstance(value, bool):
        return Value(bool, str(value).lower())
    if isinstance(value, int):
        return Value(int, str(int(value)))
    raise ValueError(value)


class Emitter:
    """What cannot be done raises `ValueError` or `KeyError`."""

    may_reorder = True
    """Whether sums of floats may be reordered, and fused with products."""

    def __init__(self) -> None:
        self._numbers = itertools.count()
        self._head: list[str] = []
        self._lines: list[str] = []

    def _operate(self, left: Value, operator: ast.operator, right: Value) -> Value:
        left, right = self._alike(left, right, float if isinstance(operator, ast.Div) else int)
        operation = _OPERATIONS[left.kind][type(operator)]
        liberties = _LIBERTIES.get(operation, "") if self.may_reorder else ""
        return self._emit(left.kind, f"{operation}{liberties} {left}, {right.name}")

    def _compare(self, left: Value, comparison: ast.cmpop, right: Value) -> Value:
        left, right = self._alike(left, right)
        return self._emit(bool, f"{_COMPARISONS[left.kind][type(comparison)]} {left}, {right.name}")

    def _alike(self, one: Value, other: Value, least: type = int) -> tuple[Value, Value]:
        kind = float if float in (one.kind, other.kind) else least
        return self._widened(one, kind), self._widened(other, kind)

    def _widened(self, value: Value, kind: Any) -> Value:
        if value.kind == kind:
            return value
        if (value.kind, kind) == (bool, int):
            return self._emit(int, f"zext {value} to i64")
        if kind is float:
            return self._emit(float, f"sitofp {self._widened(value, int)} to double")
        raise ValueError(f"a {value.kind} is no {kind}")

    def _slot(self, kind: Any) -> Value:
        slot = Value(kind, f"%{self._name()}")
        self._head.append(f"{slot.name} = alloca {type_of(kind)}")
        return slot

    def _load(self, place: Value) -> Value:
        value = self._emit(place.kind, f"load {type_of(place.kind)}, ptr {place.name}")
        if place.kind in _NARROW:
            return self._emit(int, f"{_NARROW[place.kind]} {value} to i64")
        return value

    def _store(self, place: Value, value: Value) -> None:
        if place.kind in _NARROW:
            value = self._emit(place.kind, f"trunc {self._widened(value, int)} to {place.kind}")
        self._lines.append(f"store {self._widened(value, place.kind)}, ptr {place.name}")

    def _emit(self, kind: Any, instruction: str) -> Value:
        value = Value(kind, f"%{self._name()}")
        self._lines.append(instruction if kind is type(None) else f"{value.name} = {instruction}")
        return value

    def _jump(self, target: str, following: str) -> None:
        self._lines.append(f"br label %{target}\n{following}:")

    def _leave(self, instruction: str) -> None:
        self._lines.append(f"{instruction}\n{self._name()}:")

    def _name(self) -> str:
        return f"v{next(self._numbers)}"
