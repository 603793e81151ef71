"""`nlpfilter cache`: show, fill or clear the cache of machine code."""

import argparse

from nlpfilter.caching import store
from nlpfilter.conic.core import ConicVariant
from nlpfilter.core import supply
from nlpfilter.core.variants import usual_variants
from nlpfilter.linalg.choice import in_units
from nlpfilter.linalg.dense import procedures as dense
from nlpfilter.linalg.sparse import by_rows, minimum_degree
from nlpfilter.linalg.sparse.fronts import library as fronts
from nlpfilter.linalg.sparse.fronts import orders


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "action",
        nargs="?",
        choices=("show", "fill", "clear"),
        default="show",
        help="fill builds the core for the default options, so that no solve runs without it",
    )


def run(arguments: argparse.Namespace) -> int:
    if store.folder() is None and arguments.action != "fill":
        print("The cache is switched off.")
        return 0
    if arguments.action == "clear":
        store.trim(0)
    elif arguments.action == "fill":
        supply.fill(
            lambda variant: print(f"Building the core for {variant}", flush=True), [ConicVariant()]
        )
        for factorization in dense, by_rows, minimum_degree, fronts, orders:
            factorization.NATIVE.prepare()
    sizes = [facts.st_size for _, facts in store.files()]
    variants: list[supply.Variant] = [*usual_variants(), ConicVariant()]
    print(f"{store.folder()}: {in_units(sum(sizes))} of at most {in_units(store.limit())}")
    print(f"{sum(map(supply.is_stored, variants))} of the core's {len(variants)} usual forms")
    return 0
