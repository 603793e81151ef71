"""From a jaxpr to an image."""

from functools import cache

import jax

from nlpfilter.caching import store
from nlpfilter.jaxpr.internals import ClosedJaxpr
from nlpfilter.native import AVAILABLE, Unsupported
from nlpfilter.native.front.translation import Translation
from nlpfilter.native.host import Callback
from nlpfilter.native.image import Image
from nlpfilter.native.ir.nests import may_be_lent
from nlpfilter.native.llvm import machine
from nlpfilter.native.llvm.emission import Module
from nlpfilter.native.llvm.runtime import runtime


def build(
    closed: ClosedJaxpr, open_sizes: int = 0, repeatable: bool = False
) -> tuple[Image, list[Callback]]:
    """It raises `Unsupported` for a jaxpr that it cannot compile.

    If `repeatable`, the round-off of one entry does not depend on how many there are: no product is
    fused with a sum, and short sums keep their order.
    """
    if not AVAILABLE:
        raise Unsupported("this operating system")
    if not open_sizes and jax.default_backend() != "cpu":
        raise Unsupported(f"JAX's back end, {jax.default_backend()}")
    translation = Translation(closed)
    module = Module(translation.main, translation.results, open_sizes, repeatable)
    tables = [table.data.values for table in module.tables]
    lent = [may_be_lent(t) and t not in module.liveness.escaping for t in module.tables]
    kinds, lengths = (translation.arguments, translation.results), [*module.lengths.polynomials]
    code = machine.assemble(module.text), _runtime()
    return Image(code, tables, *kinds, lengths, lent), translation.callbacks


@cache
def _runtime() -> bytes:
    return store.remembered(("runtime", machine.processor()), lambda: machine.assemble(runtime()))
