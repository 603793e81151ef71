"""Running sets of problems, and checking and reporting the results."""

from nlpfilter.batch.results import load_rows
from nlpfilter.batch.rows import Row
from nlpfilter.batch.verify import Verification, verify

__all__ = ["Row", "Verification", "load_rows", "verify"]
