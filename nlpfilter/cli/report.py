"""`nlpfilter report`: a results file as tables, or as CSV."""

import argparse
import sys
from pathlib import Path

from nlpfilter.batch import load_rows, report, write_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="what `nlpfilter bench --out` wrote")
    add(
        "--csv", nargs="?", const="-", metavar="FILE", help="write CSV there, or to standard output"
    )
    add("-q", "--quiet", action="store_true", help="leave out the table of rows")


def run(arguments: argparse.Namespace) -> int:
    rows = load_rows(arguments.file)
    if arguments.csv is None:
        print(report(rows, table=not arguments.quiet))
    elif arguments.csv == "-":
        write_csv(rows, sys.stdout)
    elif (target := Path(arguments.csv)).exists() and target.samefile(arguments.file):
        raise ValueError(f"the CSV would overwrite the results in {target}; name another file")
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(target, "w", newline="", encoding="utf-8") as stream:
            write_csv(rows, stream)
    return 0
