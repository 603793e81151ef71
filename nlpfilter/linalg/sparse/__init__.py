"""Sparse storage of the KKT matrix, and its factorizations."""
