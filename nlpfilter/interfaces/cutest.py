"""Another name for `nlpfilter.formats.sif.cutest`."""

from nlpfilter.formats.sif.cutest import classification, load, names, size

__all__ = ["classification", "load", "names", "size"]
