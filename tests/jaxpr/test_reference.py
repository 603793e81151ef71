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
