"""Control laws and decision rules, fitted to the answers of many solves."""

from nlpfilter.learn.rules import Rules, fit_rules, load_rules

__all__ = ["Rules", "fit_rules", "load_rules"]
