"""The peers' entries in the race. Their derivatives come from CasADi's SX, except for `nnls`."""

import importlib
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .cases import Case
from .entrants import TOLERANCE, Outcome
from .programs import Program, flat_program, model_data, staged_program


class Ipopt:
    plugin = "ipopt"

    def __init__(self, case: Case) -> None:
        self.case, self.data = case, model_data(case)
        self.variables = sum(part.size for part in self.data.start.values())
        ca.has_nlpsol(self.plugin)  # loads the shared library

    def program(self) -> Program:
        return flat_program(self.case, self.data)

    def options(self, program: Program) -> dict[str, Any]:
        return {"no_nlp_grad": True, "ipopt": {"tol": TOLERANCE, "print_level": 0, "sb": "yes"}}

    def set_up(self) -> None:
        program = self.program()
        # The other solvers do not compute the sensitivity to the parameters either.
        common = {"print_time": False, "calc_lam_p": False}
        self.solver = ca.nlpsol("peer", self.plugin, program.nlp, common | self.options(program))
        self.arguments = {name: ca.DM(value) for name, value in program.arguments.items()}

    def solve(self) -> Any:
        return self.solver(**self.arguments)

    def outcome(self, result: Any) -> Outcome:
        stats = self.solver.stats()
        status = str(stats["return_status"])
        return Outcome(stats["success"], status, float(result["f"]), stats["iter_count"])


class Fatrop(Ipopt):
    plugin = "fatrop"

    def program(self) -> Program:
        return staged_program(self.case, self.data)

    def options(self, program: Program) -> dict[str, Any]:
        return {
            "structure_detection": "auto",
            "equality": (program.arguments["lbg"] == program.arguments["ubg"]).tolist(),
            "fatrop": {"tol": TOLERANCE, "print_level": 0},
        }


class Cyipopt:
    module = "cyipopt"

    def __init__(self, case: Case) -> None:
        self.problem_class = importlib.import_module(self.module).Problem
        self.case, self.data = case, model_data(case)
        self.variables = sum(part.size for part in self.data.start.values())

    def set_up(self) -> None:
        if self.case.model == "nnls":
            callbacks: Any = LeastSquares(**self.data.params)
            self.start, lower, upper = (part["coefficients"] for part in self.data[:3])
            limits = [lower, upper, np.zeros(0), np.zeros(0)]
        else:
            program = flat_program(self.case, self.data)
            callbacks, self.start = Callbacks(program), program.arguments["x0"]
            limits = [program.arguments[name] for name in ("lbx", "ubx", "lbg", "ubg")]
        self.iterations = 0
        if self.module == "cyipopt":  # It does not report them.
            callbacks.intermediate = lambda _, count, *rest: setattr(self, "iterations", count)
        self.solver = self.problem_class(self.variables, limits[2].size, callbacks, *limits)
        for name, value in {"tol": TOLERANCE, "print_level": 0, "sb": "yes"}.items():
            self.solver.add_option(name, value)

    def solve(self) -> Any:
        return self.solver.solve(self.start)

    def outcome(self, result: Any) -> Outcome:
        _, info = result
        message = info["status_msg"]
        status = message.decode() if isinstance(message, bytes) else message
        iterations = info.get("iter_count", self.iterations)
        return Outcome(info["status"] == 0, status, float(info["obj_val"]), iterations)


class Pounce(Cyipopt):
    module = "pounce"


class LeastSquares:
    """Callbacks for a dense |inputs x - outputs|^2. The Hessian is formed once, in set-up."""

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray) -> None:
        triangle = np.tril_indices(inputs.shape[1])
        curvature = 2 * (inputs.T @ inputs)[triangle]
        self.objective = lambda x: np.square(inputs @ x - outputs).sum()
        self.gradient = lambda x: 2 * ((inputs @ x - outputs) @ inputs)
        self.hessian = lambda x, multipliers, weight: weight * curvature
        self.hessianstructure = lambda: triangle


class Callbacks:
    """A program's functions and sparse derivatives, under the names of cyipopt's convention."""

    def __init__(self, program: Program) -> None:
        x, p, f, g = (program.nlp[name] for name in "xpfg")
        multipliers, weight = ca.SX.sym("multipliers", g.numel()), ca.SX.sym("weight")
        jacobian = ca.jacobian(g, x)
        hessian = ca.tril(ca.hessian(weight * f + ca.dot(multipliers, g), x)[0])

        def evaluator(output: ca.SX, *inputs: ca.SX) -> Callable[..., np.ndarray]:
            function = ca.Function("callback", [*inputs, p], [output])
            return _buffered(function, program.arguments["p"])

        objective = evaluator(f, x)
        self.objective = lambda point: objective(point)[0]
        self.gradient = evaluator(ca.densify(ca.gradient(f, x)), x)
        self.constraints = evaluator(ca.densify(g), x)
        self.jacobian = evaluator(jacobian, x)
        self.hessian = evaluator(hessian, x, multipliers, weight)
        jacobian_pattern, hessian_pattern = _pattern(jacobian), _pattern(hessian)
        self.jacobianstructure = lambda: jacobian_pattern
        self.hessianstructure = lambda: hessian_pattern


def _pattern(matrix: ca.SX) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = matrix.sparsity().get_triplet()
    return np.array(rows, dtype=int), np.array(columns, dtype=int)


def _buffered(function: ca.Function, params: np.ndarray) -> Callable[..., np.ndarray]:
    """Evaluate into NumPy buffers: converting to and from DM would cost more than the function."""
    buffer, evaluate = function.buffer()
    inputs = [np.zeros(function.nnz_in(k)) for k in range(function.n_in() - 1)] + [params]
    output = np.zeros(function.nnz_out(0))
    for position, array in enumerate(inputs):
        buffer.set_arg(position, memoryview(array))
    buffer.set_res(0, memoryview(output))

    def call(*values: Any, _keep_alive: Any = buffer) -> np.ndarray:
        for array, value in zip(inputs, values, strict=False):
            array[:] = value
        evaluate()
        return output.copy()

    return call
