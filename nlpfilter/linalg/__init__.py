"""Factorizations of the KKT matrix, all behind `interface.LinearSolver`."""
