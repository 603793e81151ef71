"""The parts of scripts/hock_schittkowski.py."""
