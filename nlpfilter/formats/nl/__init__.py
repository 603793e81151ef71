"""AMPL's `.nl` files, after David Gay's "Writing .nl Files" (2005).

bytes -> header, scanner -> graph -> structure -> sweeps, evaluator -> a problem
"""

from nlpfilter.formats.nl.model import Model, read_model

__all__ = ["Model", "read_model"]
