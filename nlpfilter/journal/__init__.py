"""Iteration records and the journalists that receive them."""

from nlpfilter.journal.console import Table
from nlpfilter.journal.history import Header, History
from nlpfilter.journal.record import Move, Phase, Record

__all__ = ["Header", "History", "Move", "Phase", "Record", "Table"]
