"""MPS and QPS files, and `read`'s choice of a reader."""

import gzip

import numpy as np
import pytest

import nlpfilter as nf

pytestmark = pytest.mark.tools
pytest.importorskip("highspy")

# Maximize 3 + 4 x + 6 y - x^2 - x y - y^2, with 0.5 <= x + y <= 2.
QP = """\
NAME bowl
OBJSENSE
    MAX
ROWS
 N profit
 L budget
COLUMNS
    x profit 4 budget 1
    y profit 6 budget 1
RHS
    rhs budget 2 profit -3
RANGES
    range budget 1.5
BOUNDS
 FR bound x
QUADOBJ
    x x -2
    x y -1
    y y -2
ENDATA
"""


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.qps", QP.encode()),
        ("a.MPS", b"\xef\xbb\xbf" + QP.replace("\n", "\r\n").strip().encode()),
        ("a.qps.gz", gzip.compress(QP.encode())),
    ],
    ids=["plain", "windows", "gzip"],
)
def test_a_quadratic_program(name, content, tmp_path):
    (tmp_path / name).write_bytes(content)
    problem = nf.read(tmp_path / name)
    result = nf.solve(problem)
    assert (problem.row_names, problem.row_lower) == (["budget"], 0.5)
    assert [*result.x, result.fun, *result.multipliers[0]] == pytest.approx([0, 2, 11, 2], abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_program_comes_back_from_pyomo_as_it_was(seed, tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    random, model = np.random.default_rng(seed), pyo.ConcreteModel()
    rows, cost, square = (random.normal(size=shape).round(3) for shape in ((3, 5), 5, (5, 5)))
    model.x = pyo.Var(range(5), bounds=(-1, 2))
    x = np.array(list(model.x.values()), object)
    model.rows = pyo.Constraint(range(3), rule=lambda _, i: rows[i] @ x <= i)
    model.cost = pyo.Objective(expr=cost @ x + seed % 2 * (x @ square @ x))
    model.write(str(tmp_path / "m.mps"), io_options={"symbolic_solver_labels": True})
    problem, at = nf.read(tmp_path / "m.mps"), random.normal(size=5)
    assert problem.objective(at) == pytest.approx(cost @ at + seed % 2 * (at @ square @ at))
    np.testing.assert_allclose(problem.constraints(at), rows @ at)
    assert nf.check_derivatives(problem).ok


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mps", QP[:150], r"line \d+: ENDATA is missing"),
        ("a.mps", QP.replace(" L budget", " Z budget"), "HiGHS cannot read it"),
        ("a.mps", QP.replace("FR bound x", "SC bound x 4"), "semi-continuous .*: x"),
        ("a.txt", QP, "must end in .nl, .mps, .qps"),
    ],
    ids=["cut off", "damaged", "semi-continuous", "unknown"],
)
def test_what_cannot_be_read_is_named(name, text, message, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        nf.read(tmp_path / name)


def test_integers_are_relaxed_with_a_warning(tmp_path):
    (tmp_path / "a.mps").write_text(QP.replace("FR bound x", "BV bound x"))
    with pytest.warns(UserWarning, match="integrality of 1 variable in a"):
        assert nf.read(tmp_path / "a.mps").upper[0] == 1
