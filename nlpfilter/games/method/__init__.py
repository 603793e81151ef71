"""A primal-dual barrier method on the stacked conditions of all the players."""
