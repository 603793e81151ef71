"""Kinks and long sums in a jaxpr, and the extra variables and rows that replace them exactly."""
