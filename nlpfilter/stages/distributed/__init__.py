"""One scenario tree, split among the ranks of an MPI job."""
