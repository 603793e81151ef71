"""Choose the set `cutest-large` from the SIF files, and print its list. No solver has a say.

    python scripts/large_cutest.py > nlpfilter/formats/sif/cutest-large.txt

1. A size parameter is an integer parameter for which the file lists several values.
2. Of the problems that have one, take every third, in the order of their names.
3. A problem's k-th size sets each size parameter to its k-th smallest value, or else its largest.
4. Go up the sizes until one has more than 50,000 variables and rows together, has more than 20 MB
   of decoded data, or does not decode. Keep the one before it, if that has at least 3,000.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from nlpfilter.formats.sif import cutest

LEAST, MOST = 3_000, 50_000
MOST_BYTES = 20e6
EVERY = 3
LISTED_INTEGER = re.compile(r"^[ *]IE +(\S+) +(\d+) +\$-PARAMETER", re.MULTILINE)

Size = dict[str, int]


def listed_sizes(sif_text: str) -> list[Size]:
    listed: dict[str, set[int]] = {}
    for key, value in LISTED_INTEGER.findall(sif_text):
        listed.setdefault(key, set()).add(int(value))
    ladders = {key: sorted(values) for key, values in sorted(listed.items()) if len(values) > 1}
    return [
        {key: ladder[min(k, len(ladder) - 1)] for key, ladder in ladders.items()}
        for k in range(max(map(len, ladders.values()), default=0))
    ]


def sizes_that_fit(name: str, sizes: list[Size]) -> Iterator[tuple[Size, int, int]]:
    for size in sizes:
        try:
            n, m, data_bytes = cutest.extent(name, **size)
        except RuntimeError:
            return
        if n + m > MOST or data_bytes > MOST_BYTES:
            return
        if n + m >= LEAST:
            yield size, n, m


def main() -> None:
    folder = Path(os.environ["MASTSIF"])
    texts = {name: (folder / f"{name}.SIF").read_text("latin-1") for name in cutest.names()}
    scalable = [(name, sizes) for name, text in texts.items() if (sizes := listed_sizes(text))]
    print("# Chosen by the rule in scripts/large_cutest.py. The comments give variables and rows.")
    for name, sizes in scalable[::EVERY]:
        for size, n, m in list(sizes_that_fit(name, sizes))[-1:]:
            spelt = ":".join([name, *(f"{key}={value}" for key, value in size.items())])
            print(f"{spelt}  # {n} {m}", flush=True)


if __name__ == "__main__":
    main()
