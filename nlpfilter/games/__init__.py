"""Nash equilibria and min-max problems."""
