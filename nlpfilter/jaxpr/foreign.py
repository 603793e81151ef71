"""Machine code as an operation of XLA, through its foreign function interface."""

import ctypes
import itertools
from collections.abc import Callable, Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import jax
import numpy as np

from nlpfilter.jaxpr.compiler import run_once

HANDLER = (files(__package__) / "handler.ll").read_text()
"""Defines `@handler`, which XLA calls, and which calls the program's `@run`."""

_HANDLER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
_SIZES = {"Frame": 120, "Buffers": 40, "Buffer": 32, "Api": 56, "Extension": 32, "Metadata": 36}
"""The bytes that handler.ll relies on. XLA begins each structure with its size."""
_targets = itertools.count()
_known_to_xla: list[Any] = []
"""XLA never forgets a handler, so what one needs must stay."""


def register(address: int, needs: Any) -> Callable[..., Sequence[Any]]:
    """The handler at this address, as a function of its results' shapes and its arguments."""
    name = f"nlpfilter_program_{next(_targets)}"
    _known_to_xla.append(needs)
    jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(_HANDLER(address)), "cpu")
    return lambda results, *arguments: jax.ffi.ffi_call(name, results)(*arguments)


@cache
def structures_fit() -> bool:
    """Let XLA call a handler that follows no pointer before it has checked the size around it."""
    word = lambda address, at=0: ctypes.c_uint64.from_address(address + 8 * at).value
    fits = lambda address, name: word(address) >= _SIZES[name]
    verdicts = []

    @_HANDLER
    def probe(frame: int) -> None:
        # The lists of arguments and of results lie inside the frame, so neither may have grown.
        if not fits(frame, "Frame") or {word(frame, 5), word(frame, 10)} != {_SIZES["Buffers"]}:
            return
        if not (extension := word(frame, 1)):
            buffers = [word(word(frame, at)) for at in (9, 14)]
            verdicts.append(fits(word(frame, 2), "Api") and all(fits(b, "Buffer") for b in buffers))
        elif fits(extension, "Extension") and fits(metadata := word(extension, 3), "Metadata"):
            (ctypes.c_int32 * 7).from_address(metadata + 8)[:] = [24, 0, 0, 0, 0, 3, 0]

    try:
        call = register(ctypes.cast(probe, ctypes.c_void_p).value or 0, probe)
        jax.block_until_ready(run_once(lambda x: call([x], x), np.zeros(1)))
    except Exception:
        return False
    return verdicts == [True]
