"""The arguments that several subcommands share."""

import argparse
from typing import Any

from nlpfilter.interfaces.assignments import parse_assignment


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    add_assignments(parser, "-o", "--option", "options", "a solver option, such as tol=1e-9")
    parser.add_argument(
        "--compiled",
        action="store_true",
        help="use compile() in place of solve(); JAX problems only",
    )


def add_assignments(
    parser: argparse.ArgumentParser, short: str, long: str, name: str, meaning: str
) -> None:
    parser.add_argument(
        short,
        long,
        dest=name,
        action="append",
        default=[],
        type=_assignment,
        metavar="KEY=VALUE",
        help=f"{meaning}; may be repeated",
    )


def add_selection_arguments(parser: argparse.ArgumentParser, count: str) -> None:
    group = parser.add_argument_group("selection")
    add = group.add_argument
    add(
        "sets",
        nargs=count,
        metavar="SET",
        help="hs, cutest, another set of `nlpfilter list`, a problem, or a folder of them",
    )
    add("--names", metavar="LIST", help="names or patterns with commas between, or a file of them")
    add("--class", dest="classification", metavar="PATTERN", help="such as QL, or '?[UB]'")
    add("--n", type=_range, metavar="LEAST:MOST", help="variables, such as 10:500 or :100")
    add("--m", type=_range, metavar="LEAST:MOST", help="constraint rows")
    add("--max-size", type=int, metavar="MOST", help="variables and rows together")
    add("--half", choices=("even", "odd"), help="every second of the sorted names, counted from 0")


def selection(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `select`."""
    keywords = "names", "classification", "n", "m", "max_size", "half"
    return {keyword: getattr(arguments, keyword) for keyword in keywords}


def _assignment(text: str) -> tuple[str, Any]:
    try:
        return parse_assignment(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _range(text: str) -> tuple[int | None, int | None]:
    ends = text.split(":") if ":" in text else [text, text]
    if len(ends) != 2 or not all(end.isdecimal() or not end for end in ends):
        raise argparse.ArgumentTypeError(f"expected a count or LEAST:MOST, not {text!r}")
    least, most = (int(end) if end else None for end in ends)
    return least, most
