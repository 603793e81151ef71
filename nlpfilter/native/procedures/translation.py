"""From the source of procedures to LLVM's text. Each local is a slot, which LLVM promotes."""

import ast
import inspect
import itertools
import math
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from nlpfilter.native.procedures.kinds import Blas, Floats, Ints, hints, is_record

_TYPES: dict[Any, str] = {int: "i64", float: "double", bool: "i1", Floats: "ptr", Ints: "ptr"}
_ELEMENTS: dict[Any, type] = {Floats: float, Ints: int}
_OPERATIONS: dict[Any, dict[type, str]] = {
    int: {ast.Add: "add nsw", ast.Sub: "sub nsw", ast.Mult: "mul nsw"}
    | {ast.FloorDiv: "sdiv", ast.Mod: "srem"},
    float: {ast.Add: "fadd reassoc contract", ast.Sub: "fsub contract", ast.Mult: "fmul contract"}
    | {ast.Div: "fdiv"},
}
_ORDERS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge"}
_COMPARISONS: dict[Any, dict[type, str]] = {
    int: {ast.Eq: "icmp eq", ast.NotEq: "icmp ne"} | {k: f"icmp s{v}" for k, v in _ORDERS.items()},
    float: {ast.Eq: "fcmp oeq", ast.NotEq: "fcmp une"}
    | {k: f"fcmp o{v}" for k, v in _ORDERS.items()},
}
_INTRINSICS: dict[Any, str] = {abs: "fabs", math.sqrt: "sqrt"}


class Value(NamedTuple):
    kind: Any
    name: str

    def __str__(self) -> str:
        return f"{_type(self.kind)} {self.name}"


@cache
def _type(kind: Any) -> str:
    if is_record(kind):
        return "{" + ", ".join(map(_type, hints(kind).values())) + "}"
    return "void" if kind is type(None) else _TYPES[kind]


def _constant(value: float) -> Value:
    if isinstance(value, float):
        return Value(float, "0x" + struct.pack(">d", value).hex())
    return Value(type(value), str(value).lower())


class Module:
    def __init__(self) -> None:
        self.addresses: dict[str, int] = {}
        """What the loader must store in each global."""
        self._names: dict[Any, str] = {}
        self._parts = [f"declare double @llvm.{name}.f64(double)" for name in _INTRINSICS.values()]

    def entry(self, procedure: Callable[..., int]) -> str:
        """Add a door that takes the address of the arguments, and return its name."""
        *kinds, _ = map(_type, hints(procedure).values())
        name, whole = self.function(procedure), "{" + ", ".join(kinds) + "}"
        parts = [f"%a{i} = extractvalue {whole} %all, {i}" for i in range(len(kinds))]
        arguments = ", ".join(f"{kind} %a{i}" for i, kind in enumerate(kinds))
        self._parts += [
            f"define i64 @enter_{name}(ptr %words) {{",
            f"%all = load {whole}, ptr %words, align 1",
            *parts,
            f"%result = call i64 @{name}({arguments})\nret i64 %result\n}}",
        ]
        return f"enter_{name}"

    def function(self, procedure: Callable[..., Any]) -> str:
        if procedure not in self._names:
            name = self._names[procedure] = f"{procedure.__name__}_{len(self._names)}"
            text = _Function(self, procedure).text(name)
            self._parts.append(text)
        return self._names[procedure]

    def text(self) -> str:
        pointers = [f"@{name} = global ptr null" for name in self.addresses]
        return "\n".join(pointers + self._parts)


class _Function:
    def __init__(self, module: Module, procedure: Callable[..., Any]) -> None:
        self._module, self._procedure = module, procedure
        self._numbers = itertools.count()
        self._slots: list[str] = []
        self._lines: list[str] = []
        self._locals: dict[str, Value] = {}
        self._loops: list[dict[type, str]] = []
        self._arguments = dict(hints(procedure))
        self._result = self._arguments.pop("return")

    def text(self, name: str) -> str:
        arguments = {key: Value(kind, f"%in.{key}") for key, kind in self._arguments.items()}
        for key, value in arguments.items():
            self._assign(ast.Name(key), value)
        definition: Any = ast.parse(inspect.getsource(self._procedure)).body[0]
        self._block(definition.body)
        result = _type(self._result)
        head = f"define internal {result} @{name}({', '.join(map(str, arguments.values()))}) {{"
        end = "ret void" if result == "void" else "unreachable"
        return "\n".join([head, *self._slots, *self._lines, end, "}"])

    def _block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except (KeyError, ValueError) as error:
                line = ast.unparse(statement).splitlines()[0]
                raise TypeError(
                    f"{self._procedure.__name__} is no procedure at `{line}`"
                ) from error

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant()):
                pass
            case ast.Expr(call):
                self._value(call)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(sources)):
                for target, value in zip(targets, [*map(self._value, sources)], strict=True):
                    self._assign(target, value)
            case ast.Assign([target], source):
                self._assign(target, self._value(source))
            case ast.AugAssign(target, operator, source):
                self._assign(target, self._value(ast.BinOp(target, operator, source)))
            case ast.If(test, body, other):
                self._branch(test, lambda: self._block(body), lambda: self._block(other))
            case ast.While(test, body, []):
                self._loop(lambda: self._value(test), lambda: self._block(body), lambda: None)
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                self._count(target, [self._value(limit, int) for limit in limits], body)
            case ast.Break() | ast.Continue():
                self._leave(f"br label %{self._loops[-1][type(node)]}")
            case ast.Return(result):
                self._leave(f"ret {self._value(result, self._result) if result else 'void'}")
            case _:
                raise ValueError(node)

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name) and target.id not in self._locals:
            self._locals[target.id] = self._slot(value.kind)
        self._store(self._place(target), value)

    def _count(self, target: ast.expr, limits: list[Value], body: list[ast.stmt]) -> None:
        if len(limits) == 1:
            limits = [_constant(0), *limits]
        start, stop, step = limits if len(limits) == 3 else (*limits, _constant(1))
        order, counter = ast.Lt() if int(step.name) > 0 else ast.Gt(), self._slot(int)
        self._store(counter, start)

        def turn() -> None:
            self._assign(target, self._load(counter))
            self._block(body)

        advance = lambda: self._store(counter, self._operate(self._load(counter), ast.Add(), step))
        self._loop(lambda: self._compare(self._load(counter), order, stop), turn, advance)

    def _loop(
        self, test: Callable[[], Value], turn: Callable[[], None], advance: Callable[[], None]
    ) -> None:
        head, body, latch, end = (self._name() for _ in range(4))
        self._jump(head, head)
        self._lines.append(f"br {test()}, label %{body}, label %{end}\n{body}:")
        self._loops.append({ast.Break: end, ast.Continue: latch})
        turn()
        self._loops.pop()
        self._jump(latch, latch)
        advance()
        self._jump(head, end)

    def _branch(self, test: ast.expr, then: Callable[[], Any], other: Callable[[], Any]) -> None:
        yes, no, end = (self._name() for _ in range(3))
        self._lines.append(f"br {self._value(test, bool)}, label %{yes}, label %{no}\n{yes}:")
        then()
        self._jump(end, no)
        other()
        self._jump(end, end)

    def _value(self, node: ast.expr, kind: Any = None) -> Value:
        value = self._evaluate(node)
        if kind is float and value.kind is int:
            return self._emit(float, f"sitofp {value} to double")
        if kind and value.kind != kind:
            raise ValueError(f"{ast.unparse(node)} is no {kind}")
        return value

    def _evaluate(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(str(letter)):
                return _constant(ord(letter))
            case ast.Constant(int(number) | float(number)):
                return _constant(number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                return _constant(-number)
            case ast.Name(name) if name not in self._locals:
                return _constant(self._procedure.__globals__[name])
            case ast.Subscript(array, ast.Slice(ast.expr() as start, None, None)):
                return self._offset(array, start)
            case ast.Name() | ast.Subscript():
                return self._load(self._place(node))
            case ast.Attribute(owner, name):
                record = self._value(owner)
                kinds = hints(record.kind)
                return self._emit(kinds[name], f"extractvalue {record}, {[*kinds].index(name)}")
            case ast.BinOp(left, operator, right):
                return self._operate(self._value(left), operator, self._value(right))
            case ast.Compare(left, [comparison], [right]):
                return self._compare(self._value(left), comparison, self._value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self._operate(_constant(-1), ast.Mult(), self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(bool, f"xor {self._value(operand, bool)}, true")
            case ast.BoolOp(connective, [first, *others]):
                rest = ast.BoolOp(connective, others) if others[1:] else others[0]
                if isinstance(connective, ast.And):
                    return self._choose(first, rest, ast.Constant(False))
                return self._choose(first, ast.Constant(True), rest)
            case ast.IfExp(test, then, other):
                return self._choose(test, then, other)
            case ast.Call(ast.Name(name), arguments, []):
                known = self._procedure.__globals__
                return self._call(known.get(name) or known["__builtins__"][name], arguments)
        raise ValueError(node)

    def _call(self, callee: Any, arguments: list[ast.expr]) -> Value:
        if callee in _INTRINSICS:
            operand = self._value(arguments[0], float)
            return self._emit(float, f"call double @llvm.{_INTRINSICS[callee]}.f64({operand})")
        if callee in (min, max):
            one, other = self._alike(*map(self._value, arguments))
            better = self._compare(other, ast.Lt() if callee is min else ast.Gt(), one)
            return self._emit(one.kind, f"select {better}, {other}, {one}")
        if isinstance(callee, Blas):
            self._module.addresses[f"blas_{callee.name}"] = callee.address
            listed = ", ".join(f"ptr {self._reference(self._value(each))}" for each in arguments)
            address = self._load(Value(Floats, f"@blas_{callee.name}"))
            return self._emit(type(None), f"call void {address.name}({listed})")
        kinds = dict(hints(callee))
        result = kinds.pop("return", callee)
        values = [self._value(*pair) for pair in zip(arguments, kinds.values(), strict=True)]
        if is_record(callee):
            record = Value(callee, "poison")
            for place, value in enumerate(values):
                record = self._emit(callee, f"insertvalue {record}, {value}, {place}")
            return record
        name, listed = self._module.function(callee), ", ".join(map(str, values))
        return self._emit(result, f"call {_type(result)} @{name}({listed})")

    def _choose(self, test: ast.expr, then: ast.expr, other: ast.expr) -> Value:
        result = ast.Name(f".{self._name()}")
        take = lambda node: lambda: self._assign(result, self._value(node))
        self._branch(test, take(then), take(other))
        return self._value(result)

    def _operate(self, left: Value, operator: ast.operator, right: Value) -> Value:
        left, right = self._alike(left, right)
        operation = _OPERATIONS[left.kind][type(operator)]
        return self._emit(left.kind, f"{operation} {left}, {right.name}")

    def _compare(self, left: Value, comparison: ast.cmpop, right: Value) -> Value:
        left, right = self._alike(left, right)
        return self._emit(bool, f"{_COMPARISONS[left.kind][type(comparison)]} {left}, {right.name}")

    def _alike(self, *values: Value) -> list[Value]:
        mixed = any(value.kind is float for value in values)
        widened = lambda value: self._emit(float, f"sitofp {value} to double")
        return [widened(value) if mixed and value.kind is int else value for value in values]

    def _place(self, node: ast.expr) -> Value:
        """The address of a local or of an entry, with the kind of what is there."""
        match node:
            case ast.Name(name):
                return self._locals[name]
            case ast.Subscript(array, index):
                tail = self._offset(array, index)
                return Value(_ELEMENTS[tail.kind], tail.name)
        raise ValueError(node)

    def _offset(self, array: ast.expr, index: ast.expr) -> Value:
        base, steps = self._value(array), self._value(index, int)
        element = _type(_ELEMENTS[base.kind])
        return self._emit(base.kind, f"getelementptr inbounds {element}, {base}, {steps}")

    def _reference(self, value: Value) -> str:
        if value.kind in _ELEMENTS:
            return value.name
        slot = self._slot(value.kind)
        self._store(slot, value)
        return slot.name

    def _slot(self, kind: Any) -> Value:
        slot = Value(kind, f"%{self._name()}")
        self._slots.append(f"{slot.name} = alloca {_type(kind)}")
        return slot

    def _load(self, place: Value) -> Value:
        return self._emit(place.kind, f"load {_type(place.kind)}, ptr {place.name}")

    def _store(self, place: Value, value: Value) -> None:
        if place.kind != value.kind:
            raise ValueError(f"a {value.kind} cannot replace a {place.kind}")
        self._lines.append(f"store {value}, ptr {place.name}")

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
