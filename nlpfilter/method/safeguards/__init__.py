"""One file for each device beyond the paper's method."""
