"""On/off rules, learned from logged decisions (Domahidi's thesis, chapter 7)."""

from nlpfilter.learn.rules.fitting import fit_rules
from nlpfilter.learn.rules.rule_set import Rules, load_rules

__all__ = ["Rules", "fit_rules", "load_rules"]
