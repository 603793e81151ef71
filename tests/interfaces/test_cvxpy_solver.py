"""The conic method under CVXPY, with the tests that CVXPY ships for its solvers."""

import numpy as np
import pytest

cp = pytest.importorskip("cvxpy")
helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")
pytestmark = pytest.mark.tools

from nlpfilter.interfaces.cvxpy import Solver  # noqa: E402

STANDARD = {
    "LPs": [f"lp_{k}" for k in range(7)],
    "QPs": ["qp_0", "qp_parameter_update"],
    "SOCPs": [f"socp_{k}" for k in (0, 1, 2, "3ax0", "3ax1", 4)],
    "InfeasibleProblems": ["lp_ineq_constraints", "lp_eq_constraints", "soc"],
}


@pytest.mark.parametrize(("kind", "name"), [(k, name) for k in STANDARD for name in STANDARD[k]])
def test_standard(kind, name):
    getattr(getattr(helpers, f"StandardTest{kind}"), f"test_{name}")(Solver())


def test_options_statuses_and_warm_starts():
    x, centre = cp.Variable(2, bounds=[-5, 5]), cp.Parameter(2, value=[3.0, 4.0])
    problem, solver = (
        cp.Problem(cp.Minimize(cp.sum_squares(x - centre)), [cp.norm(x) <= 1]),
        Solver(),
    )
    assert problem.solve(solver=solver) == pytest.approx(16)
    first, centre.value = problem.solver_stats.num_iters, [3.0, 4.001]
    problem.solve(solver=solver)
    assert problem.solver_stats.num_iters < first
    np.testing.assert_allclose(x.value, [0.6, 0.8], atol=1e-3)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=solver, max_iter=1, warm_start=False)
    assert problem.status == cp.USER_LIMIT
    with pytest.raises(cp.SolverError):
        cp.Problem(cp.Minimize(cp.sum(cp.exp(x)))).solve(solver=solver)
