"""Another name for `nlpfilter.formats.sif.s2mpj`."""

from nlpfilter.formats.sif.s2mpj import classification, load, names, size

__all__ = ["classification", "load", "names", "size"]
