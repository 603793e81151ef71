"""Cone programs: their statement, their method, and proofs that there is no solution."""

from nlpfilter.conic.modelling import Affine, norm, program, quadratic, rotated, variables

__all__ = ["Affine", "norm", "program", "quadratic", "rotated", "variables"]
