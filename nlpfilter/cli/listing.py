"""`nlpfilter list`: the sets, or the problems that `bench` would run."""

import argparse

from nlpfilter.batch import select
from nlpfilter.batch.report import format_table
from nlpfilter.cli.arguments import add_selection_arguments, selection
from nlpfilter.interfaces import catalog


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_selection_arguments(parser, "*")
    parser.add_argument("--sizes", action="store_true", help="also count variables and rows")


def run(arguments: argparse.Namespace) -> int:
    if not arguments.sets:
        if any(value is not None for value in selection(arguments).values()):
            raise ValueError(f"name a set to select from: {', '.join(catalog.collections())}")
        sets = [(name, _contents(name)) for name in catalog.collections()]
        print(format_table(["set", "problems"], sets, left=2))
        return 0
    lines = [
        [
            name,
            catalog.classification(name) or None,
            *(catalog.size(name) if arguments.sizes else ()),
        ]
        for name in select(arguments.sets, **selection(arguments))
    ]
    headings = ["name", "classification", *(["n", "m"] if arguments.sizes else [])]
    print(format_table(headings, lines, left=2))
    return 0


def _contents(collection: str) -> str:
    try:
        return str(len(catalog.members(collection)))
    except ImportError as error:
        return str(error)
