"""Options, and the pages that list them and the statuses."""

import dataclasses
import runpy
from pathlib import Path

import numpy as np
import pytest
from solving import hs71

import nlpfilter as nf

ROOT = Path(__file__).parents[1]
OPTIONS = dataclasses.fields(nf.Options)


def test_the_options_page_is_current():
    page = runpy.run_path(str(ROOT / "scripts" / "options_page.py"))["page"]()
    assert all(f"| `{option.name}` |" in page for option in OPTIONS)
    stored = (ROOT / "docs" / "options.md").read_text(encoding="utf-8")
    assert stored == page, "run python scripts/options_page.py"


def test_the_statuses_page_has_every_status():
    page = (ROOT / "docs" / "statuses.md").read_text(encoding="utf-8")
    assert all(f"| `{status.name}` | {status.value} |" in page for status in nf.Status)


def test_every_default_is_allowed():
    for option in OPTIONS:
        # A NumPy scalar, because the default object itself is not checked.
        value = np.array(option.default)[()]
        assert getattr(nf.Options(**{option.name: value}), option.name) == option.default


def test_keywords_amend_an_options_object():
    few = nf.Options(max_iter=2)
    assert nf.solve(hs71(), options=few).nit == 2
    assert nf.solve(hs71(), options=few, max_iter=3.0).nit == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        few.tol = 1.0
