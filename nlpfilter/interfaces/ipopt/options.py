"""Ipopt's options: which are ours too, which the interface acts on, and which mean nothing here."""

import contextlib
import copy
import difflib
import numbers
import re
import warnings
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from nlpfilter.formats.textfile import read_text
from nlpfilter.options import Options, make_options

IPOPT_VERSION = (3, 14, 0)
"""The release whose interface this is. Programs test it before they ask for the iterate."""

_WORD = re.compile(r"""#.*|"([^"\n]*)"|'([^'\n]*)'|([^\s=#][^\s=]*)""")
_FILE_NAMES = ("output_file", "option_file_name")
_OURS = {option.name: option for option in fields(Options)}
_RENAMED = {"bound_relax_factor": "row_relax_factor"}
_ADAPTIVE_MU_MIN = 1e-11
"""Ipopt's adaptive mu falls this far however loose `tol` is, and programs count on the digits."""
_YES_OR_NO = ("no", "yes")
_DIFFERENCED = ("exact", "finite-difference-values")
_INTERFACE: dict[str, tuple[Any, Any]] = {
    # name: (default, the allowed names or a range of numbers)
    "print_level": (5, [0, 12]),
    "file_print_level": (5, [0, 12]),
    "output_file": ("", None),
    "option_file_name": ("ipopt.opt", None),
    "sb": ("no", _YES_OR_NO),
    "max_cpu_time": (float("inf"), [1e-300, float("inf")]),
    "obj_scaling_factor": (1.0, [-1e300, 1e300]),
    "nlp_lower_bound_inf": (-1e19, [-float("inf"), 0]),
    "nlp_upper_bound_inf": (1e19, [0, float("inf")]),
    "nlp_scaling_method": ("gradient-based", ("gradient-based", "none", "user-scaling")),
    "warm_start_init_point": ("no", _YES_OR_NO),
    "mehrotra_algorithm": ("no", _YES_OR_NO),
    "mu_oracle": ("probing", ("quality-function", "probing", "loqo")),
    "gradient_approximation": ("exact", _DIFFERENCED),
    "jacobian_approximation": ("exact", _DIFFERENCED),
    "derivative_test": ("none", ("none", "first-order", "second-order", "only-second-order")),
    "derivative_test_tol": (1e-4, [1e-300, float("inf")]),
}
_FOREIGN_SOLVERS = (
    *("ma27", "ma57", "ma77", "ma86", "ma97"),
    *("mumps", "pardiso", "pardisomkl", "spral", "wsmp"),
)
_FOREIGN_VALUES = {
    "linear_solver": _FOREIGN_SOLVERS,
    "nlp_scaling_method": ("equilibration-based",),
}
_WITHOUT_MEANING = """
    accept_after_max_steps accept_every_trial_step acceptable_dual_inf_tol acceptable_obj_change_tol
    adaptive_mu_globalization adaptive_mu_kkt_norm_type adaptive_mu_restore_previous_iterate
    adaptive_mu_safeguard_factor alpha_for_y alpha_for_y_tol bound_mult_init_method
    check_derivatives_for_naninf constr_mult_reset_threshold constraint_violation_norm_type
    corrector_compl_avrg_red_fact corrector_type dependency_detection_with_rhs dependency_detector
    derivative_test_first_index derivative_test_perturbation derivative_test_print_all
    evaluate_orig_obj_at_resto_trial expect_infeasible_problem expect_infeasible_problem_ctol
    expect_infeasible_problem_ytol fast_step_computation file_append filter_margin_fact
    filter_max_margin findiff_perturbation fixed_mu_oracle fixed_variable_treatment grad_f_constant
    hessian_approximation_space hessian_constant honor_original_bounds hsllib inf_pr_output
    jac_c_constant jac_d_constant least_square_init_duals least_square_init_primal
    limited_memory_aug_solver limited_memory_init_val limited_memory_init_val_max
    limited_memory_init_val_min limited_memory_initialization limited_memory_max_skipping
    limited_memory_special_for_resto limited_memory_update_type line_search_method
    linear_scaling_on_demand linear_system_scaling max_refinement_steps max_resto_iter
    min_refinement_steps mu_allow_fast_monotone_decrease mu_max mu_min mu_target neg_curv_test_reg
    neg_curv_test_tol nlp_scaling_constr_target_gradient nlp_scaling_obj_target_gradient nu_inc
    nu_init num_linear_variables pardisolib perturb_always_cd
    point_perturbation_radius print_advanced_options print_frequency_iter print_frequency_time
    print_info_string print_options_documentation print_options_mode print_timing_statistics
    print_user_options quality_function_balancing_term quality_function_centrality
    quality_function_max_section_steps quality_function_norm_type quality_function_section_qf_tol
    quality_function_section_sigma_tol recalc_y recalc_y_feas_tol replace_bounds
    residual_improvement_factor residual_ratio_max residual_ratio_singular
    resto_failure_feasibility_threshold rho sigma_max sigma_min skip_corr_if_neg_curv
    skip_corr_in_monotone_mode skip_finalize_solution_call slack_bound_frac slack_bound_push
    slack_move soc_method start_with_resto timing_statistics tiny_step_y_tol warm_start_bound_frac
    warm_start_bound_push warm_start_entire_iterate warm_start_mult_bound_push
    warm_start_mult_init_max warm_start_same_structure warm_start_slack_bound_frac
    warm_start_slack_bound_push warm_start_target_mu
    chi_cup chi_hat chi_tilde delta_y_max epsilon_c eta_min eta_penalty fast_des_fact gamma_hat
    gamma_tilde kappa_x_dis kappa_y_dis magic_steps min_alpha_primal mult_diverg_feasibility_tol
    mult_diverg_y_tol never_use_fact_cgpen_direction never_use_piecewise_penalty_ls pen_des_fact
    pen_init_fac pen_theta_max_fact penalty_init_max penalty_init_min penalty_max
    penalty_update_compl_tol penalty_update_infeasibility_tol piecewisepenalty_gamma_infeasi
    piecewisepenalty_gamma_obj suppress_all_output theta_min vartheta
""".split()  # noqa: SIM905
_ALWAYS_SO = {
    ("least_square_init_duals", "no"),
    ("least_square_init_primal", "no"),
    ("honor_original_bounds", "yes"),
    ("check_derivatives_for_naninf", "yes"),
}


class Settings:
    """The options that a program has set."""

    def __init__(self) -> None:
        self._solver: dict[str, Any] = {}
        self._interface = {name: default for name, (default, _) in _INTERFACE.items()}

    def __getitem__(self, name: str) -> Any:
        return self._interface[name]

    def add(self, name: Any, value: Any) -> None:
        """Like cyipopt, this raises TypeError for a wrong name and for a wrong value."""
        name, value = (text.decode() if isinstance(text, bytes) else text for text in (name, value))
        if not isinstance(name, str):
            raise TypeError(f"an option's name must be a string, but is {name!r}")
        name = name.lower()
        if isinstance(value, str) and name not in _FILE_NAMES:
            value = value.lower()
            if (name, value) in _ALWAYS_SO:
                return
        if _has_no_meaning(name, value):
            text = f"Ipopt's option {name} = {value!r} has no meaning in nlpfilter, and is ignored"
            warnings.warn(text, stacklevel=3)
        elif name in _INTERFACE:
            self._interface[name] = _checked(name, value)
        elif (ours := _RENAMED.get(name, name)) in _OURS:
            if _OURS[ours].type is bool and value in _YES_OR_NO:
                value = value == "yes"
            try:
                make_options({ours: value})
            except ValueError as error:
                raise TypeError(str(error)) from None
            self._solver[ours] = value
        else:
            known = [*names(), *_WITHOUT_MEANING]
            (nearest,) = difflib.get_close_matches(name, known, n=1, cutoff=0)
            raise TypeError(f"unknown option {name!r}; did you mean {nearest!r}?")

    def add_text(self, name: str, text: str) -> None:
        """The same, with the value as it stands on a command line or in a file."""
        value: Any = {"true": True, "false": False}.get(text.lower(), text)
        with contextlib.suppress(ValueError):
            value = float(text.lower().replace("d", "e"))  # Fortran's exponents too.
            value = int(text)
        self.add(name, text if name.lower() in _FILE_NAMES else value)

    def with_file(self) -> "Settings":
        """A copy with the options of `option_file_name`, which win, as they do in Ipopt."""
        path, amended = Path(self["option_file_name"]), copy.copy(self)
        if self["option_file_name"] in ("", "ipopt.opt") and not path.is_file():
            return self
        amended._solver, amended._interface = dict(self._solver), dict(self._interface)
        for number, line in enumerate(read_text(path).split("\n"), 1):
            try:
                for name, text in read_pairs(line):
                    amended.add_text(name, text)
            except TypeError as error:
                raise TypeError(f"{path}, line {number}: {error}") from None
        return amended

    def for_solver(self) -> Mapping[str, Any]:
        """The keywords of `solve`."""
        keywords = dict(self._solver)
        if self["nlp_scaling_method"] != "gradient-based":
            keywords["nlp_scaling_method"] = "none"
        if self["mehrotra_algorithm"] == "yes":
            keywords["mu_strategy"] = "mehrotra"
        elif keywords.get("mu_strategy") == "adaptive":
            by_oracle = {"probing": "mehrotra", "loqo": "loqo"}
            keywords["mu_strategy"] = by_oracle.get(self["mu_oracle"], "adaptive")
            share = _ADAPTIVE_MU_MIN / keywords.get("tol", Options.tol)
            keywords.setdefault("mu_min_fact", min(share, Options.mu_min_fact))
        return keywords


def read_pairs(text: str) -> list[tuple[str, str]]:
    """Names and values, with blanks or `=` between them. Quotes keep blanks; `#` comments."""
    words = [found[found.lastindex] for found in _WORD.finditer(text) if found.lastindex]
    if len(words) % 2:
        raise TypeError(f"expected names, each with a value, but got {text.strip()!r}")
    return list(zip(words[::2], words[1::2], strict=True))


def names() -> list[str]:
    """The options that have an effect."""
    return sorted([*_OURS, *_RENAMED, *_INTERFACE])


def _has_no_meaning(name: str, value: Any) -> bool:
    if name.startswith("resto."):
        plain = name.removeprefix("resto.")
        return plain in _OURS or plain in _INTERFACE or plain in _WITHOUT_MEANING
    is_foreign = name.partition("_")[0] in _FOREIGN_SOLVERS
    return is_foreign or name in _WITHOUT_MEANING or value in _FOREIGN_VALUES.get(name, ())


def _checked(name: str, value: Any) -> Any:
    _, allowed = _INTERFACE[name]
    if isinstance(allowed, list):
        if not (isinstance(value, numbers.Real) and allowed[0] <= value <= allowed[1]):
            raise TypeError(f"option {name} must be a number in {allowed}, but is {value!r}")
    elif not isinstance(value, str) or (allowed and value not in allowed):
        wanted = f"one of {allowed}" if allowed else "a string"
        raise TypeError(f"option {name} must be {wanted}, but is {value!r}")
    return value
