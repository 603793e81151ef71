"""Ready-made problems: `load("HS71")` builds one, and `names("hs")` lists a collection."""

# Importing a module registers its problems.
from . import cones, examples, hs, models, race_car, staged  # noqa: F401
from .registry import Info, collections, info, load, names

__all__ = ["Info", "collections", "info", "load", "names"]
