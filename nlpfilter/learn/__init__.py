"""Control laws and decision rules, fitted to the answers of many solves."""

from nlpfilter.learn.laws.fitting import fit_law
from nlpfilter.learn.laws.law import Law, NotCertified, load_law
from nlpfilter.learn.laws.mpc import LinearMPC
from nlpfilter.learn.rules import Rules, fit_rules, load_rules

__all__ = [
    "Law",
    "LinearMPC",
    "NotCertified",
    "Rules",
    "fit_law",
    "fit_rules",
    "load_law",
    "load_rules",
]
