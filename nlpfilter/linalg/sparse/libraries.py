"""Imported on first use: together they take longer than a first solve from the cache."""

from typing import Any

from nlpfilter.jaxpr.lazy import LazyModule

feral: Any = LazyModule("feral")
qdldl: Any = LazyModule("qdldl")
sparse: Any = LazyModule("scipy.sparse")
csgraph: Any = LazyModule("scipy.sparse.csgraph")
sparsetools: Any = LazyModule("scipy.sparse._sparsetools")
"""The kernels behind SciPy's `@`. Building a matrix around them costs more than a small product."""
