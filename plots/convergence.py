"""Draw the objective, violation, optimality error and mu against the iteration.

python plots/convergence.py HS12
python plots/convergence.py JOURNAL_FOLDER --out figures
"""

import sys

from nlpfilter.cli import main

if __name__ == "__main__":
    sys.exit(main(["plot", "--only", "convergence", *sys.argv[1:]]))
