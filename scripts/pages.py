"""Markdown for the pages of measurements."""

import platform
import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

RESULTS_PAGE = Path(__file__).resolve().parents[1] / "docs" / "results.md"
PACKAGES = ("jax", "llvmlite", "casadi", "cyipopt", "pounce-solver")


def table(headings: Sequence[str], rows: Iterable[Sequence[object]], align: str = "--:") -> str:
    lines = [headings, ["---", *[align] * (len(headings) - 1)], *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def this_machine(cores: int) -> str:
    installed = {package.name: package.version for package in metadata.distributions()}
    versions = [f"{name} {installed[name]}" for name in PACKAGES if name in installed]
    share = f"{cores} core{'s' * (cores > 1)} for each solver"
    system = f"{platform.system()} {platform.machine()}"
    return ", ".join([system, share, f"Python {platform.python_version()}", *versions])


def replace_section(name: str, text: str, page: Path = RESULTS_PAGE) -> None:
    """Put the text between the page's comments `begin NAME` and `end NAME`."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    section = re.compile(f"{re.escape(begin)}.*?{re.escape(end)}", re.DOTALL)
    new, count = section.subn(lambda _: f"{begin}\n\n{text}\n\n{end}", page.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} needs one section from {begin} to {end}")
    page.write_text(new, "utf-8")
    print(f"\nWrote this into {page}")
