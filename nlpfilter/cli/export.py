"""`nlpfilter export`: a solver for one problem, as C."""

import argparse
from pathlib import Path

from nlpfilter.cli.arguments import add_assignments
from nlpfilter.options import make_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "problem", help="a ready-made problem such as masses_staged, a Python file, or a QP's files"
    )
    add("folder", type=Path, help="where the files go")
    add(
        "--name", default="solver", help="starts the names of files and functions (default: solver)"
    )
    add_assignments(parser, "-p", "--param", "parameters", "a size, such as steps=50")
    add_assignments(parser, "-o", "--option", "options", "a solver option, such as tol=1e-6")


def run(arguments: argparse.Namespace) -> int:
    options = dict(arguments.options)
    make_options(options)  # A misspelt option should not wait for JAX and the problem.
    from nlpfilter.export import export_c
    from nlpfilter.interfaces.catalog import find

    problem = find(arguments.problem, **dict(arguments.parameters))
    for path in export_c(problem, arguments.folder, name=arguments.name, **options):
        print(path)
    return 0
