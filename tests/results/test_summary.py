"""How a result prints."""

import xml.etree.ElementTree as ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nlpfilter as nf

ODD_NAME = "<b>cost</b> in $ & $"


@pytest.fixture(scope="module")
def shares():
    """The solution is share = (0.7, 0.3, 0): one row, the equality and one bound are active."""
    return nf.Problem(
        lambda x: ((x["share"] - jnp.array([2.0, 0.5, -1.0])) ** 2).sum() + x["free"] ** 2,
        {"share": [0.3, 0.3, 0.3], "free": 1.0},
        constraints=[
            nf.leq(lambda x: x["share"][0], 0.7, name=ODD_NAME),
            nf.geq(lambda x: x["share"][1], 0.299, name="nearly"),
            nf.eq(lambda x: x["share"].sum(), 1, name="budget"),
        ],
        lower={"share": 0},
        name="<plan>",
    )


def test_text_names_what_is_active(shares):
    title, *lines = repr(nf.solve(shares)).splitlines()
    facts = dict(line.split(maxsplit=1) for line in lines)
    assert title == "Result of <plan>: SOLVED"
    assert float(facts["objective"]) == pytest.approx(1.3**2 + 0.2**2 + 1)
    assert facts["active"] == f"{ODD_NAME} <= 0.7, share[2] >= 0"
    assert facts["equalities"] == "budget = 1"
    assert "violated" not in facts


def test_html_keeps_names_as_text(shares):
    page = ElementTree.fromstring(nf.solve(shares)._repr_html_())
    rows = [["".join(cell.itertext()) for cell in row] for row in page.iter("tr")]
    (row,) = (row for row in rows if row[1] == ODD_NAME)
    assert row[0] == "active" and row[3] == "<= 0.7"
    assert float(row[4]) == pytest.approx(2 * 1.3 - 2 * 0.2)
    assert not any(text.count("$") > 1 for text in page.itertext())


def test_violated_rows_are_named_and_long_lists_are_cut():
    need = nf.geq(lambda x: x, np.arange(40) - 9.0, name="need")
    result = nf.solve(lambda x: x @ x, np.zeros(40), constraints=[need], max_iter=0)
    text = " ".join(repr(result).split())
    assert "violated need[39] >= 30 (is 0), need[38] >= 29 (is 0)" in text
    assert "and 25 more (in all, 30 in need)" in text
    assert "active need[9] >= 0" in text
    assert len(repr(result).splitlines()) < 15


@pytest.mark.slow
def test_batched_traced_and_mapped_results_print():
    solver = nf.compile(nf.Problem(lambda x: jnp.log(x[0]) ** 2, [2.0]))
    seen = []

    def solve(x0):
        seen.append(repr(result := solver(x0)))
        return result

    batch = jax.vmap(solve)(jnp.array([[2.0], [0.5], [-1.0]]))
    assert "traced" in seen[0]
    assert "2 SOLVED, 1 EVALUATION_ERROR" in repr(batch) and "2 SOLVED" in batch._repr_html_()
    assert repr(jax.tree.map(lambda leaf: leaf[0], batch)).startswith("Result: SOLVED")
    assert "other leaves" in repr(jax.tree.map(np.shape, batch))
