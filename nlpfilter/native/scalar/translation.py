"""A kernel's methods as LLVM's text.

Statements: assignment, `if`, `match` on whole numbers, `while`, `for` over a `range`, `break`,
`continue`, `return` and `raise`, whose expression may use no local name. Expressions: arithmetic,
comparisons, `and`, `or`, `not`, `a if c else b`, the module's constants, the kernel's fields and
methods, `len`, `int`, `float`, `abs`, and NumPy's functions that C has too. A local name keeps the
type of its first value. Methods whose names begin with `_` are inlined.
"""

import ast
import inspect
import struct
import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_INT, _REAL, _FLAG = "i64", "double", "i1"
_TYPES = {"int": _INT, "float": _REAL, "bool": _FLAG, "None": _INT}
_ELEMENTS = {np.int32: "i32", np.int64: _INT, np.float64: _REAL}
_ARITHMETIC = {
    ast.Add: ("add", "fadd"),
    ast.Sub: ("sub", "fsub"),
    ast.Mult: ("mul", "fmul"),
    ast.Div: (None, "fdiv"),
    ast.BitAnd: ("and", None),
    ast.LShift: ("shl", None),
}
_COMPARISONS = {
    ast.Eq: ("eq", "oeq"),
    ast.NotEq: ("ne", "une"),
    ast.Lt: ("slt", "olt"),
    ast.LtE: ("sle", "ole"),
    ast.Gt: ("sgt", "ogt"),
    ast.GtE: ("sge", "oge"),
}

Signature = tuple[list[str], str]


class _Value(NamedTuple):
    type: str
    name: str

    def __str__(self) -> str:
        return f"{self.type} {self.name}"


def translate(kind: type, fields: Mapping[str, Any]) -> tuple[str, dict[str, Signature], list[str]]:
    """The text, each method's types, and the source of each exception that it may ask for."""
    module = sys.modules[kind.__module__]
    tree = ast.parse(inspect.getsource(module))
    classes = (node for node in tree.body if isinstance(node, ast.ClassDef))
    (body,) = (node.body for node in classes if node.name == kind.__name__)
    methods = [node for node in body if isinstance(node, ast.FunctionDef)]
    type_of = lambda annotation: _TYPES[ast.unparse(annotation)]
    signatures = {
        each.name: ([type_of(arg.annotation) for arg in each.args.args[1:]], type_of(each.returns))
        for each in methods
    }
    failures = [f"IndexError('an index in {kind.__name__} is out of range')"]
    shared = _Shared(vars(module), fields, signatures, failures, {})
    functions = [_Function(shared, each).text() for each in methods]
    return "\n".join([*shared.declarations, *functions]), signatures, failures


class _Shared(NamedTuple):
    constants: dict[str, Any]
    fields: Mapping[str, Any]
    signatures: dict[str, Signature]
    failures: list[str]
    declarations: dict[str, None]


class _Function:
    """The translation of one method."""

    def __init__(self, shared: _Shared, method: ast.FunctionDef) -> None:
        self._shared, self._method = shared, method
        self._result = shared.signatures[method.name][1]
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._locals: dict[str, _Value] = {}
        self._arrays: dict[str, str] = {}
        self._loops: list[tuple[str, str]] = []
        self._count = 0

    def text(self) -> str:
        names = [argument.arg for argument in self._method.args.args[1:]]
        types = self._shared.signatures[self._method.name][0]
        given = [_Value(kind, f"%given.{name}") for kind, name in zip(types, names, strict=True)]
        for name, value in zip(names, given, strict=True):
            self._store(ast.Name(name), value)
        self._statements(self._method.body)
        self._lines += [
            "br label %leave",
            "outside: store i64 1, ptr %self",
            "br label %leave",
            f"leave: ret {self._result} zeroinitializer",
        ]
        head = f"define {self._result} @kernel_{self._method.name}"
        arguments = ", ".join(["ptr noalias %self", *map(str, given)])
        inline = "alwaysinline" if self._method.name.startswith("_") else ""
        return "\n".join([f"{head}({arguments}) {inline} {{", *self._entry, *self._lines, "}"])

    def _statements(self, nodes: list[ast.stmt]) -> None:
        for node in nodes:
            self._statement(node)

    def _statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(ast.Constant()) | ast.Pass():
                pass
            case ast.Expr(call):
                self._value(call)
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, list(map(self._value, values)), strict=True):
                    self._store(target, value)
            case ast.Assign([target], given):
                self._store(target, self._value(given))
            case ast.AugAssign(target, operator, given):
                self._store(target, self._value(ast.BinOp(target, operator, given)))
            case ast.If(test, body, otherwise):
                self._branch(test, *(partial(self._statements, b) for b in (body, otherwise)))
            case ast.Match(subject, cases):
                self._switch(self._as(_INT, self._value(subject)), cases)
            case ast.While(test, body, []):
                self._loop(lambda: self._flag(test), partial(self._statements, body))
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                self._count_through(target, limits, body)
            case ast.Break() | ast.Continue():
                self._end(f"br label %{self._loops[-1][isinstance(node, ast.Break)]}")
            case ast.Return(None):
                self._end("br label %leave")
            case ast.Return(ast.expr() as given):
                self._end(f"ret {self._as(self._result, self._value(given))}")
            case ast.Raise(ast.expr() as exception):
                self._shared.failures.append(ast.unparse(exception))
                self._lines.append(f"store i64 {len(self._shared.failures)}, ptr %self")
                self._end("br label %leave")
            case _:
                raise _unsupported(node)

    def _branch(self, test: ast.expr, *arms: Callable[[], None]) -> None:
        yes, no, after = self._label(), self._label(), self._label()
        self._end(f"br {self._flag(test)}, label %{yes}, label %{no}", yes)
        for arm, following in zip(arms, (no, after), strict=True):
            arm()
            self._end(f"br label %{after}", following)

    def _switch(self, subject: _Value, cases: list[ast.match_case]) -> None:
        labels = [self._label() for _ in range(len(cases) + 1)]
        default, jumps = labels[-1], []
        for case, label in zip(cases, labels, strict=False):
            for pattern in getattr(case.pattern, "patterns", [case.pattern]):
                if isinstance(pattern, ast.MatchValue):
                    jumps.append(f"{self._value(pattern.value)}, label %{label}")
                else:
                    default = label
        self._end(f"switch {subject}, label %{default} [{' '.join(jumps)}]", labels[0])
        for case, following in zip(cases, labels[1:], strict=True):
            self._statements(case.body)
            self._end(f"br label %{labels[-1]}", following)

    def _loop(self, test: Callable[[], _Value], body: Callable[[], None]) -> None:
        top, inside, after = self._label(), self._label(), self._label()
        self._end(f"br label %{top}", top)
        self._end(f"br {test()}, label %{inside}, label %{after}", inside)
        self._loops.append((top, after))
        body()
        self._loops.pop()
        self._end(f"br label %{top}", after)

    def _count_through(self, target: ast.expr, limits: list[ast.expr], body: Any) -> None:
        start, stop = limits[:2] if len(limits) > 1 else (ast.Constant(0), limits[0])
        step = ast.literal_eval(limits[2]) if len(limits) == 3 else 1
        counter, end = ast.Name(self._label()), ast.Name(self._label())
        self._statement(ast.Assign([ast.Tuple([counter, end])], ast.Tuple([start, stop])))
        test = ast.Compare(counter, [ast.Lt() if step > 0 else ast.Gt()], [end])
        advance = ast.AugAssign(counter, ast.Add(), ast.Constant(step))
        self._statement(ast.While(test, [ast.Assign([target], counter), advance, *body], []))

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Name(name) if name in self._locals:
                return self._load(node)
            case ast.Attribute(ast.Name("self")) | ast.Subscript():
                return self._load(node)
            case ast.Constant(number):
                return _constant(number)
            case ast.Name() | ast.Attribute():
                return _constant(self._global(node))
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                whole, real = _ARITHMETIC[type(operator)]
                a, b = self._alike(self._value(left), self._value(right), real=not whole)
                return self._do(a.type, f"{real if a.type == _REAL else whole} {a}, {b.name}")
            case ast.UnaryOp(ast.USub(), operand):
                return self._value(ast.BinOp(ast.Constant(-1), ast.Mult(), operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self._do(_FLAG, f"xor {self._flag(operand)}, 1")
            case ast.Compare(left, [ast.In()], [ast.Tuple(members)]):
                tests: list[ast.expr] = [ast.Compare(left, [ast.Eq()], [m]) for m in members]
                return self._value(ast.BoolOp(ast.Or(), tests))
            case ast.Compare(left, [comparison], [right]):
                return self._compare(type(comparison), self._value(left), self._value(right))
            case ast.Compare(left, [first, second], [middle, right]):
                tests = [
                    ast.Compare(left, [first], [middle]),
                    ast.Compare(middle, [second], [right]),
                ]
                return self._value(ast.BoolOp(ast.And(), tests))
            case ast.BoolOp(connective, [first_test, *others]):
                rest = ast.BoolOp(connective, others) if len(others) > 1 else others[0]
                arms = [lambda: _constant(isinstance(connective, ast.Or)), lambda: self._flag(rest)]
                return self._choose(
                    first_test, arms[:: 1 if isinstance(connective, ast.Or) else -1]
                )
            case ast.IfExp(test, yes, no):
                return self._choose(test, [partial(self._value, arm) for arm in (yes, no)])
            case ast.Call(function, arguments, []):
                return self._call(function, arguments)
        raise _unsupported(node)

    def _choose(self, test: ast.expr, arms: list[Any]) -> _Value:
        chosen = ast.Name(self._label())
        self._branch(
            test, lambda: self._store(chosen, arms[0]()), lambda: self._store(chosen, arms[1]())
        )
        return self._load(chosen)

    def _call(self, function: ast.expr, arguments: list[ast.expr]) -> _Value:
        match function, arguments:
            case ast.Attribute(ast.Name("self"), name), _:
                types, result = self._shared.signatures[name]
                given = [self._as(t, self._value(a)) for t, a in zip(types, arguments, strict=True)]
                listed = ", ".join(["ptr %self", *map(str, given)])
                value = self._do(result, f"call {result} @kernel_{name}({listed})")
                failure = self._do(_INT, "load i64, ptr %self")
                self._require(self._do(_FLAG, f"icmp eq {failure}, 0"), "leave")
                return value
            case ast.Name("len"), [ast.Attribute(_, name)]:
                self._array(name)
                return _Value(_INT, f"%{name}.size")
            case ast.Name("float"), [argument]:
                return self._as(_REAL, self._value(argument))
            case ast.Name("int"), [argument]:
                return self._as(_INT, self._value(argument))
            case ast.Name("abs"), _:
                return self._call_c("llvm.fabs.f64", arguments)
            case ast.Attribute(ast.Name("np"), name), _:
                return self._call_c(name.replace("arc", "a").replace("power", "pow"), arguments)
        raise _unsupported(function)

    def _call_c(self, name: str, arguments: list[ast.expr]) -> _Value:
        given = [self._as(_REAL, self._value(argument)) for argument in arguments]
        types = ", ".join(value.type for value in given)
        self._shared.declarations[f"declare double @{name}({types}) nounwind readnone"] = None
        return self._do(_REAL, f"call double @{name}({', '.join(map(str, given))})")

    def _global(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(self._global(node.value), node.attr)
        if isinstance(node, ast.Name) and node.id in self._shared.constants:
            return self._shared.constants[node.id]
        raise _unsupported(node)

    def _place(self, node: ast.expr) -> _Value:
        """The type in memory, and the address."""
        match node:
            case ast.Name(name):
                return self._locals[name]
            case ast.Attribute(ast.Name("self"), name) if self._shared.fields[name] is int:
                address = f"getelementptr i64, ptr %self, i64 {self._word(name)}"
                return self._do(_INT, address)
            case ast.Subscript(ast.Attribute(ast.Name("self"), name), position):
                element, index = self._array(name), self._as(_INT, self._value(position))
                self._require(self._do(_FLAG, f"icmp ult {index}, %{name}.size"), "outside")
                return self._do(element, f"getelementptr {element}, ptr %{name}.data, {index}")
        raise _unsupported(node)

    def _array(self, name: str) -> str:
        """The type of its elements. Its address and size are read once, on entry."""
        if name not in self._arrays:
            kind = self._shared.fields[name]
            self._arrays[name] = "i8" if kind is bytes else _ELEMENTS[kind.__metadata__[0]]
            for word, (part, type_) in enumerate(
                (("data", "ptr"), ("size", _INT)), self._word(name)
            ):
                self._entry += [
                    f"%{name}.{part}.at = getelementptr i64, ptr %self, i64 {word}",
                    f"%{name}.{part} = load {type_}, ptr %{name}.{part}.at",
                ]
        return self._arrays[name]

    def _word(self, field: str) -> int:
        return 1 + 2 * list(self._shared.fields).index(field)

    def _load(self, node: ast.expr) -> _Value:
        place = self._place(node)
        value = self._do(place.type, f"load {place.type}, ptr {place.name}")
        widening = {"i8": "zext", "i32": "sext"}.get(place.type)
        return self._do(_INT, f"{widening} {value} to i64") if widening else value

    def _store(self, node: ast.expr, value: _Value) -> None:
        if isinstance(node, ast.Name) and node.id not in self._locals:
            self._locals[node.id] = _Value(value.type, f"%local.{node.id}")
            self._entry.append(f"%local.{node.id} = alloca {value.type}")
        place = self._place(node)
        self._lines.append(f"store {self._as(place.type, value)}, ptr {place.name}")

    def _as(self, wanted: str, value: _Value) -> _Value:
        if value.type == wanted:
            return value
        if wanted == _FLAG:
            return self._compare(ast.NotEq, value, _constant(0))
        if value.type == _REAL:
            raise TypeError(f"{self._method.name} uses a float where it needs an int")
        if wanted == _REAL:
            return self._do(_REAL, f"sitofp {self._as(_INT, value)} to double")
        return self._do(wanted, f"{'zext' if value.type == _FLAG else 'trunc'} {value} to {wanted}")

    def _alike(self, a: _Value, b: _Value, real: bool = False) -> tuple[_Value, _Value]:
        common = _REAL if real or _REAL in (a.type, b.type) else _INT
        return self._as(common, a), self._as(common, b)

    def _compare(self, comparison: Any, left: _Value, right: _Value) -> _Value:
        (a, b), (whole, real) = self._alike(left, right), _COMPARISONS[comparison]
        test = f"fcmp {real}" if a.type == _REAL else f"icmp {whole}"
        return self._do(_FLAG, f"{test} {a}, {b.name}")

    def _flag(self, node: ast.expr) -> _Value:
        return self._as(_FLAG, self._value(node))

    def _require(self, flag: _Value, otherwise: str) -> None:
        following = self._label()
        self._end(f"br {flag}, label %{following}, label %{otherwise}", following)

    def _do(self, type_: str, instruction: str) -> _Value:
        value = _Value(type_, f"%{self._label()}")
        self._lines.append(f"{value.name} = {instruction}")
        return value

    def _end(self, terminator: str, following: str | None = None) -> None:
        """End this block, and begin the next."""
        self._lines += [terminator, f"{following or self._label()}:"]

    def _label(self) -> str:
        self._count += 1
        return f"t.{self._count}"


def _constant(number: Any) -> _Value:
    if isinstance(number, float):
        return _Value(_REAL, "0x" + struct.pack(">d", number).hex())
    return _Value(_FLAG if isinstance(number, bool) else _INT, str(int(number)))


def _unsupported(node: ast.AST) -> TypeError:
    return TypeError(f"a kernel cannot hold `{ast.unparse(node)}`")
