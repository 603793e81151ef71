"""A filter line-search barrier solver for nonlinear programs."""

import jax

jax.config.update("jax_enable_x64", True)

from nlpfilter.model.constraints import Constraint, between, eq, geq, leq
from nlpfilter.model.problem import Problem
from nlpfilter.stages.problem import StageProblem
from nlpfilter.stages.statement import Expectation
from nlpfilter.stages.tree import Tree
