"""Programs around a compiled solver. Run one with `python -m nlpfilter.problems.demos.NAME`."""
