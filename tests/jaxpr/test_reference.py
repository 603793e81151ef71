"""The reference interpreter gives JAX's values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nlpfilter.jaxpr import reference


@pytest.mark.parametrize("side", ["left", "right"])
def test_a_search_in_a_table_needs_no_compiler(side, monkeypatch):
    table = np.array([-1, 0, 0, 2.5, 7])
    points = np.array([-np.inf, -1, -0.0, 0, 1, 2.5, 7, 8, np.nan])
    closed = jax.make_jaxpr(lambda x: jnp.searchsorted(table, x, side))(points)
    monkeypatch.setattr(reference, "bind", None)
    (found,) = reference.interpret(closed.jaxpr, closed.consts, points)
    assert found.tolist() == np.searchsorted(table, points, side).tolist()


@pytest.mark.parametrize("formula", ["ab,bc->ac", "bij,bjk->kbi", "abc,cab->b", "a,b->ab"])
def test_products_with_batches_agree_with_numpy(formula):
    random, lengths = np.random.default_rng(0), dict(zip("abcijk", range(2, 8), strict=True))
    sides = formula.partition("-")[0].split(",")
    given = [random.normal(size=[lengths[axis] for axis in side]) for side in sides]
    closed = jax.make_jaxpr(lambda a, b: jnp.einsum(formula, a, b))(*given)
    (found,) = reference.interpret(closed.jaxpr, closed.consts, *given)
    np.testing.assert_allclose(found, np.einsum(formula, *given))
