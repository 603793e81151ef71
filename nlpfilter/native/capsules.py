"""Where SciPy's BLAS and LAPACK lie in this process."""

import ctypes
import importlib

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_address_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def locate(library: str, routine: str) -> tuple[int, bytes]:
    """The address and C signature of a routine of "blas" or "lapack"."""
    capsule = importlib.import_module(f"scipy.linalg.cython_{library}").__pyx_capi__[routine]
    signature = _name_of(capsule)
    return _address_in(capsule, signature), signature
