"""Export each Hock-Schittkowski problem as C, build it, run its self-test, and verify its answer.

`compile()` is tried wherever the C does not verify. It takes a few seconds for each problem.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from pages import RESULTS_PAGE, replace_section

import nlpfilter as nf
from nlpfilter.batch.verify import verify


def is_verified(result: Any) -> bool:
    check = verify(result.problem, result.x, result.multipliers, result.bound_multipliers)
    return bool(result.success and check.verified)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="default: all")
    parser.add_argument("--cc", default="cc -O0", help="the compiler, with its flags")
    parser.add_argument("--write", action="store_true", help="put the counts into the manual")
    arguments = parser.parse_args()
    names, failed, unstable = arguments.names or nf.problems.names("hs"), [], []
    for name in names:
        problem = nf.problems.load(name)
        with tempfile.TemporaryDirectory() as folder:
            nf.export_c(problem, folder)
            library, selftest = Path(folder, "libsolver.so"), Path(folder, "selftest")
            for words in (
                ["-shared", "-fPIC", "solver.c", "-o", library],
                ["solver-selftest.c", library, f"-Wl,-rpath={folder}", "-o", selftest],
            ):
                subprocess.run([*arguments.cc.split(), *words, "-lm"], cwd=folder, check=True)
            result = nf.export.load(library, problem)()
            report = subprocess.run([selftest], capture_output=True, text=True)
        line = f"{name}: {result.status} in {result.nit}"
        if not is_verified(result):
            failed.append(name)
            line += f"; not verified, and by compile(): {is_verified(nf.compile(problem)())}"
        if report.returncode:
            unstable.append(name)
            line += f"\n{report.stdout}"
        print(line, flush=True)
    passed = lambda missed: (
        f"{len(names) - len(missed)}" + f" (not {', '.join(missed)})" * bool(missed)
    )
    text = (
        f"Of {len(names)} Hock-Schittkowski problems, the exported solvers verify "
        f"{passed(failed)}, and {passed(unstable)} pass their self-test."
    )
    print(text)
    if arguments.write:
        replace_section("export-hs", text, RESULTS_PAGE.with_name("export.md"))


if __name__ == "__main__":
    main()
