"""The CUTEst collection, from a real installation and from S2MPJ."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.batch import bench, select, verify
from nlpfilter.interfaces import catalog
from nlpfilter.model.as_callbacks import as_callbacks

# Between them: fixed variables, ranges, no objective, no rows, group functions and quadratic terms.
SAMPLE = ["ROSENBR", "HS71", "HS118", "DTOC3", "BOOTH", "ALLINITC", "HATFLDA", "STREG"]


def require(collection):
    try:
        importlib.import_module(f"nlpfilter.interfaces.{collection}").names()
    except ImportError as error:
        pytest.skip(str(error))
    return collection


# CUTEst compiles each problem on first use, which takes seconds.
@pytest.fixture(params=[pytest.param("cutest", marks=pytest.mark.slow), "s2mpj"])
def collection(request):
    return require(request.param)


def jacobian(problem, x):
    shape = problem._source.rows.size, x.size
    if not shape[0]:
        return np.zeros(shape)
    return sparse.coo_array((problem.jacobian(x), problem.jacobian_pattern), shape).toarray()


def hessian(problem, x, y, weight):
    values = problem.hessian(x, y, weight)
    half = sparse.coo_array((values, problem.hessian_pattern), (x.size, x.size)).toarray()
    return half + half.T - np.diag(half.diagonal())


def differences(function, x):
    steps = 1e-6 * np.diag(np.maximum(1, abs(x)))
    return np.array([(function(x + h) - function(x - h)) / (2 * h.max()) for h in steps]).T


def assert_close(found, expected):
    assert np.abs(found - expected).max(initial=0) <= 1e-5 * np.abs(expected).max(initial=1)


@pytest.mark.parametrize("name", SAMPLE)
def test_derivatives_match_differences(collection, name):
    problem, random = catalog.find(f"{collection}:{name}"), np.random.default_rng(0)
    n, m = catalog.size(f"{collection}:{name}")
    x, y = problem.x0 + random.uniform(0.05, 0.1, n), random.normal(size=m)
    assert_close(problem.gradient(x), differences(problem.objective, x))
    if m:
        assert_close(jacobian(problem, x), differences(problem.constraints, x))
    for weight in (0.0, 0.3):
        slope = lambda at, w=weight: w * problem.gradient(at) + y @ jacobian(problem, at)
        assert_close(hessian(problem, x, y, weight), differences(slope, x))


def test_hs71_is_the_bundled_one(collection):
    theirs, ours = catalog.find(f"{collection}:hs71"), as_callbacks(problems.load("HS71"))
    x = np.array([1.5, 2.5, 3.5, 4.5])
    assert theirs.objective(x) == pytest.approx(float(ours.objective(x)))
    assert sorted(theirs.constraints(x)) == pytest.approx(sorted(ours.constraints(x).tolist()))
    assert sorted(theirs.row_upper) == [0, np.inf]
    assert catalog.classification(f"{collection}:HS71") == "OOR2-AY-4-2"
    result = nf.solve(theirs)
    assert result.fun == pytest.approx(17.0140173)
    assert verify(theirs, result.x, result.multipliers, result.bound_multipliers).verified


def test_sif_parameters_keep_fixed_variables_and_leave_no_files(collection, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = f"{collection}:DTOC3"
    problem = catalog.find(name, N=7)
    assert (problem.x0.size, len(problem.row_lower)) == catalog.size(f"{name}:N=7") == (20, 12)
    assert (problem.lower == problem.upper).sum() == 2
    assert Path.cwd() == tmp_path.resolve()
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="no SIF parameter 'M'; it has N"):
        catalog.find(name, M=7)
    with pytest.raises(ValueError, match="must be an integer"):
        catalog.find(name, N=7.5)
    with pytest.raises(ValueError, match=r"did you mean .*DTOC"):
        catalog.find(f"{collection}:DTOC33")


def test_selection_by_class_and_size(collection):
    chosen = select(collection, names="HS21,HS35,HS71,HS118", classification="QL", n=(3, 10))
    assert chosen == [f"{collection}:HS35"]
    with pytest.raises(ValueError, match="only JAX problems"):
        bench(chosen, compiled=True)


@pytest.mark.slow
def test_a_batch_of_a_sample(collection):
    rows = bench(select(collection, names=SAMPLE[:5]), jobs=2)
    assert [row.verified for row in rows] == [True] * 5
    assert [row.objective for row in rows[:3]] == pytest.approx(
        [0, 17.0140173, 664.82045], abs=1e-5
    )


@pytest.mark.slow
def test_s2mpj_agrees_with_its_own_evaluation():
    s2mpj = importlib.import_module(f"nlpfilter.formats.sif.{require('s2mpj')}")
    small = [name for name in s2mpj.names() if sum(s2mpj.size(name)) <= 40]
    for name in small[::12]:
        problem, theirs = s2mpj.load(name), s2mpj._build(s2mpj._file(name), {})
        x = problem.x0 + 0.01
        if len(getattr(theirs, "objgrps", ())):
            value, gradient = theirs.fgx(x.reshape(-1, 1))
            assert problem.objective(x) == pytest.approx(np.ravel(value)[0]), name
            assert_close(problem.gradient(x), np.ravel(gradient))
        if problem.constraints is not None:
            values, matrix = theirs.cJx(x.reshape(-1, 1))
            assert_close(problem.constraints(x), np.ravel(values))
            assert_close(jacobian(problem, x), matrix.toarray())


def test_listed_sets_need_no_cutest():
    small, large = select("cutest-small"), select("cutest-large")
    assert len(small) == 1093 and "cutest:HS71" in small
    assert len(large) >= 80
    assert select("cutest-large", names="bratu2d") == ["cutest:BRATU2D:P=72"]


@pytest.mark.slow
def test_members_of_the_large_set_have_their_sizes():
    require("cutest")
    chosen = select("cutest-large", names="BRATU2D,CATENARY")
    assert select(chosen, n=(3000, None), max_size=50_000) == chosen
