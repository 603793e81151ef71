"""SciPy's LAPACK and BLAS. Machine code holds only their names, so any process can load it."""

from functools import cache

import llvmlite.binding as llvm

from nlpfilter.native import Unsupported
from nlpfilter.native.capsules import locate

_HOMES = {"dgetrf": "lapack", "dpotrf": "lapack", "dsyevd": "lapack", "dtrsm": "blas"}


def symbol(routine: str) -> str:
    return f"nlpfilter_{routine}"


def provide_for(code: bytes) -> None:
    """Make known the routines that an object file names. LLVM would abort on a missing one."""
    for routine in _HOMES:
        if symbol(routine).encode() in code:
            _provide(routine)


@cache
def _provide(routine: str) -> None:
    address, signature = locate(_HOMES[routine], routine)
    if b"int *" not in signature:
        raise Unsupported(f"SciPy's {routine}, whose integers are not C's int")
    llvm.add_symbol(symbol(routine), address)
