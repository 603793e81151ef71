"""The examples of the README, the manual and the notebooks run as typed, in an empty folder."""

import os
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import nlpfilter

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "docs" / "notebooks").glob("*.ipynb"))
PYTHON_BLOCK = re.compile(r"^```(?:python|py)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def script_of(page):
    """The page's Python blocks, each on its own lines so that a traceback points into the page."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in PYTHON_BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(1)) - script.count("\n")) + block[1]
    return script


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """Child processes start here, and import the same nlpfilter as the tests do."""
    paths = [str(Path(nlpfilter.__file__).parents[1]), os.environ.get("PYTHONPATH")]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(filter(None, paths)))
    (folder := tmp_path / "empty").mkdir()
    return folder


@pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", *(pytest.param(p, marks=pytest.mark.slow) for p in PAGES if script_of(p))],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run(page, empty_folder):
    for extra in re.findall(r"^import (pyomo|casadi|cvxpy)\b", script_of(page), re.MULTILINE):
        if find_spec(extra) is None:
            pytest.skip(f"this page needs the {extra} extra")
    script = empty_folder.parent / f"{page.stem}_page.py"
    assert script.write_text(script_of(page), encoding="utf-8"), "the page has no Python block"
    done = subprocess.run(
        [sys.executable, "-X", "utf8", script],
        cwd=empty_folder,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_stored_without_outputs(path):
    assert "output_type" not in path.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs(path, empty_folder, monkeypatch):
    nbclient, nbformat, _ = (
        pytest.importorskip(name, reason=f"{name} comes with the dev extra")
        for name in ("nbclient", "nbformat", "ipykernel")
    )
    # The kernel is started as `python`, and chooses its own inline backend.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(empty_folder), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
