"""Matrices and vectors from CSV files."""
