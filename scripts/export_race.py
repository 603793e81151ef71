"""Race exported C against the code of Fatrop, CVXPYgen and QOCOGEN, and measure its size.

The peers need `pip install casadi cvxpygen`. Builds stay in the folder, so a second run only times.
"""

import argparse
import resource
import subprocess
from pathlib import Path

from pages import RESULTS_PAGE, replace_section, table, this_machine
from racing import generated
from racing.generated import Case

CASES = {
    "masses 6 x 10": Case("masses_staged", {"masses": 6, "steps": 10}),
    "masses 6 x 100": Case("masses_staged", {"masses": 6, "steps": 100}, peers=()),
    "Van der Pol 100": Case("van_der_pol_staged", {"steps": 100}, peers=("Fatrop",)),
    "race car": Case("race_car", {}, peers=("CVXPYgen", "QOCOGEN")),
}
OURS = {"`-O2`": "-O2", "`-O2 -march=native`": "-O2 -march=native"}
PEERS = {"Fatrop": generated.fatrop, "CVXPYgen": generated.cvxpygen, "QOCOGEN": generated.qocogen}
ROUNDS, SAME_OBJECTIVE = 5, 1e-5


def build(folder: Path, words: list[str], limit: int) -> None:
    """It notes the seconds of CPU time that the compiler took, or that it was stopped."""
    spent = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    bounded = "sh", "-c", f'ulimit -t {limit}; exec "$@"', "sh"
    before, command = spent(), [*bounded, "cc", "timing.c", *words, "-lm", "-o", "timing"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if done.returncode and spent() - before < 0.95 * limit:
        raise SystemExit(done.stderr)
    (folder / "seconds").write_text(
        f"over {limit}" if done.returncode else f"{spent() - before:.0f}"
    )


def prepared(case: Case, home: Path, entrants: list[str], limit: int) -> dict[str, Path]:
    folders = {}
    for entrant in (e for e in entrants if e in (*OURS, *case.peers)):
        folders[entrant] = folder = home / "".join(filter(str.isalnum, entrant))
        if not (folder / "seconds").exists():
            folder.mkdir(parents=True, exist_ok=True)
            write = PEERS.get(entrant, generated.ours)
            build(folder, [*OURS.get(entrant, "").split(), *write(case, folder)], limit)
    return folders


def times(case: Case, folders: dict[str, Path]) -> dict[str, str]:
    """The fastest of many cold solves, in turns, so that a busy machine slows all alike."""
    built = {name: folder / "timing" for name, folder in folders.items()}
    timers = {name: generated.timer_of(path) for name, path in built.items() if path.exists()}
    timers["`compile()`"] = generated.timer_of_compile(case)
    rounds = [{name: timer() for name, timer in timers.items()} for _ in range(ROUNDS)]
    cells, best = dict.fromkeys(folders, "no build"), rounds[0]["`compile()`"][1]
    for name in timers:
        seconds, objective = min(each[name] for each in rounds)
        same = abs(objective - best) <= SAME_OBJECTIVE * abs(best)
        cells[name] = f"{1e6 * seconds:,.0f}" + ("" if same else f" (objective {objective:.6g})")
    return cells


def sizes(folder: Path) -> list[str]:
    listing = subprocess.check_output(["size", "-A", folder / "timing"], text=True).splitlines()
    sections = dict(line.split()[:2] for line in listing if line.startswith("."))
    own = [f"{int(sections[name]) / 1000:,.0f}" for name in (".text", ".rodata", ".bss")]
    return [*own, (folder / "seconds").read_text()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--limit", type=int, default=600, help="seconds for compiling one file")
    parser.add_argument("--write", action="store_true", help="put the tables into the manual")
    arguments = parser.parse_args()
    columns, speed, size = [*OURS, "`compile()`", *arguments.peers], [], []
    for title in arguments.cases:
        home = arguments.folder.resolve() / title.replace(" ", "")
        folders = prepared(CASES[title], home, columns, arguments.limit)
        cells = times(CASES[title], folders)
        speed.append([title, *(cells.get(column, "") for column in columns)])
        size.append([title, *sizes(folders["`-O2`"])])
        print(*speed[-1], *size[-1][1:], sep=" | ", flush=True)
    compiler = subprocess.check_output(["cc", "--version"], text=True).splitlines()[0]
    parts = [
        table(["µs for a cold solve", *columns], speed),
        table(["at `-O2`", "code, kB", "tables, kB", "work array and x, kB", "build, s"], size),
        f"On {this_machine(1)}, {compiler}.",
    ]
    print("\n\n".join(parts))
    if arguments.write:
        replace_section("export", "\n\n".join(parts), RESULTS_PAGE.with_name("export.md"))


if __name__ == "__main__":
    main()
