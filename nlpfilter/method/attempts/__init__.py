"""Cold and warm starts, restarts, and leaving saddles."""
