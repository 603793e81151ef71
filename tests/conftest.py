"""The tests have a cache of their own, with the core in it. They start no build unasked."""

import os
import signal

import pytest

from nlpfilter.conic.core import ConicVariant
from nlpfilter.core import supply


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Set NLPFILTER_CACHE to keep the core between runs, or to `off` to test the eager engine."""
    with pytest.MonkeyPatch.context() as patch:
        if "NLPFILTER_CACHE" not in os.environ:
            folder = tmp_path_factory.getbasetemp()
            shared = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
            patch.setenv("NLPFILTER_CACHE", str(shared / "cache"))
        if os.environ["NLPFILTER_CACHE"] != "off":
            supply.fill(others=[ConicVariant()])
        patch.setattr(supply, "build_in_background", lambda variant: None)
        yield


@pytest.fixture
def pythons_sigint():
    """A test run in the background starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)
