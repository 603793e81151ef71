"""From the source of procedures to LLVM's text."""

import ast
import inspect
import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np

from nlpfilter.native.procedures.emitter import Emitter, Value, constant, type_of
from nlpfilter.native.procedures.kinds import (
    Blas,
    Floats,
    Int32s,
    Ints,
    hints,
    is_record,
    owner_of,
    table_of,
)

_ELEMENTS: dict[Any, Any] = {Floats: float, Ints: int, Int32s: "i32", bytes: "i8"}
_INTRINSICS: dict[Any, str] = {abs: "llvm.fabs.f64", math.sqrt: "llvm.sqrt.f64"}


class Module:
    def __init__(self) -> None:
        self.subroutines: dict[str, None] = {}
        """Of BLAS. The loader must store each one's address in the global `blas_NAME`."""
        self.failures = ["IndexError('an index in a kernel is out of range')"]
        self.declarations: dict[str, None] = {}
        self._names: dict[Any, str] = {}
        self._parts: list[str] = []

    def entry(self, procedure: Callable[..., Any]) -> str:
        """Add a door that takes the address of the arguments, and return its name."""
        *kinds, result = map(type_of, hints(procedure).values())
        name, whole = self.function(procedure), "{" + ", ".join(kinds) + "}"
        parts = [f"%a{i} = extractvalue {whole} %all, {i}" for i in range(len(kinds))]
        arguments = ", ".join(f"{kind} %a{i}" for i, kind in enumerate(kinds))
        call = f"call {result} @{name}({arguments})"
        self._parts += [
            f"define i64 @enter_{name}(ptr %words) {{",
            f"%all = load {whole}, ptr %words, align 1",
            *parts,
            f"{call}\nret i64 0" if result == "void" else f"%result = {call}\nret i64 %result",
            "}",
        ]
        return f"enter_{name}"

    def function(self, procedure: Callable[..., Any]) -> str:
        if procedure not in self._names:
            name = self._names[procedure] = f"{procedure.__name__}_{len(self._names)}"
            text = (_Method if owner_of(procedure) else _Function)(self, procedure).text(name)
            self._parts.append(text)
        return self._names[procedure]

    def text(self) -> str:
        pointers = [f"@blas_{name} = global ptr null" for name in self.subroutines]
        return "\n".join([*pointers, *self.declarations, *self._parts])


class _Function(Emitter):
    def __init__(self, module: Module, procedure: Callable[..., Any]) -> None:
        super().__init__()
        self._module, self._procedure = module, procedure
        self._locals: dict[str, Value] = {}
        self._loops: list[dict[type, str]] = []
        self._arguments = dict(hints(procedure))
        self._result = self._arguments.pop("return")

    def text(self, name: str) -> str:
        arguments = {key: Value(kind, f"%in.{key}") for key, kind in self._arguments.items()}
        for key, value in arguments.items():
            self._assign(ast.Name(key), value)
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(self._procedure))).body[0]
        self._block(definition.body)
        result = type_of(self._result)
        head = f"define internal {result} @{name}({', '.join(map(str, arguments.values()))}) {{"
        return "\n".join([head, *self._head, *self._lines, self._ending(result), "}"])

    def _ending(self, result: str) -> str:
        return "ret void" if result == "void" else "unreachable"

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
            case ast.Match(subject, cases):
                self._switch(self._value(subject, int), cases)
            case ast.While(test, body, []):
                self._loop(lambda: self._truth(test), lambda: self._block(body), lambda: None)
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
            limits = [constant(0), *limits]
        start, stop, step = limits if len(limits) == 3 else (*limits, constant(1))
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
        self._lines.append(f"br {self._truth(test)}, label %{yes}, label %{no}\n{yes}:")
        then()
        self._jump(end, no)
        other()
        self._jump(end, end)

    def _switch(self, subject: Value, cases: list[ast.match_case]) -> None:
        labels = [self._name() for _ in range(len(cases) + 1)]
        default, jumps = labels[-1], []
        for case, label in zip(cases, labels, strict=False):
            for pattern in getattr(case.pattern, "patterns", [case.pattern]):
                match pattern, case.guard:
                    case ast.MatchValue(number), None:
                        jumps.append(f"{self._value(number, int)}, label %{label}")
                    case ast.MatchAs(None, None), None:
                        default = label
                    case _:
                        raise ValueError(pattern)
        self._lines.append(f"switch {subject}, label %{default} [{' '.join(jumps)}]\n{labels[0]}:")
        for case, following in zip(cases, labels[1:], strict=True):
            self._block(case.body)
            self._jump(labels[-1], following)

    def _value(self, node: ast.expr, kind: Any = None) -> Value:
        value = self._evaluate(node)
        return self._widened(value, kind) if kind else value

    def _truth(self, node: ast.expr) -> Value:
        value = self._value(node)
        return value if value.kind is bool else self._compare(value, ast.NotEq(), constant(0))

    def _evaluate(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(str(letter)):
                return constant(ord(letter))
            case ast.Constant(int(number) | float(number)):
                return constant(number)
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                return constant(-number)
            case ast.Name(name) | ast.Attribute(ast.Name(name)) if name not in self._locals:
                return constant(self._global(node))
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
            case ast.Compare(left, [ast.In()], [ast.Tuple(members)]):
                sought, found = self._value(left), constant(False)
                for member in members:
                    equal = self._compare(sought, ast.Eq(), self._value(member))
                    found = self._emit(bool, f"or {found}, {equal.name}")
                return found
            case ast.Compare(left, [comparison], [right]):
                return self._compare(self._value(left), comparison, self._value(right))
            case ast.Compare(left, [lower, upper], [middle, right]):
                kept = ast.Name(f".{self._name()}")
                self._assign(kept, self._value(middle))
                tests = ast.Compare(left, [lower], [kept]), ast.Compare(kept, [upper], [right])
                return self._value(ast.BoolOp(ast.And(), [*tests]))
            case ast.UnaryOp(ast.USub(), operand):
                return self._operate(constant(-1), ast.Mult(), self._value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._emit(bool, f"xor {self._truth(operand)}, true")
            case ast.BoolOp(connective, [first, *others]):
                rest = ast.BoolOp(connective, others) if others[1:] else others[0]
                if isinstance(connective, ast.And):
                    return self._choose(first, rest, ast.Constant(False), self._truth)
                return self._choose(first, ast.Constant(True), rest, self._truth)
            case ast.IfExp(test, then, other):
                return self._choose(test, then, other, self._value)
            case ast.Call(function, arguments, []):
                return self._call(self._global(function), arguments)
        raise ValueError(node)

    def _global(self, node: ast.expr) -> Any:
        match node:
            case ast.Attribute(owner, name):
                return getattr(self._global(owner), name)
            case ast.Name(name):
                known = self._procedure.__globals__
                return known[name] if name in known else known["__builtins__"][name]
        raise ValueError(node)

    def _call(self, callee: Any, arguments: list[ast.expr]) -> Value:
        if callee in (int, float):
            return self._value(arguments[0], callee)
        if callee in _INTRINSICS or isinstance(callee, np.ufunc):
            in_c = callee.__name__.replace("arc", "a").replace("power", "pow")
            name, types = _INTRINSICS.get(callee, in_c), ", ".join(["double"] * len(arguments))
            self._module.declarations[f"declare double @{name}({types}) nounwind readnone"] = None
            listed = ", ".join(str(self._value(each, float)) for each in arguments)
            return self._emit(float, f"call double @{name}({listed})")
        if callee in (min, max):
            one, other = self._alike(self._value(arguments[0]), self._value(arguments[1]))
            better = self._compare(other, ast.Lt() if callee is min else ast.Gt(), one)
            return self._emit(one.kind, f"select {better}, {other}, {one}")
        if isinstance(callee, Blas):
            self._module.subroutines[callee.name] = None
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
        return self._emit(result, f"call {type_of(result)} @{name}({listed})")

    def _choose(self, test: ast.expr, then: ast.expr, other: ast.expr, read: Any) -> Value:
        result = ast.Name(f".{self._name()}")
        take = lambda node: lambda: self._assign(result, read(node))
        self._branch(test, take(then), take(other))
        return self._value(result)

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
        element = type_of(_ELEMENTS[base.kind])
        return self._emit(base.kind, f"getelementptr inbounds {element}, {base}, {steps}")

    def _reference(self, value: Value) -> str:
        if value.kind in _ELEMENTS:
            return value.name
        slot = self._slot(value.kind)
        self._store(slot, value)
        return slot.name


class _Method(_Function):
    """It reaches the fields of `self` through their table, and arrays only by checked indices.

    A failure writes its number into the table, and every caller returns at once.
    """

    may_reorder = False

    def __init__(self, module: Module, procedure: Callable[..., Any]) -> None:
        super().__init__(module, procedure)
        self._owner = owner_of(procedure)
        self._fields = table_of(self._owner)
        self._arrays: set[str] = set()

    def text(self, name: str) -> str:
        return super().text(name).replace("(ptr %in.self", "(ptr noalias %in.self", 1)

    def _ending(self, result: str) -> str:
        failed = "ret void" if result == "void" else f"ret {result} zeroinitializer"
        return f"{failed}\noutside: store i64 1, ptr %in.self\nbr label %failed\nfailed: {failed}"

    def _statement(self, node: ast.stmt) -> None:
        if not (isinstance(node, ast.Raise) and node.exc):
            return super()._statement(node)
        self._module.failures.append(ast.unparse(node.exc))
        self._leave(f"store i64 {len(self._module.failures)}, ptr %in.self\nbr label %failed")

    def _evaluate(self, node: ast.expr) -> Value:
        match node:
            case ast.Attribute(ast.Name("self")):
                return self._load(self._place(node))
            case ast.Call(ast.Name("len"), [ast.Attribute(ast.Name("self"), name)]):
                return self._array(name)[1]
            case ast.Call(ast.Attribute(ast.Name("self") as itself, name), arguments, []):
                result = self._call(getattr(self._owner, name), [itself, *arguments])
                self._require(f"icmp eq {self._load(Value(int, '%in.self'))}, 0", "failed")
                return result
        return super()._evaluate(node)

    def _place(self, node: ast.expr) -> Value:
        match node:
            case ast.Attribute(ast.Name("self"), name) if self._fields[name][0] is int:
                word = self._fields[name][1]
                return self._emit(int, f"getelementptr i64, ptr %in.self, i64 {word}")
            case ast.Subscript(ast.Attribute(ast.Name("self"), name), position):
                (array, length), index = self._array(name), self._value(position, int)
                self._require(f"icmp ult {index}, {length.name}", "outside")
                element = _ELEMENTS[array.kind]
                return self._emit(element, f"getelementptr {type_of(element)}, {array}, {index}")
        return super()._place(node)

    def _array(self, name: str) -> tuple[Value, Value]:
        """Its address and its length, which are read once, on entry."""
        kind, first = self._fields[name]
        parts = Value(kind, f"%{name}.data"), Value(int, f"%{name}.length")
        if name not in self._arrays:
            self._arrays.add(name)
            for word, part in enumerate(parts, first):
                self._head += [
                    f"{part.name}.at = getelementptr i64, ptr %in.self, i64 {word}",
                    f"{part.name} = load {type_of(part.kind)}, ptr {part.name}.at",
                ]
        return parts

    def _require(self, test: str, otherwise: str) -> None:
        holds, following = self._emit(bool, test), self._name()
        self._lines.append(f"br {holds}, label %{following}, label %{otherwise}\n{following}:")
