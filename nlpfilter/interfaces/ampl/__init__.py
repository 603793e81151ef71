"""AMPL's solver protocol, as the `ipopt` program speaks it: `nlpfilter STUB -AMPL`."""
