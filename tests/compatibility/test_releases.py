"""Programs written for a release still work, and what it stored still opens whole."""

import functools
import importlib
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import recording

import nlpfilter as nf
from nlpfilter import batch, cli, plot, problems

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@functools.cache
def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def stored(release, name):
    return recording.open_stored(release / "stored" / name)


def losses(old, new, where):
    """What `new` lacks of `old`, or has otherwise. It may have more."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, value in old.items():
            if key not in new:
                yield f"{where}.{key} is gone"
            else:
                yield from (broken_calls if key == "parameters" else losses)(
                    value, new[key], f"{where}.{key}"
                )
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from losses(*pair, f"{where}[{index}]")
    elif old != new:
        yield f"{where} was {old!r}, and is {new!r}"


def broken_calls(old, new, where):
    """A default may be tuned, and parameters added, as long as every old call still binds."""
    now = {name: (index, kind, default) for index, (name, kind, *default) in enumerate(new)}
    kinds = {kind for _, kind, _ in now.values()}
    for index, (name, kind, *default) in enumerate(old):
        if kind in VARIADIC:
            if kind not in kinds:
                yield f"{where}: *{name} is gone"
        elif name not in now:
            yield f"{where}: {name} is gone"
        elif kind in POSITIONAL and now[name][0] != index:
            yield f"{where}: {name} has moved"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{where}: {name} is {now[name][1]}"
        elif default and not now[name][2]:
            yield f"{where}: {name} has lost its default"
    for name in now.keys() - {name for name, *_ in old}:
        if now[name][1] not in VARIADIC and not now[name][2]:
            yield f"{where}: {name} is new and required"


def test_names_and_signatures(release):
    found = []
    for full, old in recorded(release, "interface").items():
        module, name = full.split(":")
        found += losses(
            old, recording.describe(getattr(importlib.import_module(module), name)), full
        )
    assert found == []


def test_the_comparison_notices_a_broken_call(release):
    def broken(new):
        old = recording.describe(lambda a, b=1, *, c=2, **rest: None)
        return list(losses(old, recording.describe(new), "f"))

    assert not broken(lambda a, b=3, c=2, d=4, **more: None)
    assert broken(lambda b, a=1, *, c=2, **rest: None)
    assert broken(lambda a, *, b=1, c=2, **rest: None)
    assert broken(lambda a, b, *, c=2, **rest: None)
    assert broken(lambda a, b=1, *, c=2, d, **rest: None)
    assert broken(lambda a, b=1, *, c=2: None)


def test_options_take_their_old_values(release):
    for name, values in recorded(release, "options").items():
        for value in values:
            value = np.inf if value == "inf" else value
            assert getattr(nf.Options(**{name: value}), name) == value


def test_flags_of_the_command(release):
    old = recorded(release, "commands")
    new = {command: recording.flags(command) for command in old}
    for command, flags in old.items():
        for flag, was in flags.items():
            now = new[command][flag]
            assert set(was["choices"] or ()) <= set(now["choices"] or was["choices"] or ())
            assert (now["count"], now["default"]) == (was["count"], was["default"]), flag
        required = {flag for flag, now in new[command].items() if now["required"]}
        assert required <= {flag for flag, was in flags.items() if was["required"]}


def test_ready_made_problems(release):
    for collection, names in recorded(release, "problems").items():
        assert set(names) <= set(problems.names(collection))


def test_what_was_stored_opens_whole(release):
    found = []
    for name, old in recorded(release, "contents").items():
        found += losses(old, recording.contents(stored(release, name)), name)
    assert found == []


@pytest.mark.parametrize(
    "name", ["solve", "compile", "vmap", "callback", "staged", "infeasible", "not_a_number"]
)
def test_an_old_result_prints_and_pickles_again(release, name):
    result = stored(release, f"{name}.pickle")
    assert "SOLVED" in repr(result) or result.status.name in repr(result)
    assert result._repr_html_()
    assert recording.contents(pickle.loads(pickle.dumps(result))) == recording.contents(result)


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("solve", recording.circle),
        ("compile", recording.circle),
        ("callback", recording.callbacks),
        ("staged", recording.chain),
    ],
)
def test_an_old_result_is_a_warm_start(release, name, problem):
    old = stored(release, f"{name}.pickle")
    new = nf.solve(problem(), warm_start=old)
    assert new.success and new.nit <= 1 and new.fun == pytest.approx(old.fun, abs=1e-6)


@pytest.mark.parametrize(("name", "least"), [("problem", -2), ("callback_problem", 1)])
def test_an_old_problem_solves(release, name, least):
    result = nf.solve(stored(release, f"{name}.pickle"), options=stored(release, "options.pickle"))
    assert result.success and result.fun == pytest.approx(least, abs=1e-5)


@pytest.mark.parametrize("name", ["journal", "solve.pickle"])
def test_an_old_solve_is_drawn(release, name):
    assert any(axes.lines for axes in plot.convergence(stored(release, name)).figure.axes)


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_an_old_batch_is_reported_and_resumed(release, tmp_path, capsys):
    path = shutil.copy(release / "stored" / "batch.jsonl", tmp_path)
    rows = batch.bench(["HS35", "HS71"], against="nlpfilter:max_iter=2", out=path)
    assert rows == stored(release, "batch.jsonl")
    assert cli.main(["report", str(path)]) == 0
    assert "MAX_ITER (2): HS35 HS71" in capsys.readouterr().out
