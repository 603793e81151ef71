"""Draw the iterates over a problem's contours and constraints.

python plots/trajectory.py HS12
python plots/trajectory.py JOURNAL_FOLDER --out figures
"""

import sys

from nlpfilter.cli import main

if __name__ == "__main__":
    sys.exit(main(["plot", "--only", "trajectory", *sys.argv[1:]]))
