"""Explicit laws for linear MPC, each with a proof that it is safe and stable."""
