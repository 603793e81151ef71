"""Every setting and constant of the solver."""

import dataclasses
import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np


def _option(default: Any, allowed: Any, meaning: str) -> Any:
    """`allowed` is an interval such as "(0, 1]", a tuple of names, or bool."""
    return field(default=default, metadata={"allowed": allowed, "meaning": meaning})


def _retired(default: Any, allowed: Any) -> Any:
    return _option(default, allowed, _NO_EFFECT)


_NO_EFFECT = "Has no effect. Any other value gives a warning."
_POSITIVE, _NONNEGATIVE, _FRACTION, _ABOVE_ONE = "(0, inf)", "[0, inf)", "(0, 1)", "(1, inf)"


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords of `solve` and `compile`. Names are Ipopt's where Ipopt has the option."""

    # Termination
    tol: float = _option(1e-8, _POSITIVE, "Largest optimality error of the scaled problem.")
    max_iter: int = _option(3000, _NONNEGATIVE, "Most iterations, restoration included.")
    max_wall_time: float = _option(
        math.inf, "(0, inf]", "Most seconds of solving, checked after each iteration."
    )
    dual_inf_tol: float = _option(1.0, _POSITIVE, "Largest dual residual, in the user's units.")
    constr_viol_tol: float = _option(1e-4, _POSITIVE, "Largest violation, in the user's units.")
    compl_inf_tol: float = _option(1e-4, _POSITIVE, "Largest complementarity, in the user's units.")
    acceptable_tol: float = _option(1e-6, _POSITIVE, "`tol` for the status `ACCEPTABLE`.")
    acceptable_constr_viol_tol: float = _option(
        1e-2, _POSITIVE, "`constr_viol_tol` for the status `ACCEPTABLE`."
    )
    acceptable_compl_inf_tol: float = _option(
        1e-2, _POSITIVE, "`compl_inf_tol` for the status `ACCEPTABLE`, relative to a large f."
    )
    acceptable_iter: int = _option(
        15, _NONNEGATIVE, "Stop after this many acceptable iterates in a row; 0 for never."
    )
    diverging_iterates_tol: float = _option(
        1e20, "(0, inf]", "A feasible x this large, or a fall in f this steep, is `UNBOUNDED`."
    )
    s_max: float = _option(100.0, _POSITIVE, "Mean multiplier above which errors are relative.")

    # Output
    verbose: bool = _option(False, bool, "Print a table of the iterations.")
    progress: bool = _option(False, bool, "Show one line of progress.")
    history: bool = _option(
        False, bool, "Keep the history in a compiled solver too; `solve` always keeps it."
    )
    history_bytes: int = _option(
        64 * 2**20, _NONNEGATIVE, "Memory for the history's vectors; beyond it they are thinned."
    )
    engine: str = _option(
        "auto",
        ("auto", "core", "eager"),
        "What runs `solve`: machine code once it is ready; that, waiting if need be; or NumPy.",
    )

    # Derivatives and linear algebra
    method: str = _option(
        "auto",
        ("auto", "conic"),
        "`conic` sends a convex QP or QCQP to the method for cones, which proves its verdicts.",
    )
    reformulate: bool = _option(
        True, bool, "Replace convex kinks and long sums exactly, by extra variables and rows."
    )
    hessian_approximation: str = _option(
        "exact", ("exact", "limited-memory"), "Second derivatives, or limited-memory BFGS."
    )
    limited_memory_max_history: int = _option(6, "[1, inf)", "Pairs that BFGS remembers.")
    linear_solver: str = _option(
        "auto",
        ("auto", "dense", "product-form", "sparse", "fixed-order", "pivoting"),
        "How the KKT matrix is factored; `sparse` chooses between the last two.",
    )
    max_dense_bytes: int = _option(
        2 * 2**30, _POSITIVE, "A problem that needs a larger dense matrix is refused."
    )

    # Scaling and start
    nlp_scaling_method: str = _option(
        "gradient-based", ("gradient-based", "none"), "How f and the rows are scaled."
    )
    nlp_scaling_max_gradient: float = _option(
        100.0, _POSITIVE, "Functions with a larger gradient at the start are scaled down to it."
    )
    nlp_scaling_min_value: float = _option(1e-8, "(0, 1]", "Smallest scale factor.")
    bound_push: float = _option(1e-2, _POSITIVE, "Least relative distance of the start to a bound.")
    bound_frac: float = _option(1e-2, "(0, 0.5]", "Cap on that distance, as a share of the range.")
    slack_bound_push_max: float = _option(
        1.0, _NONNEGATIVE, "Slacks start as far inside as the worst row is outside, up to this."
    )
    bound_mult_init_val: float = _option(
        1.0, _POSITIVE, "Largest bound multiplier of a cold start."
    )
    constr_mult_init_max: float = _option(
        1e3, _NONNEGATIVE, "Least-squares multipliers larger than this are replaced by zero."
    )
    row_relax_factor: float = _option(
        1e-10, _NONNEGATIVE, "Most widening of inequality rows, so that they have an inside."
    )
    warm_start_active_set: bool = _option(
        True, bool, "A warm start first tries whole steps, in which bounds change sides."
    )
    warm_start_mu_factor: float = _option(
        1e-2, _POSITIVE, "A warm start's mu is at least this times its optimality error."
    )
    warm_start_max_iter: int = _option(
        50, "[1, inf)", "Iterations after which a warm start gives way to a cold one."
    )

    # Barrier parameter
    mu_strategy: str | Callable[..., Any] = _option(  # noqa: RUF009
        "mehrotra",
        ("monotone", "adaptive", "mehrotra", "loqo"),
        "How mu is chosen: a name, or a function from `Centrality` to mu.",
    )
    mu_init: float = _option(0.1, _POSITIVE, "First barrier parameter.")
    mu_max_fact: float = _option(1e3, _POSITIVE, "Cap on mu, over the first mean complementarity.")
    mu_min_fact: float = _option(1e-2, _FRACTION, "Floor on mu, over the tolerance.")
    barrier_tol_factor: float = _option(
        10.0, _POSITIVE, "A barrier problem is solved when its error is this times mu."
    )
    mu_linear_decrease_factor: float = _option(0.2, _FRACTION, "Monotone rule: factor on mu.")
    mu_superlinear_decrease_power: float = _option(1.5, "(1, 2)", "Monotone rule: power of mu.")
    adaptive_mu_kkterror_red_iters: int = _option(
        4, "[1, inf)", "mu is free while the error is below one of this many earlier errors."
    )
    adaptive_mu_kkterror_red_fact: float = _option(0.9999, _FRACTION, "By at least this factor.")
    adaptive_mu_monotone_init_factor: float = _option(
        0.8, _POSITIVE, "The safeguard's mu, over the mean complementarity."
    )
    nonconvex_centring: float = _option(
        0.1, "[0, 1]", "Least free mu, over the mean complementarity, when the Hessian is shifted."
    )
    corrector_full_step: float = _option(
        0.6, "[0, 1]", "Predictor step beyond which Mehrotra's corrector is not damped."
    )
    tau_min: float = _option(
        0.99, _FRACTION, "Least fraction of the way to a bound that is allowed."
    )
    kappa_d: float = _option(1e-5, _NONNEGATIVE, "Damping of variables with one bound.")
    kappa_sigma: float = _option(
        1e10, _ABOVE_ONE, "Largest factor between a bound multiplier and mu / distance."
    )

    # Inertia correction
    first_hessian_perturbation: float = _option(1e-4, _POSITIVE, "First shift of the Hessian.")
    min_hessian_perturbation: float = _option(1e-20, _POSITIVE, "Smallest shift.")
    max_hessian_perturbation: float = _option(
        1e40, _NONNEGATIVE, "Largest shift; 0 turns inertia correction off."
    )
    perturb_inc_fact_first: float = _option(100.0, _ABOVE_ONE, "Growth of the very first shift.")
    perturb_inc_fact: float = _option(8.0, _ABOVE_ONE, "Growth of later shifts.")
    perturb_dec_fact: float = _option(0.2, _FRACTION, "Next shift to try, over the last one.")
    jacobian_regularization_value: float = _option(
        1e-8, _NONNEGATIVE, "Shift of the rows of a singular matrix, at mu = 1."
    )
    jacobian_regularization_exponent: float = _option(0.25, _NONNEGATIVE, "Its power of mu.")
    degeneracy_iter: int = _option(
        3, "[1, inf)", "Iterations that need a shift before it is applied without a first try."
    )
    degeneracy_multiplier: float = _option(
        1e8, "(0, inf]", "Mean multiplier above which the rows are always shifted."
    )

    # Filter and line search
    filter_size: int = _option(32, "[2, inf)", "Most entries in the filter.")
    theta_max_fact: float = _option(1e4, _POSITIVE, "Ceiling on the violation, over its start.")
    theta_min_fact: float = _option(1e-4, _POSITIVE, "Violation below which Armijo's test applies.")
    gamma_theta: float = _option(1e-5, _FRACTION, "Required fall in the violation.")
    gamma_phi: float = _option(1e-8, _FRACTION, "Required fall in the barrier objective.")
    eta_phi: float = _option(1e-8, "(0, 0.5)", "Armijo's constant.")
    delta: float = _option(1.0, _POSITIVE, "Switching condition: factor on the violation.")
    s_theta: float = _option(1.1, _ABOVE_ONE, "Switching condition: power of the violation.")
    s_phi: float = _option(2.3, _ABOVE_ONE, "Switching condition: power of the slope.")
    obj_max_inc: float = _option(5.0, _POSITIVE, "Most decades that the objective may rise by.")
    alpha_red_factor: float = _option(0.5, _FRACTION, "Factor on a refused step.")
    line_search_interpolation: bool = _option(
        False, bool, "Shorten a refused step further, to the least of a cubic through the trials."
    )
    max_extrapolations: int = _option(
        5, _NONNEGATIVE, "Most trials beyond a full step that seems to fall short."
    )
    extrapolation_factor: float = _option(1.7, _ABOVE_ONE, "Growth of those trials.")
    alpha_min_frac: float = _option(0.05, _FRACTION, "Safety factor on the shortest step to try.")
    max_soc: int = _option(4, _NONNEGATIVE, "Most second-order corrections in one search.")
    kappa_soc: float = _option(0.99, _FRACTION, "Fall in violation that earns another correction.")
    max_chord_steps: int = _option(
        4, _NONNEGATIVE, "Most further steps with one iteration's factors, while they contract."
    )
    tiny_step_tol: float = _option(
        10 * 2.0**-52, _NONNEGATIVE, "A relative step below this is taken untested."
    )
    max_futile_trials: int = _option(
        0, _NONNEGATIVE, "Refused trial points without progress that end an attempt; 0 for never."
    )
    watchdog_shortened_iter_trigger: int = _option(
        10, _NONNEGATIVE, "Short steps in a row before full ones are tried on trust; 0 for never."
    )
    watchdog_trial_iter_max: int = _option(3, "[1, inf)", "Most steps on trust.")

    # Trust region
    globalization: str = _option(
        "line-search",
        ("line-search", "trust-region"),
        "What keeps the barrier method's steps safe. Cones and games have no trust region.",
    )
    trust_region_rescue: bool = _option(
        True, bool, "Try it after the last restart. `compile` and `export_c` do only if told to."
    )
    trust_radius_init: float = _option(
        3.0, _POSITIVE, "First radius: the root mean square of the variables' relative changes."
    )

    # Restoration and restarts
    max_soft_resto_iters: int = _option(10, _NONNEGATIVE, "Most soft restoration steps in a row.")
    soft_resto_pderror_reduction_factor: float = _option(
        0.9999, _FRACTION, "Fall in the barrier problem's error that a soft step needs."
    )
    crawl_step: float = _option(1e-3, _NONNEGATIVE, "A step this short, while infeasible, crawls.")
    crawl_iter: int = _option(10, "[1, inf)", "Crawling steps in a row that start restoration.")
    inequality_restoration: bool = _option(True, bool, "Use the inequality phase.")
    equality_restoration: bool = _option(
        True, bool, "Use the equality phase, and the least-squares phase that backs it up."
    )
    resto_penalty_parameter: float = _option(1e3, _POSITIVE, "Weight of the violation.")
    resto_proximity_weight: float = _option(1.0, _NONNEGATIVE, "Weight of the distance moved.")
    resto_margin: float = _option(
        1e-3, _NONNEGATIVE, "How far inside its limits the inequality phase aims a row."
    )
    required_infeasibility_reduction: float = _option(
        0.9, _FRACTION, "Share of the violation that a restoration may leave; squared each time."
    )
    bound_mult_reset_threshold: float = _option(
        1e3, _POSITIVE, "Bound multipliers larger than this after restoration are reset."
    )
    probe_size: float = _option(
        1e-3, _NONNEGATIVE, "Relative nudge that tests a point before the solver gives up on it."
    )
    max_restarts: int = _option(
        5, _NONNEGATIVE, "Most fresh starts after a failure; from the third on, far from x0."
    )
    restart_iter: int = _option(
        1000, "[1, inf)", "Iterations after which other starts get a turn, of a quarter as many."
    )
    max_saddle_escapes: int = _option(3, _NONNEGATIVE, "Most moves away from a saddle point.")
    saddle_step: float = _option(0.05, _POSITIVE, "Relative length of such a move.")
    saddle_curvature_tol: float = _option(
        1e-6, _POSITIVE, "Negative curvature smaller than this is taken for none."
    )
    saddle_iter: int = _option(10, "[1, inf)", "Inverse iterations that look for that curvature.")

    # Retired
    filter_reset_trigger: int = _retired(5, "[1, inf)")
    max_filter_resets: int = _retired(5, _NONNEGATIVE)
    theta_max_growth: float = _retired(100.0, "[1, inf)")
    inflated_perturbation: float = _retired(100.0, "(0, inf]")

    def __post_init__(self) -> None:
        for option in _FIELDS.values():
            value = getattr(self, option.name)
            if value is not option.default:
                object.__setattr__(self, option.name, _checked(option, value))
                if option.name in RETIRED and value != option.default:
                    text = f"the option {option.name} no longer has any effect; leave it out"
                    warnings.warn(text, FutureWarning, stacklevel=_level_of_caller())


_FIELDS = {option.name: option for option in fields(Options)}
RETIRED = tuple(name for name, each in _FIELDS.items() if each.metadata["meaning"] == _NO_EFFECT)
_DEFAULTS = Options()
_ELSEWHERE = {
    **dict.fromkeys(("jac", "hess"), "SciPy's keywords are for nlpfilter.minimize"),
    **dict.fromkeys(("lb", "ub"), "the bounds are lower= and upper="),
    **dict.fromkeys(("disp", "print_level"), "did you mean 'verbose'?"),
    "args": "pass data to the functions with params=",
    "callback": "did you mean 'journalist'?",
    "constraint": "did you mean 'constraints'?",
}
"""Keywords of other solvers, for which the nearest spelling would mislead."""


def make_options(given: Mapping[str, Any]) -> Options:
    """Options from keywords. The keyword `options` may hold an `Options` to amend."""
    if not given:
        return _DEFAULTS
    changes = dict(given)
    base = changes.pop("options", None) or _DEFAULTS
    if not isinstance(base, Options):
        raise TypeError("options must be an Options; pass a dict as keywords, with **")
    for name in changes.keys() - _FIELDS.keys():
        nearest = difflib.get_close_matches(name, _FIELDS, n=1, cutoff=0.5)
        hint = f"did you mean {nearest[0]!r}?" if nearest else "nlpfilter.Options lists them all"
        raise TypeError(f"unknown option {name!r}; {_ELSEWHERE.get(name, hint)}")
    return Options(**(vars(base) | changes))


def refuse_trust_region(options: Options, method: str) -> None:
    if options.globalization != Options.globalization:
        raise ValueError(
            f"{method} has no trust region; leave globalization at {Options.globalization!r}"
        )


def _level_of_caller() -> int:
    """For a warning: the first frame outside the package and the dataclass's own code."""
    ours = str(Path(__file__).parent) + os.sep, "<string>", dataclasses.__file__
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(ours):
        level, frame = level + 1, frame.f_back
    return level


def _checked(option: Field[Any], value: Any) -> Any:
    name, allowed = option.name, option.metadata["allowed"]
    if allowed is bool:
        if not isinstance(value, int | np.bool_) or value not in (0, 1):
            raise TypeError(f"option {name} must be True or False, but is {value!r}")
        return bool(value)
    if isinstance(allowed, tuple):
        if value not in allowed and not (callable(value) and option.type is not str):
            hint = f"; {_ELSEWHERE['jac']}" * (name == "method")
            raise ValueError(f"option {name} must be one of {allowed}, but is {value!r}{hint}")
        return value
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"option {name} must be a number, but is {value!r}")
    number = float(value)
    low, high = map(float, allowed[1:-1].split(","))
    above = number >= low if allowed[0] == "[" else number > low
    below = number <= high if allowed[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"option {name} must be in the range {allowed}, but is {value!r}")
    if option.type is int and not number.is_integer():
        raise ValueError(f"option {name} must be a whole number, but is {value!r}")
    return int(number) if option.type is int else number
