"""Iteration records and the journalists that receive them."""

from nlpfilter.journal.record import Move, Phase, Record

__all__ = ["Move", "Phase", "Record"]
