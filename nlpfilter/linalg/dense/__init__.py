"""Dense storage of the KKT matrix, and its factorizations."""
