"""A solver for one problem as C source, and a way to call the built library from Python."""

from nlpfilter.export.loader import Library, load
from nlpfilter.export.writing import export_c

__all__ = ["Library", "export_c", "load"]
