"""CasADi's `nlpsol` and `Opti`, held to closed forms and to CasADi's own Ipopt."""

import numpy as np
import pytest

pytestmark = pytest.mark.tools
ca = pytest.importorskip("casadi")

from nlpfilter.interfaces.casadi import nlpsol, solve  # noqa: E402

QUIET = {"ipopt.print_level": 0, "print_time": False}
INPUTS = {"x0": [1, 5, 5, 1], "p": [25, 1], "lbx": 1, "ubx": 5, "lbg": [0, 40], "ubg": [ca.inf, 40]}


def hs71(kind):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    rows = ca.vertcat(x[0] * x[1] * x[2] * x[3] - p[0], ca.sumsqr(x))
    return {"x": x, "p": p, "f": x[0] * x[3] * ca.sum1(x[:3]) + p[1] * x[2], "g": rows}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "more", [{}, {"expand": True, "ipopt": {"hessian_approximation": "limited-memory"}}]
)
def test_every_output_is_ipopts(kind, more):
    if not ca.has_nlpsol("ipopt"):
        pytest.skip("this CasADi has no Ipopt")
    solver = nlpsol("solver", hs71(kind), QUIET | more)
    peer = ca.nlpsol("peer", "ipopt", hs71(kind), QUIET)
    ours, theirs = solver(**INPUTS), peer(**INPUTS)
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_allclose(ours[name].full(), theirs[name].full(), atol=1e-5)
    stats = solver.stats()
    for name in ("success", "return_status", "unified_return_status"):
        assert stats[name] == peer.stats()[name]
    assert stats["iterations"].keys() == peer.stats()["iterations"].keys()
    assert len(stats["iterations"]["obj"]) == stats["iter_count"] + 1


def test_a_warm_start():
    solver = nlpsol("solver", "ipopt", hs71(ca.SX), QUIET | {"ipopt.warm_start_init_point": "yes"})
    first = solver(**INPUTS)
    solver(**INPUTS | {"x0": first["x"], "lam_x0": first["lam_x"], "lam_g0": first["lam_g"]})
    assert solver.stats()["success"] and solver.stats()["iter_count"] <= 1


def test_what_is_left_out():
    x = ca.MX.sym("x", 2, 2)
    assert np.allclose(
        nlpsol("a", {"x": x, "f": ca.sumsqr(x + 3)}, QUIET)()["x"].full(), -3 * np.ones((2, 2))
    )
    assert np.allclose(nlpsol("b", {"x": x, "g": x}, QUIET)(lbg=2, ubg=2)["x"].full(), 2)


def test_it_is_a_function_with_derivatives():
    x, p, q = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("q")
    solver = nlpsol("solver", {"x": x, "p": p, "f": ca.sumsqr(x - ca.vertcat(p**2, -p))}, QUIET)
    found = solver(p=q, lbx=0)["x"]
    outer = ca.Function("outer", [q], [found, ca.jacobian(found, q), ca.gradient(found[0], q)])
    np.testing.assert_allclose(ca.vertcat(*outer(3)).full().ravel(), [9, 0, 6, 0, 6], atol=1e-6)


def test_an_iteration_callback_sees_the_iterates_and_stops():
    class Watcher(ca.Callback):
        def __init__(self):
            ca.Callback.__init__(self)
            self.seen = []
            self.construct("watcher")

        def get_n_in(self):
            return ca.nlpsol_n_out()

        def get_sparsity_in(self, index):
            return ca.Sparsity.dense([4, 1, 2, 0, 0, 0][index])

        def eval(self, arguments):
            self.seen.append(float(arguments[1]))
            return [len(self.seen) == 3]

    solver = nlpsol("solver", hs71(ca.SX), QUIET | {"iteration_callback": (watcher := Watcher())})
    solver(**INPUTS)
    assert solver.stats()["return_status"] == "User_Requested_Stop"
    assert watcher.seen == solver.stats()["iterations"]["obj"]


def test_a_given_hessian_may_leave_out_the_multipliers():
    x, weight = ca.SX.sym("x", 2), ca.SX.sym("weight")
    inputs = [x, ca.SX(0, 1), weight, ca.SX(0, 1)]
    options = QUIET | {"hess_lag": ca.Function("given", inputs, [2 * weight * ca.SX.eye(2)])}
    solver = nlpsol("solver", {"x": x, "f": ca.sumsqr(x), "g": ca.sum1(x)}, options)
    np.testing.assert_allclose(solver(lbg=2, ubg=2)["x"], 1)


def test_bad_input_and_failures():
    with pytest.raises(TypeError, match="did you mean 'max_iter'"):
        nlpsol("solver", hs71(ca.SX), {"ipopt": {"maxiter": 3}})
    with pytest.raises(ValueError, match="must be a scalar"):
        nlpsol("solver", {"x": (x := ca.SX.sym("x", 2)), "f": x})
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        nlpsol("solver", hs71(ca.SX), QUIET | {"max_iter": 1, "error_on_fail": True})(**INPUTS)


@pytest.mark.parametrize("scaled", [False, True])
def test_an_opti_is_solved_again_as_it_changes(scaled):
    opti = ca.Opti()
    x, radius = opti.variable(2), opti.parameter()
    opti.minimize(ca.sum1(x), *[4.0] * scaled)
    opti.subject_to(disc := ca.sumsqr(x) <= 2 * radius**2, *[8.0] * scaled)
    if scaled:
        opti.set_linear_scale(x, [2, 5], [1, -1])
    solutions = []
    for value in (1, 2):
        opti.set_value(radius, value)
        solutions.append(solve(opti, QUIET))
    for value, solution in enumerate(solutions, 1):
        assert solution.value(x) == pytest.approx([-value, -value]) and solution.stats()["success"]
        assert solution.value(opti.dual(disc)) == pytest.approx(0.5 / value)
    opti.subject_to(x[0] >= 3)
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        solve(opti, QUIET)
    assert opti.debug.value(x[0]) > 2
    assert not solve(opti, QUIET | {"max_iter": 1}, limited=True).stats()["success"]
