"""Plain Python loops over flat arrays, compiled once for all sizes.

A jaxpr has fixed shapes, and cannot describe work whose extent depends on the numbers, such as
pivoting or parsing. A procedure can, and it stays a Python function that a debugger steps through.
Compiled, a function checks no index, and a method of a `Kernel` checks every one. docs/native.md
lists what they may contain.
"""

from nlpfilter.native import AVAILABLE
from nlpfilter.native.procedures.kernel import Kernel
from nlpfilter.native.procedures.kinds import Blas, Floats, Int32s, Ints
from nlpfilter.native.procedures.library import Library

__all__ = ["AVAILABLE", "Blas", "Floats", "Int32s", "Ints", "Kernel", "Library"]
