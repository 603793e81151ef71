"""Patterns of the derivatives, and their evaluation by colouring. Small problems never load it."""
