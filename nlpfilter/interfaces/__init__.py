"""Front doors for programs and problem collections written for other solvers."""
