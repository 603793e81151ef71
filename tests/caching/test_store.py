"""The cache on disk saves work, and whatever goes wrong with it costs only time."""

import errno
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import nlpfilter as nf
from nlpfilter.caching import store
from nlpfilter.cli import main
from nlpfilter.core import supply
from nlpfilter.core.variants import usual_variants
from nlpfilter.linalg.kernel import call_host
from nlpfilter.native.routine import Routine


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NLPFILTER_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def in_new_process(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout.split()


def test_a_value_is_built_once(folder):
    assert [store.remembered("key", lambda at=at: at) for at in (1, 2)] == [1, 1]
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    "damage", [lambda old: b"", lambda old: old[:-3], lambda old: old[:-2] + b"!."]
)
def test_a_damaged_entry_is_built_again(folder, damage):
    store.write("key", "old value")
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert store.remembered("key", lambda: "new") == store.read("key") == "new"


def test_an_entry_under_another_name_is_not_believed(folder):
    store.write("one", 1)
    next(folder.iterdir()).rename(folder / f"{store.name_of('other')}.entry")
    assert store.read("other") is None


def test_nothing_is_read_that_others_could_have_written(folder, capsys):
    store.write("key", 1)
    (entry,) = folder.iterdir()
    for path in entry, folder:
        mode = path.stat().st_mode
        path.chmod(mode | 0o020)
        assert store.read("key") is None
        path.chmod(mode)
    assert store.read("key") == 1
    folder.chmod(0o777)
    assert not store.write("other", 2)
    assert main(["cache", "fill"]) == 2
    assert "other users can write" in capsys.readouterr().err


def test_a_full_disk_leaves_no_file(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile._TemporaryFileWrapper, "writelines", full, raising=False)
    assert store.remembered("key", lambda: 1) == 1
    assert not [*folder.iterdir()]


def test_a_folder_that_cannot_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NLPFILTER_CACHE", str(tmp_path / "file" / "cache"))
    assert_allclose(nf.solve(lambda x: (x - 3.25) ** 4 + x**2 - 6.5 * x, 0.0).x, 3.25)


def test_the_switch_and_the_usual_place(folder, monkeypatch):
    monkeypatch.setenv("NLPFILTER_CACHE", "off")
    assert [store.remembered("key", lambda at=at: at) for at in (1, 2)] == [1, 2]
    monkeypatch.delenv("NLPFILTER_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert store.folder() == folder / "nlpfilter"


def test_the_least_recently_used_entries_make_room(folder, monkeypatch):
    monkeypatch.setenv("NLPFILTER_CACHE_MB", "1")
    for number in range(12):
        store.write(number, bytes(200_000))
        os.utime(folder / f"{store.name_of(number)}.entry", (number, number))
        assert store.read(0)
    assert [number for number in range(12) if store.read(number)] == [0, 8, 9, 10, 11]
    assert not store.write("large", bytes(2**19))


def test_writers_at_the_same_time():
    def write_and_read(number):
        store.write("key", np.full(50_000, number))
        return np.ptp(store.read("key"))

    with ThreadPoolExecutor(8) as threads:
        assert set(threads.map(write_and_read, range(64))) == {0}


def test_clearing_spares_the_users_own_files(folder, capsys):
    store.write("key", 1)
    (folder / "notes.txt").write_text("mine")
    assert main(["cache", "clear"]) == 0
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]
    assert "0 bytes" in capsys.readouterr().out


def test_stored_code_finds_its_callbacks_again():
    traces = []

    def function(x):
        traces.append(x)
        ask = lambda: call_host(np.cumsum, jax.ShapeDtypeStruct(x.shape, float), x)
        return jax.lax.cond(x[0] > 0, ask, lambda: -x)

    x = np.arange(1.0, 9.0)
    Routine(function, x, key="cumsum")
    stored = Routine(function, x, key="cumsum")
    assert_allclose(stored(-x), x)
    assert len(traces) == 1
    assert_allclose(stored(x), np.cumsum(x))


def test_a_derivative_rule_of_the_users_is_never_taken_from_the_cache():
    def problem(slope):
        function = jax.custom_jvp(lambda x: (x - 1) ** 2)
        function.defjvps(lambda change, _, x: 2 * (x - slope) * change)
        return nf.Problem(function, 0.0)

    assert problem(1.0)._source.key() is None
    assert nf.Problem(lambda x: (x - 1) ** 2, 0.0)._source.key() is not None


_SCRIPT = """
import sys, numpy as np, nlpfilter as nf
problem = nf.Problem(lambda x: ((x[1:] - x[:-1] ** 2) ** 2).sum() + ((x - {0}) ** 2).sum(),
                     np.zeros(120), lower={0} - 1.0)
result, compiled = nf.solve(problem), nf.compile(problem)()
print(result.engine, result.fun, compiled.fun, "nlpfilter.native.build" in sys.modules)
"""


def test_a_later_process_compiles_nothing_and_other_constants_give_their_own_answer():
    engine, *first, compiles = in_new_process(_SCRIPT.format(2.0))
    assert (engine, compiles) == ("eager", "True")
    sparse = next(each for each in usual_variants() if each.algebra == "sparse")
    deadline = time.monotonic() + 600
    while not supply.is_stored(sparse) and time.monotonic() < deadline:
        time.sleep(0.2)
    engine, *second, compiles = in_new_process(_SCRIPT.format(2.0))
    assert (engine, compiles) == ("core", "False")
    assert_allclose(np.array(second, float), np.array(first, float))
    assert_allclose(np.array(in_new_process(_SCRIPT.format(1.0))[1:3], float), 0, atol=1e-9)
