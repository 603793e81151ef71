"""The graph of a program, and the order and loops in which it runs."""
