"""Costly work, kept for later."""
