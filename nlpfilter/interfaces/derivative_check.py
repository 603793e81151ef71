"""Another name for `nlpfilter.model.derivative_check`, which pickled reports use."""

from nlpfilter.model.derivative_check import DerivativeReport, Mismatch, check_derivatives

__all__ = ["DerivativeReport", "Mismatch", "check_derivatives"]
