"""A traced function, split into its structure and its constants.

JAX keys its caches on a function's identity, so it misses an edit to a variable that the function
closes over. A program is traced afresh, and executables are shared by structure instead.
"""

import hashlib
import itertools
import os
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax._src.config import check_static_indices
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from nlpfilter.caching.shelf import digest
from nlpfilter.engine import Array
from nlpfilter.jaxpr.internals import with_constants
from nlpfilter.jaxpr.reference import interpret
from nlpfilter.jaxpr.scipy_sparse import traceable_products

_JAX_FOLDER = os.path.dirname(jax.__file__)
_EDITION = jax.make_user_context()
_editions = itertools.count()


class Program:
    """A snapshot of a function of arrays."""

    def __init__(self, function: Callable[..., Sequence[Array]], *examples: np.ndarray) -> None:
        closed = _trace(function, examples)
        if _calls_user_functions(closed.jaxpr):
            # The user's inner jit and scan bodies may have come from JAX's caches, stale.
            with _EDITION(next(_editions)):
                closed = _own_inner_constants(_trace(function, examples))
        if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
            raise TypeError(
                "the problem's functions close over a value that JAX is tracing; "
                "pass it as params to a solver from compile()"
            )
        if any(map(is_key, closed.consts)):
            closed = _trace(_with_raw_keys(closed), examples)
        self.jaxpr = closed.jaxpr
        self.arrays = tuple(np.array(constant) for constant in closed.consts)

    def __call__(self, *args: Array) -> list[Array]:
        """Evaluate with the constants built in."""
        return jax.core.eval_jaxpr(self.jaxpr, self.arrays, *args)

    def on_host(self, *args: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(result) for result in interpret(self.jaxpr, self.arrays, *args)]

    def like(self, function: Callable[..., Sequence[Array]]) -> "Program":
        """Another function of the same arguments."""
        kinds: list[Any] = [var.aval for var in self.jaxpr.invars]
        return Program(function, *(np.zeros(kind.shape, kind.dtype) for kind in kinds))

    def plain(self) -> "Program":
        """The program as its own template, which it shares with no other."""
        plain = object.__new__(Program)
        plain.jaxpr, plain.arrays = self.jaxpr, self.arrays
        vars(plain).update(_lifted=(self.jaxpr, np.zeros(0)), structure=object(), _fingerprint=None)
        return plain

    @cached_property
    def _lifted(self) -> tuple[Jaxpr, np.ndarray]:
        return _lift_numbers(self.jaxpr)

    @property
    def template(self) -> Jaxpr:
        """The jaxpr, with its `numbers` as further constants."""
        return self._lifted[0]

    @property
    def numbers(self) -> np.ndarray:
        return self._lifted[1]

    @property
    def constants(self) -> tuple[np.ndarray, ...]:
        """What the template needs."""
        return self.numbers, *self.arrays

    @cached_property
    def structure(self) -> Hashable:
        """Equal for programs that differ only in their constants."""
        return _Key(_describe(self.template))

    @cached_property
    def identity(self) -> tuple[Hashable, bytes]:
        """Equal for programs that share their constants too."""
        return self.structure, digest([self.numbers, *self.arrays])

    def key_by_structure(self, *more: Any) -> Any:
        """For the cache on disk. None if the program holds a function, which no key can name."""
        return self._fingerprint and (self._fingerprint, jax.__version__, *more)

    def key_by_identity(self, *more: Any) -> Any:
        return self.key_by_structure(self.identity[1], *more)

    @cached_property
    def _fingerprint(self) -> str | None:
        content = cast(_Key, self.structure).content
        return hashlib.sha256(repr(content).encode()).hexdigest() if _is_lasting(content) else None


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _trace(function: Callable[..., Any], examples: Sequence[np.ndarray]) -> ClosedJaxpr:
    # Left to itself, JAX reads x[n] as x[n - 1], and a different problem would be solved.
    with check_static_indices(True), traceable_products():
        return jax.make_jaxpr(lambda *args: function(*args))(*examples)


def _own_inner_constants(value: Any) -> Any:
    """An inner jit keeps the user's own arrays, which may be written to later."""
    if type(value) is tuple:
        return tuple(map(_own_inner_constants, value))
    if not isinstance(value, Jaxpr | ClosedJaxpr):
        return value
    jaxpr: Any = getattr(value, "jaxpr", value)
    if not is_from_jax(jaxpr):
        own = lambda params: {name: _own_inner_constants(item) for name, item in params.items()}
        jaxpr = jaxpr.replace(eqns=[eqn.replace(params=own(eqn.params)) for eqn in jaxpr.eqns])
    if not isinstance(value, ClosedJaxpr):
        return jaxpr
    copy = lambda c: c if isinstance(c, jax.Array | jax.core.Tracer) else np.array(c)
    return ClosedJaxpr(jaxpr, [*map(copy, value.consts)])


def _with_raw_keys(closed: ClosedJaxpr) -> Callable[..., list[Array]]:
    """The same function over plain integers in place of random keys, which NumPy cannot hold."""
    with jax.core.eval_context():
        raw = {i: jax.random.key_data(c) for i, c in enumerate(closed.consts) if is_key(c)}

    def function(*args: Array) -> list[Array]:
        constants = [
            jax.random.wrap_key_data(raw[i], impl=jax.random.key_impl(c)) if i in raw else c
            for i, c in enumerate(closed.consts)
        ]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *args)

    return function


def template_constants(constants: Sequence[Array]) -> list[Array]:
    """A template's constants, from the `constants` of any program of that structure."""
    numbers, *arrays = constants
    return [*arrays, *(jax.numpy.unstack(numbers) if numbers.size else ())]


class _Key:
    """A large tuple that is hashed once."""

    def __init__(self, content: tuple[Any, ...]) -> None:
        self.content, self.hash = content, hash(content)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.content == other.content


def is_from_jax(jaxpr: Jaxpr) -> bool:
    return _JAX_FOLDER in (jaxpr.debug_info.func_src_info or "")


def _calls_user_functions(jaxpr: Jaxpr) -> bool:
    return not all(is_from_jax(j) for eqn in jaxpr.eqns for j in jaxprs_in_params(eqn.params))


def _lift_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, np.ndarray]:
    """Turn the float literals into inputs. Exponents stay, since XLA simplifies known powers."""
    numbers: list[float] = []
    inputs: list[Var] = []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal) or aval.dtype != np.float64 or aval.shape:
            return atom
        numbers.append(float(atom.val))
        inputs.append(Var(atom.aval))
        return inputs[-1]

    equations = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    return with_constants(jaxpr, [*jaxpr.constvars, *inputs], equations), np.array(numbers)


def _is_lasting(described: Any) -> bool:
    """Whether its `repr` says all there is to say, in the same words in every process."""
    if type(described) is tuple:
        return all(map(_is_lasting, described))
    if isinstance(described, int | str | bytes | float | np.dtype | None):
        return True
    library = type(described).__module__.partition(".")[0]
    text = repr(described)
    return library in ("jax", "jaxlib", "numpy") and "0x" not in text and "function" not in text


def _describe(value: Any) -> Any:
    """A hashable value that is equal for equal computations."""
    if isinstance(value, ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr), _describe(value.consts)
    if isinstance(value, Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def operation_of(equation: JaxprEqn) -> Hashable:
    """Equal for equations that do the same to their operands."""
    settings = equation.params
    if "jvp_jaxpr_fun" in settings and is_from_jax(settings["call_jaxpr"].jaxpr):
        # JAX's own derivative rules are new objects in each trace, but never change.
        settings = {"call_jaxpr": settings["call_jaxpr"]}
    return equation.primitive, _describe(list(settings.items()))


def _describe_jaxpr(jaxpr: Jaxpr) -> tuple[Any, ...]:
    places = {var: i for i, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Any] = [tuple(var.aval for var in places)]

    def refer(atom: Any) -> Any:
        return _describe(np.asarray(atom.val)) if isinstance(atom, Literal) else places[atom]

    for equation in jaxpr.eqns:
        parts.append((operation_of(equation), tuple(map(refer, equation.invars))))
        for var in equation.outvars:
            places[var] = len(places)
    return (*parts, tuple(map(refer, jaxpr.outvars)))
