"""Programs that are compiled once for all sizes give NumPy's values at each."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from nlpfilter.native import Unsupported
from nlpfilter.native.build import build
from nlpfilter.native.ir.sizes import polynomial_of, stand_ins, value_of
from nlpfilter.native.program import Program
from nlpfilter.native.session import Interface, Session

N, M = stand_ins(2)


def opened(function, *shapes):
    image, _ = build(jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(s, float) for s in shapes)), 2)
    return Program(image._replace(notes=Interface([*range(len(shapes))], {})))


def test_products_sums_and_joins_at_every_small_size():
    def mixed(xp, matrix, x, y):
        both = xp.stack([xp.concatenate([x, matrix @ x]), xp.concatenate([y @ matrix, y])])
        extremes = abs(matrix).max(axis=1, initial=0.0), xp.max(both, initial=-np.inf)
        return xp.exp(both), both.sum(), *extremes, matrix.T * y, (y > 0).all()

    program = opened(lambda *given: mixed(jnp, *given), (M, N), (N,), (M,))
    random = np.random.default_rng(0)
    for n, m in np.ndindex(19, 19):
        session = Session(program, (n, m))
        for array in session.inputs.values():
            array[...] = random.normal(size=array.shape)
        session.run()
        for found, expected in zip(
            session.results, mixed(np, *session.inputs.values()), strict=True
        ):
            assert_allclose(found, expected, atol=1e-12, rtol=1e-12)


def test_lengths_are_read_back_as_polynomials():
    assert value_of(polynomial_of(2 * (N + 3 * M) + (N + M) ** 2 - 1, 2), (5, 7)) == 52 + 144 - 1
    assert polynomial_of(M // 4, 2) is None


@pytest.mark.parametrize("function", [jnp.mean, lambda x: x[: len(x) // 2] + 1])
def test_a_size_that_is_used_as_a_number_is_refused(function):
    with pytest.raises(Unsupported, match=r"size"):
        opened(function, (N,))
