"""Where the core comes from: this process, the cache, or a build that nobody has to wait for."""

import contextlib
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from nlpfilter.caching import store
from nlpfilter.core.variants import usual_variants
from nlpfilter.native import AVAILABLE, Unsupported

if TYPE_CHECKING:
    from nlpfilter.native.image import Image
    from nlpfilter.native.program import Program

_SECONDS_BETWEEN_LOOKS = 1.0
_BUILDER = "from nlpfilter.core import supply; from {} import {}; supply.build_quietly({!r})"


class Variant(Protocol):
    """All that one core's code depends on. Its `repr` rebuilds it, and its `str` is for people."""

    def build(self) -> "Image": ...


_loaded: dict[Variant, "Program"] = {}
_next_look: dict[Variant, float] = {}
_lock = threading.Lock()


def for_engine(variant: Variant, engine: str) -> "Program | None":
    """As the option `engine` asks. None means that the eager engine runs."""
    if engine == "eager":
        return None
    return awaited(variant) if engine == "core" else if_ready(variant)


def if_ready(variant: Variant) -> "Program | None":
    """The first time that it is not, a process in the background starts to build it."""
    if program := _loaded.get(variant):
        return program
    if not AVAILABLE or time.monotonic() < _next_look.get(variant, 0.0):
        return None
    if image := _stored(variant):
        return _load(variant, image)
    if variant not in _next_look:
        build_in_background(variant)
    _next_look[variant] = time.monotonic() + _SECONDS_BETWEEN_LOOKS
    return None


def awaited(variant: Variant) -> "Program":
    if not AVAILABLE:
        raise Unsupported("this operating system")
    with _lock:
        if variant not in _loaded:
            with _turn_to_build(variant, wait=True):
                _load(variant, _stored(variant) or _build(variant))
    return _loaded[variant]


def fill(
    announce: Callable[[Variant], None] = lambda variant: None, others: Sequence[Variant] = ()
) -> None:
    """Build and store the usual variants, and others. An `OSError` says why that cannot be done."""
    folder = store.writable_folder()
    for variant in (*usual_variants(), *others):
        with _turn_to_build(variant, wait=True):
            if not is_stored(variant):
                announce(variant)
                _build(variant)
        if not is_stored(variant):
            raise OSError(
                f"the core could not be stored in {folder}; is the disk or the cache full?"
            )


def is_stored(variant: Variant) -> bool:
    return _stored(variant) is not None


def build_in_background(variant: Variant) -> None:
    """It outlives a short script, so that the next one finds the core."""
    with contextlib.suppress(OSError), _turn_to_build(variant, wait=False) as is_free:
        folder = store.writable_folder()
        if not is_free or getattr(sys, "frozen", False) or not sys.executable:
            return
        # The child must import what this process did, and nothing from the working folder.
        paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")]
        settings = {"NLPFILTER_CACHE": str(folder), "JAX_PLATFORMS": "cpu"}
        settings["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        quiet: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        kind = type(variant)
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", _BUILDER.format(kind.__module__, kind.__name__, variant)],
            env=os.environ | settings,
            start_new_session=True,
            **quiet,
        )
        threading.Thread(target=child.wait, daemon=True).start()


def build_quietly(variant: Variant) -> None:
    os.nice(19)
    with _turn_to_build(variant, wait=False) as is_free:
        if is_free and not is_stored(variant):
            _build(variant)


def _stored(variant: Variant) -> "Image | None":
    # LLVM is slow to import, so it waits until there is code for it.
    if (entry := store.read(variant)) is None:
        return None
    from nlpfilter.native.llvm import machine

    return entry.get(machine.processor())


def _build(variant: Variant) -> "Image":
    from nlpfilter.native.llvm import machine

    image = variant.build()
    # Machines of several kinds may share a home folder.
    store.write(variant, (store.read(variant) or {}) | {machine.processor(): image})
    return image


def _load(variant: Variant, image: "Image") -> "Program":
    from nlpfilter.native.program import Program

    return _loaded.setdefault(variant, Program(image))


@contextlib.contextmanager
def _turn_to_build(variant: Variant, wait: bool) -> Iterator[bool]:
    """Whether no other process is building this variant."""
    import fcntl

    with contextlib.ExitStack() as stack:
        try:
            path = store.writable_folder() / f"{store.name_of(variant)}.lock"
            flags = fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB)
            fcntl.flock(stack.enter_context(open(path, "a")), flags)
            is_free = True
        except OSError as error:
            is_free = not isinstance(error, BlockingIOError)
        yield is_free
