"""cyipopt's `Problem`."""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from nlpfilter.interfaces.ipopt.options import Settings
from nlpfilter.interfaces.ipopt.output import Printer, Watch
from nlpfilter.interfaces.ipopt.run import Multipliers, Run, as_set
from nlpfilter.interfaces.ipopt.scaling import Scaling
from nlpfilter.model.callbacks import CallbackProblem
from nlpfilter.model.trees import real_array

_CALLBACKS = ("objective", "gradient", "constraints", "jacobian", "hessian")
_NEEDED_FIRST = {
    "gradient": ("objective",),
    "jacobian": ("constraints",),
    "hessian": _CALLBACKS[:4],
}


class CyIpoptEvaluationError(ArithmeticError):
    """Raise this in a callback that cannot be evaluated at x. The solver takes a shorter step."""


class Problem:
    """Minimize objective(x) subject to cl <= constraints(x) <= cu and lb <= x <= ub.

    The callbacks are the methods of `problem_obj`, or of a subclass, as in `cyipopt.Problem`.
    """

    # Private names are mangled, since subclasses bring attributes of their own.
    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: Any = None,
        ub: Any = None,
        cl: Any = None,
        cu: Any = None,
    ) -> None:
        if not isinstance(n, int | np.integer) or n < 1:
            raise TypeError(f"n must be a positive integer, but is {n!r}")
        if not isinstance(m, int | np.integer) or m < 0:
            raise TypeError(f"m must be zero or a positive integer, but is {m!r}")
        if m and cl is None and cu is None:
            raise ValueError("the constraints have no limits; give cl, cu or both")
        self.__sizes = n, m = int(n), int(m)
        self.__limits = (
            _vector(lb, n, "lb", -np.inf),
            _vector(ub, n, "ub", np.inf),
            _vector(cl if m else None, m, "cl", -np.inf),
            _vector(cu if m else None, m, "cu", np.inf),
        )
        owner = self if problem_obj is None else problem_obj
        self.__callbacks = {name: getattr(owner, name, None) for name in _CALLBACKS}
        for name in _CALLBACKS[: 4 if m else 2]:
            if self.__callbacks[name] is None:
                raise ValueError(f"the {name!r} callback must be defined")
        structure = lambda name: (getattr(owner, name, None) or (lambda: None))()
        self.__structures = structure("jacobianstructure"), structure("hessianstructure")
        self.__intermediate = getattr(owner, "intermediate", None)
        self.__settings = Settings()
        self.__scaling = Scaling(1.0, np.ones(n), np.ones(m))
        self.__watch: Watch | None = None

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set an option of Ipopt's or of `nlpfilter.Options`. One without meaning here warns."""
        self.__settings.add(keyword, val)

    def set_problem_scaling(
        self, obj_scaling: float = 1.0, x_scaling: Any = None, g_scaling: Any = None
    ) -> None:
        """Set the factors that `nlp_scaling_method="user-scaling"` uses."""
        n, m = self.__sizes
        by_x, by_row = _vector(x_scaling, n, "x_scaling", 1), _vector(g_scaling, m, "g_scaling", 1)
        self.__scaling = Scaling(float(obj_scaling), by_x, by_row).checked()

    def as_callback_problem(self, x: Any) -> CallbackProblem:
        """The same problem, starting at x, for `nlpfilter.solve` and `check_derivatives`."""
        return as_set(self.__stated(x), self.__settings)

    def __stated(self, x: Any) -> CallbackProblem:
        n, m = self.__sizes
        if x is None:
            raise TypeError("x is missing; this kind of problem has no start of its own")
        callbacks = {name: call for name, call in self.__callbacks.items() if call is not None}
        first, second = self.__structures
        if "hessian" not in callbacks:
            second = None
        elif second is None:
            second = np.tril_indices(n)
        count = lambda positions, whole: whole if positions is None else np.size(positions[0])
        sizes = dict(zip(_CALLBACKS, (1, n, m, count(first, m * n), count(second, 0)), strict=True))
        if not m:
            callbacks.pop("constraints", None)
            callbacks.pop("jacobian", None)
        lower, upper, row_lower, row_upper = self.__limits
        ordered = _InOrder({name: _guarded(call, sizes[name]) for name, call in callbacks.items()})
        return CallbackProblem(
            **{name: partial(ordered.call, name) for name in callbacks},  # type: ignore[arg-type]
            x0=_vector(x, n, "x", 0),
            jacobian_pattern=first,
            hessian_pattern=second,
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
        )

    def solve(
        self, x: Any, lagrange: Any = (), zl: Any = (), zu: Any = ()
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return x and cyipopt's info dict, which also has the nlpfilter `result`.

        The multipliers are used if the option `warm_start_init_point` is "yes".
        """
        (n, m), settings = self.__sizes, self.__settings.with_file()
        y, z_lower, z_upper = (
            _vector(given if np.size(given) else None, size, name, 0)
            for given, size, name in ((lagrange, m, "lagrange"), (zl, n, "zl"), (zu, n, "zu"))
        )
        run = Run(self.__stated(x), settings, self.__scaling, self.__intermediate)
        with Printer(settings) as printer:
            self.__watch = run.watch
            try:
                info = run.solve(Multipliers(y, z_upper - z_lower), printer, printer.journalists)
            finally:
                self.__watch = None
        return info["x"], info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, np.ndarray]:
        """x, g and the multipliers, in the user's units. Call it from `intermediate`."""
        return self.__watching(scaled).iterate()

    def get_current_violations(self, scaled: bool = False) -> dict[str, np.ndarray]:
        """The terms of the optimality error, in the user's units. Call it from `intermediate`."""
        return self.__watching(scaled).violations()

    def close(self) -> None:
        """There is nothing to free: the problem holds Python objects only."""

    def __watching(self, scaled: bool) -> Watch:
        if self.__watch is None or self.__watch.record is None:
            raise RuntimeError("the iterate exists only during a solve; ask in `intermediate`")
        if scaled:
            raise ValueError("the solver's scaled vectors are not exposed; use scaled=False")
        return self.__watch


def _vector(given: Any, size: int, argument: str, missing: float) -> np.ndarray:
    values = np.full(size, float(missing)) if given is None else real_array(given, argument).ravel()
    if values.size != size:
        raise ValueError(f"{argument} must have length {size}, but has {values.size}")
    return values


class _InOrder:
    """Values come first at each x: CVXPY's derivatives are those of its last values."""

    def __init__(self, callbacks: Mapping[str, Callable[..., Any]]) -> None:
        self._callbacks = callbacks
        self._x, self._called = b"", set[str]()

    def call(self, name: str, x: np.ndarray, *others: Any) -> Any:
        if (key := np.asarray(x).tobytes()) != self._x:
            self._x, self._called = key, set()
        for earlier in _NEEDED_FIRST.get(name, ()):
            if earlier in self._callbacks and earlier not in self._called:
                self.call(earlier, np.array(x))
        self._called.add(name)
        return self._callbacks[name](x, *others)


def _guarded(callback: Callable[..., Any], size: int) -> Any:
    """A refusal to evaluate becomes NaN, which the solver steps back from."""
    # A program may have kept cyipopt's own exception.
    theirs = getattr(sys.modules.get("cyipopt"), "CyIpoptEvaluationError", CyIpoptEvaluationError)

    def call(*arguments: Any) -> Any:
        try:
            return callback(*arguments)
        except (CyIpoptEvaluationError, theirs):
            return np.full(size, np.nan)

    return call
