"""Libraries that import cyipopt, after `install()`. Each runs in a process of its own."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import nlpfilter.interfaces.ipopt as cyipopt

_START = """
import sys, warnings
import numpy as np
import nlpfilter.interfaces.ipopt as ours
ours.install()
warnings.filterwarnings("error", "Ipopt's option")
"""
_END = """
from cyipopt.exceptions import CyIpoptEvaluationError
assert CyIpoptEvaluationError is ours.CyIpoptEvaluationError and "ipopt_wrapper" not in sys.modules
"""
_PROGRAMS = {
    "cvxpy": """
import cvxpy as cp
x = cp.Variable(3)
x.value, weights = np.ones(3), np.array([1.0, 2.0, 3.0])
problem = cp.Problem(cp.Maximize(weights @ cp.log(x)), [cp.sum_squares(x) == 6])
problem.solve(solver=cp.IPOPT, nlp=True)
assert problem.status == "optimal" and np.allclose(x.value, weights**0.5, atol=1e-6)
""",
    "opty": """
import sympy as sm
from opty import Problem
t = sm.Symbol("t")
x, u = sm.Function("x")(t), sm.Function("u")(t)
problem = Problem(
    lambda free: free[11:] @ free[11:], lambda free: np.append(np.zeros(11), 2 * free[11:]),
    sm.Matrix([x.diff() - u]), (x,), 11, 0.1, time_symbol=t, backend="numpy",
    instance_constraints=(x.func(0.0), x.func(1.0) - 3),
)
free, info = problem.solve(np.zeros(22))
assert info["status"] == 0 and np.allclose(free[:11], np.linspace(0, 3, 11), atol=1e-6)
assert problem.obj_value
""",
    "pyomo": """
from pyomo.contrib.pynumero.algorithms.solvers import cyipopt_solver
from pyomo.contrib.pynumero.interfaces.cyipopt_interface import CyIpoptProblemInterface

class Circle(CyIpoptProblemInterface):
    x_init = lambda self: np.array([0.5, 0.0])
    x_lb, x_ub = lambda self: np.full(2, -9.0), lambda self: np.full(2, 9.0)
    g_lb, g_ub = lambda self: np.zeros(1), lambda self: np.full(1, 2.0)
    scaling_factors = lambda self: (2.0, np.ones(2), np.ones(1))
    objective, gradient = lambda self, x: x.sum(), lambda self, x: np.ones(2)
    constraints, jacobian = lambda self, x: np.array([x @ x]), lambda self, x: 2 * x
    jacobianstructure = lambda self: ([0, 0], [0, 1])
    hessianstructure = lambda self: ([0, 1], [0, 1])
    hessian = lambda self, x, y, weight: np.full(2, 2 * y[0])

for limit, outcome in ((50, "Solve_Succeeded"), (1, "Maximum_Iterations_Exceeded")):
    x, info = cyipopt_solver.CyIpoptSolver(Circle(), {"max_iter": limit}).solve()
    assert cyipopt_solver._cyipopt_status_enum[info["status_msg"]] == outcome
    assert np.allclose(x, -1) == (limit > 1)
assert cyipopt_solver.PyomoCyIpoptSolver().version() >= (1, 3)
from nlpfilter.interfaces.ipopt.stand_in import STATUS_MESSAGES
assert set(STATUS_MESSAGES.values()) <= set(cyipopt_solver._cyipopt_status_enum)
""",
}


@pytest.mark.tools
@pytest.mark.parametrize("library", _PROGRAMS)
def test_a_library_runs_unchanged(library):
    if find_spec(library) is None:
        pytest.skip(f"{library} comes with the dev extra")
    program = _START + _PROGRAMS[library] + _END
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


class Forgetful:
    """Rosenbrock's function, with derivatives at the last point of `objective`, as CVXPY's are."""

    def objective(self, x):
        self.a, self.b = a, b = x
        return (1 - a) ** 2 + 100 * (b - a * a) ** 2

    def gradient(self, x):
        assert (self.a, self.b) == tuple(x)
        return [2 * self.a - 2 - 400 * self.a * (self.b - self.a**2), 200 * (self.b - self.a**2)]

    def hessian(self, x, multipliers, weight):
        assert (self.a, self.b) == tuple(x)
        return weight * np.array([2 - 400 * self.b + 1200 * self.a**2, -400 * self.a, 200])


def test_values_come_before_derivatives_and_the_options_file_wins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = cyipopt.Problem(2, 0, Forgetful())
    problem.add_option("max_iter", 100)
    (tmp_path / "ipopt.opt").write_text("max_iter 2\n")
    assert problem.solve([-1.2, 1])[1]["result"].nit == 2
    assert cyipopt.minimize_ipopt(Forgetful().objective, [-1.2, 1]).nit == 2
    (tmp_path / "ipopt.opt").unlink()
    assert np.allclose(problem.solve([-1.2, 1])[0], 1)
