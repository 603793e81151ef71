"""The method as machine code, compiled once for all sizes and all models.

`tracing` and `algebra` make it, with JAX. The rest runs it, and needs no JAX.
"""
