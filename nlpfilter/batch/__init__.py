"""Running sets of problems, and checking and reporting the results."""

from nlpfilter.batch.comparison import Comparison, compare
from nlpfilter.batch.report import report, write_csv
from nlpfilter.batch.results import load_rows
from nlpfilter.batch.rows import Row
from nlpfilter.batch.runner import bench
from nlpfilter.batch.selection import select
from nlpfilter.batch.verify import Verification, verify

__all__ = [
    "Comparison",
    "Row",
    "Verification",
    "bench",
    "compare",
    "load_rows",
    "report",
    "select",
    "verify",
    "write_csv",
]
