"""Draw the multipliers against the iteration.

python plots/multipliers.py HS12
python plots/multipliers.py JOURNAL_FOLDER --out figures
"""

import sys

from nlpfilter.cli import main

if __name__ == "__main__":
    sys.exit(main(["plot", "--only", "multipliers", *sys.argv[1:]]))
