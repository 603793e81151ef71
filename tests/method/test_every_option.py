"""For each option, a solve in which it matters."""

import functools
import re
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from solving import check

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.options import RETIRED


class Case(NamedTuple):
    problem: str
    value: Any
    others: tuple[tuple[str, Any], ...] = ()


START_FACTORS = {"from afar": -3, "from further": 30}
UNREACHABLE = (("tol", 1e-20),)
HASTY_WATCHDOG = (("watchdog_shortened_iter_trigger", 1),)
SOON_MONOTONE = (("adaptive_mu_kkterror_red_fact", 1e-9),)
ESTIMATED = (("hessian_approximation", "limited-memory"),)
RECENTRED = (("warm_start_active_set", False),)
CASES = {
    "tol": Case("HS1", 1e6),
    "max_iter": Case("HS1", 0),
    "dual_inf_tol": Case("HS1", 1e-20),
    "constr_viol_tol": Case("HS13", 1e-20),
    "compl_inf_tol": Case("HS13", 1e-20),
    "acceptable_tol": Case("HS27 from afar", 1e6),
    "acceptable_constr_viol_tol": Case("HS71", 1e-20, UNREACHABLE),
    "acceptable_compl_inf_tol": Case("HS15 from further", 1e-20, UNREACHABLE),
    "acceptable_iter": Case("HS13", 1),
    "diverging_iterates_tol": Case("HS1", 1e-20),
    "s_max": Case("HS1", 1e-20),
    "nlp_scaling_max_gradient": Case("HS1", 1e-20),
    "nlp_scaling_min_value": Case("HS1", 1),
    "bound_push": Case("HS1", 1e6),
    "bound_frac": Case("HS71", 1e-20),
    "slack_bound_push_max": Case("HS72", 0),
    "bound_mult_init_val": Case("HS1", 1e-20),
    "constr_mult_init_max": Case("HS6", 0),
    "row_relax_factor": Case("HS13", 0),
    "mu_init": Case("HS61", 1e-20),
    "mu_max_fact": Case("HS13", 1e-20),
    "mu_min_fact": Case("HS13", 1e-20),
    "barrier_tol_factor": Case("HS61", 1e6),
    "mu_linear_decrease_factor": Case("HS93 from afar", 1e-20),
    "mu_superlinear_decrease_power": Case("HS93 from afar", 1.1),
    "adaptive_mu_kkterror_red_fact": Case("HS13", 1e-20),
    "adaptive_mu_monotone_init_factor": Case("HS13", 1e6),
    "nonconvex_centring": Case("HS71", 0),
    "corrector_full_step": Case("HS1", 0),
    "tau_min": Case("HS71", 1e-20),
    "kappa_d": Case("HS1", 1e6),
    "kappa_sigma": Case("HS13", 1.1),
    "first_hessian_perturbation": Case("HS1", 1e6),
    "min_hessian_perturbation": Case("HS1", 1e6),
    "max_hessian_perturbation": Case("HS1", 0),
    "perturb_inc_fact_first": Case("HS1", 1.1),
    "perturb_inc_fact": Case("HS6", 1.1),
    "perturb_dec_fact": Case("HS1", 1e-20),
    "jacobian_regularization_value": Case("HS61", 0),
    "jacobian_regularization_exponent": Case("HS61", 0),
    "degeneracy_iter": Case("HS61", 12),
    "degeneracy_multiplier": Case("HS13", 1e-20),
    "theta_max_fact": Case("HS6", 1e-20),
    "theta_min_fact": Case("HS13", 1e-20),
    "gamma_theta": Case("HS13", 1e-20),
    "gamma_phi": Case("HS6", 0.9),
    "eta_phi": Case("HS13", 0.1),
    "delta": Case("HS13", 1e6),
    "s_theta": Case("HS75", 1.9),
    "s_phi": Case("HS13", 1e6),
    "obj_max_inc": Case("HS27", 1e-20),
    "alpha_red_factor": Case("HS1", 1e-20),
    "max_extrapolations": Case("HS1", 0),
    "extrapolation_factor": Case("HS1", 1.1),
    "alpha_min_frac": Case("HS93 from afar", 1e-20),
    "max_soc": Case("HS27", 0),
    "kappa_soc": Case("HS101", 1e-20),
    "line_search_interpolation": Case("HS1", True),
    "globalization": Case("HS1", "trust-region"),
    "trust_radius_init": Case("HS1", 1e-3, (("globalization", "trust-region"),)),
    "max_chord_steps": Case("HS1", 0),
    "tiny_step_tol": Case("HS1", 1e6),
    "max_futile_trials": Case("HS13", 1),
    "watchdog_shortened_iter_trigger": Case("HS1", 1),
    "watchdog_trial_iter_max": Case("HS27 from afar", 1, HASTY_WATCHDOG),
    "max_soft_resto_iters": Case("HS13", 0, SOON_MONOTONE),
    "soft_resto_pderror_reduction_factor": Case("HS13", 1e-20, SOON_MONOTONE),
    "crawl_step": Case("HS13", 1e6),
    "crawl_iter": Case("HS75", 1),
    "resto_penalty_parameter": Case("HS93 from afar", 1e-20),
    "resto_proximity_weight": Case("HS93 from afar", 0),
    "resto_margin": Case("HS93 from afar", 0),
    "required_infeasibility_reduction": Case("HS93 from afar", 1e-20),
    "bound_mult_reset_threshold": Case("HS93 from afar", 1e-20),
    "probe_size": Case("HS72 from afar", 1e6),
    "max_restarts": Case("HS72 from afar", 0),
    "restart_iter": Case("HS1", 1),
    "hessian_approximation": Case("HS71", "limited-memory"),
    "limited_memory_max_history": Case("HS71", 1, ESTIMATED),
    "nlp_scaling_method": Case("HS1", "none"),
    "mu_strategy": Case("HS71", "monotone"),
    "adaptive_mu_kkterror_red_iters": Case("HS13", 1),
    "filter_size": Case("HS27 from afar", 2),
    "inequality_restoration": Case("HS93 from afar", False),
    "equality_restoration": Case("jammed", False),
    "warm_start_active_set": Case("HS71 warm", False),
    "warm_start_mu_factor": Case("HS71 warm", 1e3, RECENTRED),
    "warm_start_max_iter": Case("HS71 warm", 1, RECENTRED),
    "max_saddle_escapes": Case("saddle", 0),
    "saddle_step": Case("saddle", 0.9),
    "saddle_curvature_tol": Case("saddle", 1e6),
    "saddle_iter": Case("saddle", 1),
}


@functools.cache
def loaded(name):
    if name == "saddle":
        curvatures = np.append(np.linspace(0.1, 1, 9), -0.01)
        return nf.Problem(lambda x: curvatures @ jnp.square(x), np.zeros(10), lower=-1, upper=1)
    if name == "jammed":
        rows = [nf.eq(lambda x: x[0] ** 2 - x[1], 1), nf.eq(lambda x: x[0] - x[2], 0.5)]
        return nf.Problem(lambda x: x[0], [-2, 3, 1], constraints=rows, lower=[None, 0, 0])
    return problems.load(name)


@functools.cache
def solved(description, options):
    name, _, start = description.partition(" ")
    problem, keywords = loaded(name), {"max_iter": 60} | dict(options)
    if start == "warm":
        keywords["warm_start"] = replace(nf.solve(problem), x=np.array([1.5, 4, 4, 2]))
    x0 = START_FACTORS.get(start, 1) * np.asarray(problem.x0, float)
    return nf.solve(problem, x0, **keywords)


@pytest.mark.parametrize("option", CASES)
def test_it_changes_the_ending_or_the_effort(option):
    description, value, others = CASES[option]
    usual, changed = solved(description, others), solved(description, (*others, (option, value)))
    assert check(usual.problem, usual).verified
    assert (changed.status, changed.nit, changed.nfev) != (usual.status, usual.nit, usual.nfev)


def test_a_dense_matrix_above_the_limit_is_refused():
    with pytest.raises(ValueError, match="above max_dense_bytes"):
        nf.solve(loaded("HS71"), linear_solver="dense", max_dense_bytes=100)


def test_no_option_is_without_a_test():
    """Those that act beside the method, such as `verbose`, are tested where they act."""
    others = {option.name for option in fields(nf.Options)} - {*CASES, *RETIRED}
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parents[1].glob("**/*.py"))
    assert [name for name in others if not re.search(rf"\b{name}=", tests)] == []


@pytest.mark.parametrize("option", RETIRED)
def test_a_retired_option_warns_at_the_call_and_changes_nothing(option):
    with pytest.warns(FutureWarning, match=f"{option} no longer has any effect") as caught:
        result = nf.solve(loaded("HS71"), **{option: 1})
    assert caught[0].filename == __file__
    assert result.fun == solved("HS71", ()).fun
