"""A filter line-search barrier solver for nonlinear programs."""

import jax

jax.config.update("jax_enable_x64", True)

from nlpfilter.model.constraints import Constraint, between, eq, geq, leq
from nlpfilter.model.problem import Problem
