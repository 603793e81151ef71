"""The method, traced with stand-ins for its sizes, and with links in place of a model."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nlpfilter.core.algebra import ALGEBRAS, Calls
from nlpfilter.core.packing import pack_answer, pack_record
from nlpfilter.core.settings import CHOICES, NUMBERS
from nlpfilter.engine import Array, Engine, Flag, Scalar
from nlpfilter.engine.traced import TRACED
from nlpfilter.journal.record import Record
from nlpfilter.linalg.kernel import real
from nlpfilter.method.attempts.order import minimize
from nlpfilter.method.attempts.start import Setting
from nlpfilter.method.state import Answer
from nlpfilter.model.standard import Guess, Limits, Traits
from nlpfilter.native.build import build
from nlpfilter.native.image import Image
from nlpfilter.native.ir.sizes import polynomial_of, stand_ins
from nlpfilter.native.session import Interface


def build_core(kind: str, exact: bool, choices: tuple[Any, ...]) -> Image:
    algebra, call = ALGEBRAS[kind](exact), Calls()
    n, m = stand_ins(2)
    examples = algebra.inputs | {
        **dict.fromkeys(["lower", "upper", "x0", "x", "z"], real(n)),
        **dict.fromkeys(["row_lower", "row_upper", "y"], real(m)),
        "noise": real(n + m),
        "numbers": real(len(NUMBERS)),
        "scalars": real(4),
        "sizes": jax.ShapeDtypeStruct((algebra.count,), np.int64),
    }

    def observe(log: Any, best: Answer, is_new: Flag, record: Callable[[], Record]) -> Any:
        news = pack_record(jnp, record()), pack_answer(jnp, best), jnp.asarray(is_new)
        return log, call("observe", jax.ShapeDtypeStruct((), np.int64), *news)

    def solve(given: dict[str, Array]) -> tuple[Array, Scalar]:
        engine = open_engine(given["sizes"], given["noise"])
        options = _options(exact, choices, given)
        mu, weight, warm, quadratic = given["scalars"]
        limits = Limits(*(given[name] for name in Limits._fields))
        traits = Traits(True, True, True, quadratic=quadratic > 0)
        model = algebra.model(engine, options, call, given, limits, traits)
        guess = Guess(given["x"], given["y"], given["z"], mu, weight, warm > 0)
        status, ledger = minimize(Setting(engine, options, model, observe), guess, given["x0"], ())
        return pack_answer(jnp, ledger.best), status

    return open_image(solve, examples, call)


def open_image(solve: Callable[..., Any], examples: dict[str, Any], call: Calls) -> Image:
    """`solve` takes a dict of arrays like the examples, in which "sizes" holds the open sizes."""
    with jax.enable_x64(True), jax.core.eval_context():
        image, _ = build(jax.make_jaxpr(solve)(examples), examples["sizes"].shape[0])
    return image._replace(notes=Interface(sorted(examples), call.signatures))


def open_engine(sizes: Array, noise: Array = None) -> Engine:
    def size(length: int) -> Scalar:
        polynomial = polynomial_of(length, len(sizes))
        assert polynomial is not None
        return sum(times * jnp.prod(sizes[np.array(of, int)]) for times, of in polynomial)

    def first_of_noise(length: int) -> Array:
        assert length in (len(noise), stand_ins(1)[0])
        return noise[:length]

    return TRACED._replace(size=size, noise=first_of_noise)


def _options(exact: bool, chosen: tuple[Any, ...], given: dict[str, Array]) -> Any:
    pairs = zip(NUMBERS.items(), given["numbers"], strict=True)
    numbers = {name: value.astype(kind) for (name, kind), value in pairs}
    choices = dict(zip(CHOICES, chosen, strict=True))
    approximation = "exact" if exact else "limited-memory"
    return SimpleNamespace(**numbers, **choices, hessian_approximation=approximation)
