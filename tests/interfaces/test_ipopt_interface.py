"""Programs written for cyipopt. Those that take the `cyipopt` fixture also run on the real one."""

import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter.interfaces import ipopt
from nlpfilter.interfaces.ipopt.options import Settings

START = [1.0, 5.0, 5.0, 1.0]
EXPECTED = {
    "x": [1.0, 4.742999637, 3.821149984, 1.379408293],
    "g": [25.0, 40.0],
    "obj_val": 17.01401729,
    "mult_g": [-0.55229366, 0.16146857],
    "mult_x_L": [1.08787123, 0, 0, 0],
    "mult_x_U": [0, 0, 0, 0],
}


@pytest.fixture(params=["nlpfilter", "cyipopt"])
def cyipopt(request):
    if request.param == "nlpfilter":
        return ipopt
    return pytest.importorskip("cyipopt", reason="the comparison needs the extra `peers`")


class FirstOrder:
    def objective(self, x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def gradient(self, x):
        total, ends = x[:3].sum(), x[0] * x[3]
        return np.array([ends + x[3] * total, ends, ends + 1, x[0] * total])

    def constraints(self, x):
        return np.array([x.prod(), x @ x])

    def jacobian(self, x):
        return np.concatenate([x.prod() / x, 2 * x])


class Hs71(FirstOrder):
    def hessian(self, x, lagrange, obj_factor):
        a, b, c, d = x
        own = [[2 * d, 0, 0, 0], [d, 0, 0, 0], [d, 0, 0, 0], [2 * a + b + c, a, a, 0]]
        product = np.tril(x.prod() / np.outer(x, x), -1)
        whole = obj_factor * np.array(own) + lagrange[0] * product + 2 * lagrange[1] * np.eye(4)
        return whole[np.tril_indices(4)]


class Reversed(Hs71):
    def jacobianstructure(self):
        return np.divmod(np.arange(8)[::-1], 4)

    def jacobian(self, x):
        return super().jacobian(x)[::-1]

    def hessianstructure(self):
        return tuple(indices[::-1] for indices in np.tril_indices(4))

    def hessian(self, *point):
        return super().hessian(*point)[::-1]


def build(cyipopt, callbacks=None, **options):
    limits = {"lb": [1] * 4, "ub": [5] * 4, "cl": [25, 40], "cu": [2e19, 40]}
    problem = cyipopt.Problem(n=4, m=2, problem_obj=callbacks or Hs71(), **limits)
    for name, value in ({"print_level": 0, "sb": "yes"} | options).items():
        problem.add_option(name, value)
    return problem


def assert_solved(x, info):
    assert info["status"] == 0 and isinstance(info["status_msg"], bytes)
    np.testing.assert_array_equal(x, info["x"])
    for key, value in EXPECTED.items():
        np.testing.assert_allclose(info[key], value, atol=1e-5, err_msg=key)


@pytest.mark.parametrize("callbacks", [Hs71, Reversed, FirstOrder])
def test_the_info_dict(cyipopt, callbacks):
    assert_solved(*build(cyipopt, callbacks()).solve(START))


@pytest.mark.parametrize(
    "options",
    [
        {"mu_strategy": "adaptive", "tol": 1e-7, "acceptable_tol": 1e-5},
        {"mu_strategy": "adaptive", "mu_oracle": "loqo"},
        {"mu_strategy": b"monotone", "max_cpu_time": 100.0, "bound_relax_factor": 0.0},
        {"hessian_approximation": "limited-memory", "limited_memory_max_history": 10},
        {"jacobian_approximation": "finite-difference-values", "tol": 1e-6},
        {"obj_scaling_factor": 0.3, "nlp_scaling_method": "none"},
    ],
)
def test_common_options(cyipopt, options):
    assert_solved(*build(cyipopt, **options).solve(START))


def test_user_scaling(cyipopt):
    problem = build(cyipopt, Reversed(), nlp_scaling_method="user-scaling")
    problem.set_problem_scaling(3.0, [1, 10, 0.2, 5], [0.1, 7])
    assert_solved(*problem.solve(START))


def test_a_warm_start_saves_iterations(cyipopt):
    callbacks, counts = Hs71(), []
    callbacks.intermediate = lambda mode, count, *_: counts.append(count)
    x, info = build(cyipopt, callbacks).solve(START)
    cold = counts[-1]
    warm = build(cyipopt, callbacks, warm_start_init_point="yes", mu_init=1e-6)
    assert_solved(*warm.solve(x, info["mult_g"], info["mult_x_L"], info["mult_x_U"]))
    assert counts[-1] < cold


def test_a_subclass_that_maximizes(cyipopt):
    class Hill(cyipopt.Problem):
        def __init__(self):
            self.n = self.options = self._limits = "mine"
            super().__init__(2, 1, ub=[1, 5], cu=[1])

        objective = staticmethod(lambda x: -((x - [3, 2]) ** 2).sum())
        gradient = staticmethod(lambda x: -2 * (x - [3, 2]))
        constraints = staticmethod(lambda x: x[1:])
        jacobian = staticmethod(lambda x: [0, 1])

    problem = Hill()
    problem.add_option("obj_scaling_factor", -3.0)
    problem.add_option("print_level", 0)
    x, info = problem.solve([0.0, 3.0])
    found = [*x, info["obj_val"], *info["mult_g"], *info["mult_x_U"]]
    np.testing.assert_allclose(found, [1, 1, -5, -2, -4, 0], atol=1e-6)
    assert problem.n == problem.options == problem._limits == "mine"
    problem.close()


def test_intermediate_sees_the_iterate_and_stops(cyipopt):
    callbacks, seen = Hs71(), []

    def intermediate(mode, count, objective, *rest):
        now, errors = problem.get_current_iterate(), problem.get_current_violations()
        x, g = now["x"], now["g"]
        slope = callbacks.gradient(x) + now["mult_g"] @ callbacks.jacobian(x).reshape(2, 4)
        residual = slope - now["mult_x_L"] + now["mult_x_U"]
        np.testing.assert_allclose(errors["grad_lag_x"], residual, atol=1e-6)
        violation = [max(25 - g[0], 0), abs(g[1] - 40)]
        np.testing.assert_allclose(errors["g_violation"], violation, atol=1e-6)
        np.testing.assert_allclose(errors["compl_x_U"], now["mult_x_U"] * (5 - x), atol=1e-6)
        assert objective == pytest.approx(callbacks.objective(x))
        seen.append((mode, count, len(rest)))
        return count < 2

    callbacks.intermediate = intermediate
    problem = build(cyipopt, callbacks)
    assert problem.solve(START)[1]["status"] == 5
    assert seen == [(0, 0, 8), (0, 1, 8), (0, 2, 8)]
    with pytest.raises(RuntimeError):
        problem.get_current_iterate()


def test_status_numbers(cyipopt):
    status = lambda problem, x=START: problem.solve(x)[1]["status"]
    assert status(build(cyipopt, max_iter=1)) == -1
    assert status(build(cyipopt, max_cpu_time=1e-9)) == -4
    assert status(build(cyipopt, max_wall_time=1e-9)) == -5
    broken = Hs71()
    broken.objective = lambda x: np.nan
    assert status(build(cyipopt, broken)) == -13
    assert status(cyipopt.Problem(4, 2, Hs71(), [1] * 4, [2] * 4, [25, 40], [30, 40])) == 2


def test_an_evaluation_error_shortens_the_step(cyipopt):
    refusals = []

    class Valley:
        gradient = staticmethod(lambda x: 1 - 1 / x)
        hessian = staticmethod(lambda x, lagrange, factor: factor / x**2)

        def objective(self, x):
            if x[0] <= 0:
                refusals.append(x)
                raise cyipopt.CyIpoptEvaluationError
            return x[0] - np.log(x[0])

    x, info = cyipopt.Problem(1, 0, Valley()).solve([10.0])
    assert refusals and info["status"] == 0 and x == pytest.approx([1]) and info["g"].size == 0


def test_other_exceptions_pass_through(cyipopt):
    callbacks = Hs71()
    callbacks.intermediate = lambda *_: 1 / 0
    with pytest.raises(ZeroDivisionError):
        build(cyipopt, callbacks).solve(START)


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (lambda cyipopt: build(cyipopt, max_itr=3), TypeError),
        (lambda cyipopt: build(cyipopt, tol=-1.0), TypeError),
        (lambda cyipopt: build(cyipopt, mu_strategy="fast"), TypeError),
        (lambda cyipopt: build(cyipopt, print_level="none"), TypeError),
        (lambda cyipopt: build(cyipopt, object()), ValueError),
        (lambda cyipopt: build(cyipopt).solve([1.0]), ValueError),
        (lambda cyipopt: build(cyipopt).solve(START, lagrange=[1.0]), ValueError),
        (lambda cyipopt: cyipopt.Problem(0, 0, Hs71()), TypeError),
        (lambda cyipopt: cyipopt.Problem(4, 2, Hs71()), ValueError),
        (lambda cyipopt: cyipopt.Problem(4, 0, Hs71(), lb=[0]), ValueError),
    ],
)
def test_mistakes_raise_what_cyipopt_raises(cyipopt, call, error):
    with pytest.raises(error):
        call(cyipopt)


def test_options_without_meaning_warn_and_misspelt_ones_get_a_hint():
    for option in ({"linear_solver": "ma57"}, {"mumps_pivtol": 0.1}, {"recalc_y": "yes"}):
        with pytest.warns(UserWarning, match=f"{next(iter(option))} .* has no meaning"):
            assert_solved(*build(ipopt, **option).solve(START))
    with pytest.raises(TypeError, match="did you mean 'print_level'"):
        build(ipopt, printlevel=0)


def test_print_levels_and_the_output_file(capsys, tmp_path):
    build(ipopt, output_file=str(tmp_path / "Log.txt")).solve(START)
    assert capsys.readouterr().out == "" and "inf_pr" in (tmp_path / "Log.txt").read_text()
    build(ipopt, print_level=3).solve(START)
    assert capsys.readouterr().out.startswith("SOLVED")
    build(ipopt, print_level=5).solve(START)
    assert "inf_pr" in capsys.readouterr().out


def test_the_derivative_test_names_the_wrong_entry(capsys):
    callbacks = Hs71()
    callbacks.jacobian = lambda x: Hs71().jacobian(x) + np.eye(8)[6]
    problem = build(ipopt, callbacks, derivative_test="first-order", max_iter=0)
    problem.solve(START)
    assert "jacobian[1, 2]" in capsys.readouterr().out
    (mismatch,) = nf.check_derivatives(problem, START).mismatches
    assert (mismatch.row, mismatch.variables) == (1, (2,))


def test_minimize_ipopt(cyipopt):
    result = cyipopt.minimize_ipopt(
        lambda x, centre, power: ((np.asarray(x) - centre) ** power).sum(),
        [0.0, 0.0],
        args=(2.0,),
        kwargs={"power": 2},
        bounds=[(None, 0.5), (None, None)],
        constraints={"type": "ineq", "fun": lambda x, top: top - x[1], "kwargs": {"top": 1}},
        tol=1e-7,
        options={"maxiter": 100, "sb": "yes"},
    )
    assert result.success and result.status == 0
    found = [*result.x, *result.info["mult_g"], *result.info["mult_x_U"]]
    np.testing.assert_allclose(found, [0.5, 1, -2, 3, 0], atol=1e-5)


def test_an_adaptive_mu_falls_as_far_as_ipopts_however_loose_the_tolerance():
    settings = Settings()
    settings.add("mu_strategy", "adaptive")
    settings.add("tol", 1e-6)
    assert settings.for_solver()["mu_min_fact"] * 1e-6 == pytest.approx(1e-11, rel=1e-9, abs=0)
