"""Iteration records and the journalists that receive them."""

from nlpfilter.journal.console import Table
from nlpfilter.journal.evaluations import Evaluation, Evaluations
from nlpfilter.journal.folder import CsvJournal
from nlpfilter.journal.history import Header, History
from nlpfilter.journal.loading import load
from nlpfilter.journal.record import Move, Phase, Record

__all__ = [
    "CsvJournal",
    "Evaluation",
    "Evaluations",
    "Header",
    "History",
    "Move",
    "Phase",
    "Record",
    "Table",
    "load",
]
