"""The graph as C99, for a program that has no heap and no library but C's mathematics."""
