"""What every program runs on, in LLVM's text: its memory, its threads, and its door for XLA."""

import mmap
import time
from importlib.resources import files
from string import Template

from nlpfilter.jaxpr.foreign import HANDLER


def runtime(sizes: int, tables: int) -> str:
    """For a program with this many sizes of buffer, and this many constant arrays."""
    parts = [
        (files(__name__) / f"{part}.ll").read_text() for part in ("memory", "session", "batch")
    ]
    parts.append(HANDLER)
    advice = getattr(mmap, "MADV_HUGEPAGE", mmap.MADV_NORMAL)
    return Template("\n".join(parts)).substitute(sizes=sizes, tables=max(tables, 1), advice=advice)


def checkpoint() -> str:
    """For a program that reads the clock."""
    text = (files(__name__) / "checkpoint.ll").read_text()
    return Template(text).substitute(clock=time.CLOCK_MONOTONIC)
