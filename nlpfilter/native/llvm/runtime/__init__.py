"""What every program runs on, in LLVM's text: its memory, its threads, and its door for XLA.

It is compiled apart, and once, since that takes longer than compiling a small program.
"""

import mmap
import re
import time
from functools import cache
from importlib.resources import files
from string import Template

from nlpfilter.jaxpr.foreign import HANDLER

_OF_THE_PROGRAM = "@sizes = external constant i64", "declare void @member(ptr, ptr, ptr, ptr, i64)"
_FUNCTION = re.compile(r"^define (?!internal)(.*) \{\n(?s:.*?)^\}$", re.MULTILINE)
_VARIABLE = re.compile(r"^(@\w+) = (?:global|constant) .*", re.MULTILINE)


def runtime() -> str:
    return "\n".join([_parts(), HANDLER, *_OF_THE_PROGRAM])


def header(sizes: int, tables: int) -> str:
    """For a program with this many sizes of buffer, and this many constant arrays."""
    places = f"@tables = global [{max(tables, 1)} x ptr] zeroinitializer"
    return "\n".join([_declared(), f"@sizes = constant i64 {sizes}", places])


def checkpoint() -> str:
    """For a program that reads the clock."""
    return Template(_read("checkpoint")).substitute(clock=time.CLOCK_MONOTONIC)


@cache
def _declared() -> str:
    """Only the internal functions, which are inlined, keep their bodies."""
    return _VARIABLE.sub(r"\1 = external global i8", _FUNCTION.sub(r"declare \1", _parts()))


def _parts() -> str:
    text = "\n".join(map(_read, ("memory", "session", "batch")))
    return Template(text).substitute(advice=getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL))


def _read(part: str) -> str:
    return (files(__name__) / f"{part}.ll").read_text()
