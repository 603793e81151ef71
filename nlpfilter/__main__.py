"""`python -m nlpfilter` is the `nlpfilter` command."""

import sys

from nlpfilter.cli import main

if __name__ == "__main__":
    sys.exit(main())
