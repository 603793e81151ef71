"""An NLP's functions and derivatives, made by CasADi and called on NumPy's arrays."""

import time
from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from nlpfilter.model.callbacks import CallbackProblem

FUNCTION_OPTIONS = ("jit", "compiler", "jit_options", "jit_cleanup", "jit_name", "jit_temp_suffix")


def as_oracle(nlp: Any, expand: bool) -> casadi.Function:
    """The function from (x, p) to (f, g), with a dense f and g."""
    if isinstance(nlp, casadi.NlpBuilder):
        nlp = {"x": casadi.vertcat(*nlp.x), "f": nlp.f, "g": casadi.vertcat(*nlp.g)}
    if isinstance(nlp, casadi.Function):
        if (nlp.n_in(), nlp.n_out()) != (2, 2):
            raise ValueError("as a Function, nlp must take (x, p) and return (f, g)")
        given = nlp.sx_in() if nlp.is_a("SXFunction") else nlp.mx_in()
        nlp = dict(zip("xpfg", [*given, *nlp.call(given)], strict=True))
    if not isinstance(nlp, Mapping):
        raise TypeError(f"nlp must be a dict with x, f, g and p, but is a {type(nlp).__name__}")
    if unknown := nlp.keys() - set("xpfg"):
        raise ValueError(f"nlp has the key {unknown.pop()!r}; its keys are x, f, g and p")
    x = getattr(nlp.get("x"), "cat", nlp.get("x"))  # `cat` unwraps the structures of casadi.tools.
    if not isinstance(x, casadi.SX | casadi.MX):
        raise TypeError(f"nlp['x'] must be an SX or MX of symbols, but is a {type(x).__name__}")
    kind: Any = type(x)
    p, f, g = (kind(getattr(e, "cat", e)) for e in (nlp.get(key, kind(0, 1)) for key in "pfg"))
    if f.numel() > 1:
        raise ValueError(f"nlp['f'] must be a scalar, but has shape {f.shape}; sum its terms")
    inputs: Any = [x, p]
    outputs = [casadi.densify(f) if f.numel() else kind(0), casadi.densify(casadi.vec(g))]
    oracle = casadi.Function("nlp", inputs, outputs, ["x", "p"], ["f", "g"])
    return oracle.expand() if expand else oracle


class Functions:
    """Each is named as in CasADi's statistics."""

    def __init__(
        self, oracle: casadi.Function, with_hessian: bool, options: Mapping[str, Any]
    ) -> None:
        shared = {name: options[name] for name in FUNCTION_OPTIONS if name in options}
        shared |= options.get("common_options", {})

        def make(name: str, output: str, *weights: str) -> _Buffered:
            function = options.get(name) if name in ("grad_f", "jac_g", "hess_lag") else None
            inputs, sums = ["x", "p", *weights], {"gamma": ["f", "g"]} if weights else {}
            return _Buffered(
                function or oracle.factory(f"nlp_{name}", inputs, [output], sums, shared)
            )

        self.all = {
            "nlp_f": make("f", "f"),
            "nlp_g": make("g", "g"),
            "nlp_grad_f": make("grad_f", "grad:f:x"),
            "nlp_jac_g": make("jac_g", "jac:g:x"),
        }
        if with_hessian:
            self.all["nlp_hess_l"] = make("hess_lag", "triu:hess:gamma:x:x", "lam:f", "lam:g")

    def problem(
        self, x0: np.ndarray, p: np.ndarray, limits: list[np.ndarray], name: str
    ) -> CallbackProblem:
        f, g, gradient, jacobian = list(self.all.values())[:4]
        hessian: Any = self.all.get("nlp_hess_l")
        for each in self.all.values():
            each.calls, each.seconds = 0, 0.0
        lower, upper, row_lower, row_upper = limits
        places = np.array(gradient.sparsity.find(), int)
        return CallbackProblem(
            lambda x: f(x, p)[0],
            x0,
            lambda x: np.bincount(places, gradient(x, p), len(x)),
            lambda x: g(x, p),
            lambda x: jacobian(x, p),
            hessian and (lambda x, y, weight: hessian(x, p, weight, y)),
            jacobian.pattern,
            hessian and hessian.pattern,
            lower,
            upper,
            row_lower,
            row_upper,
            name=name,
        )


class _Buffered:
    """A function's last output, without the cost of converting to and from CasADi's matrices."""

    def __init__(self, function: Any) -> None:
        self._function, last = function, function.n_out() - 1
        self.sparsity = function.sparsity_out(last)
        self.pattern: Any = tuple(np.array(each, int) for each in self.sparsity.get_triplet())
        self.calls, self.seconds = 0, 0.0
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._output = np.zeros(self.sparsity.nnz())
        self._buffer, self._evaluate = function.buffer()
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        self._buffer.set_res(last, self._output.data)

    def __call__(self, *arguments: Any) -> np.ndarray:
        began = time.perf_counter()
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument if array.size else ()  # A given Hessian may leave an input out.
        try:
            self._evaluate()
            failed = self._buffer.ret()
        except RuntimeError:  # As when an integrator gives up. The solver takes a shorter step.
            failed = True
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - began
        return np.full_like(self._output, np.nan) if failed else self._output
