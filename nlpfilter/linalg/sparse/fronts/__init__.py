"""Multifrontal LDL' with threshold pivoting, for patterns with much fill."""
