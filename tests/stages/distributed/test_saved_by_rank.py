"""Saves written by some ranks and read by others. Threads stand in for the ranks."""

import errno
import json
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from node_sets import entries_of, random_runs, random_spans, runs_of

from nlpfilter.stages.distributed import folder
from nlpfilter.stages.distributed.folder import MANIFEST, Saved, holds_save, read, write
from nlpfilter.stages.runs import Runs, Span

NODES = 30
WHOLE = Runs.whole(NODES)
SPANS = [Span(0, 12, 2), Span(0, NODES, 3)], [Span(0, NODES, 3), Span(12, NODES, 1)]
HALVES = [runs_of(range(15)), runs_of(range(15, NODES))]
FACTS = {"fun": -np.inf, "mu": np.float64(0.1), "nit": np.int32(3), "gap": np.nan, "text": "nan é"}


def on_ranks(size, task):
    """What `task(team)` raises on each rank, or None."""
    barrier, board = threading.Barrier(size, timeout=20), [None] * size

    def run(rank):
        def everyones_objects(value):
            board[rank] = value
            barrier.wait()
            values = list(board)
            barrier.wait()
            return values

        task(SimpleNamespace(rank=rank, size=size, everyones_objects=everyones_objects))

    with ThreadPoolExecutor(size) as pool:
        return [future.exception() for future in [pool.submit(run, r) for r in range(size)]]


def whole_save(seed, spans=SPANS):
    rng = np.random.default_rng(seed)
    sizes = [len(entries_of(spans[k], WHOLE)) for k in (0, 0, 1, 1)]
    return Saved(*(rng.normal(size=size) for size in sizes), {**FACTS, "seed": seed})


def part_of(saved, runs, spans=SPANS):
    return Saved(*(saved[k][entries_of(spans[k // 2], runs)] for k in range(4)), saved.facts)


def save(place, saved, parts=HALVES, spans=SPANS):
    def task(team):
        write(place, team, *spans, parts[team.rank], part_of(saved, parts[team.rank], spans))

    return on_ranks(len(parts), task)


def assert_holds(place, saved, runs=WHOLE, spans=SPANS):
    np.testing.assert_equal(tuple(read(place, *spans, runs)), tuple(part_of(saved, runs, spans)))


def contents(place):
    return {path.name: path.read_bytes() for path in place.iterdir()}


@pytest.fixture
def place(tmp_path):
    assert save(tmp_path / "new" / "save", whole_save(0)) == [None, None]
    return tmp_path / "new" / "save"


@pytest.mark.parametrize("seed", range(30))
def test_any_runs_read_what_any_ranks_wrote(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(folder, "_BLOCK", int(rng.integers(1, 40)))
    spans = random_spans(rng, NODES), random_spans(rng, NODES)
    assert not holds_save(tmp_path)
    for ranks in rng.integers(1, 5, 2).tolist():
        owners, saved = rng.integers(ranks, size=NODES), whole_save(ranks, spans)
        parts = [runs_of(np.flatnonzero(owners == rank)) for rank in range(ranks)]
        assert not any(save(tmp_path, saved, parts, spans))
        assert holds_save(tmp_path) and len(contents(tmp_path)) == ranks + 1
        for runs in (WHOLE, random_runs(rng, NODES), parts[0]):
            assert_holds(tmp_path, saved, runs, spans)


def test_a_kill_at_any_step_leaves_one_save_whole(place, tmp_path, monkeypatch):
    copies = []

    def copying_first(step):
        def stepped(*arguments, **keywords):
            copies.append(shutil.copytree(place, tmp_path / str(len(copies))))
            return step(*arguments, **keywords)

        return stepped

    with monkeypatch.context() as patch:
        for name in ("fsync", "replace", "unlink"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        assert save(place, whole_save(1), [WHOLE]) == [None]
    seeds = [read(copied, *SPANS, WHOLE).facts["seed"] for copied in copies]
    assert seeds == sorted(seeds) and set(seeds) == {0, 1}
    for copied, seed in zip(copies, seeds, strict=True):
        assert_holds(copied, whole_save(seed))
        (copied / "nlpfilter-save.2.7.part").touch()
        assert not any(save(copied, whole_save(2))) and len(contents(copied)) == 3
        assert_holds(copied, whole_save(2))


def test_a_full_disk_on_one_rank_is_raised_on_all_and_nothing_is_lost(place, monkeypatch):
    before, create = contents(place), folder._create

    def failing(path, pieces):
        create(path, pieces[:2] if path.name.endswith(".1.part") else pieces)
        if path.name.endswith(".1.part"):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder, "_create", failing)
    errors = save(place, whole_save(1))
    assert all(isinstance(e, OSError) and "No space" in str(e) for e in errors)
    assert "rank 1" in str(errors[0]) and ".1.part" in str(errors[0])
    assert contents(place) == before


def test_what_could_not_be_read_again_is_not_saved(place, tmp_path):
    saved = whole_save(1)

    def apart(team):
        runs = HALVES[team.rank]
        write([place, tmp_path][team.rank], team, *SPANS, runs, part_of(saved, runs))

    for errors, message in [
        (save(place, saved._replace(facts={"mu": [1]})), "the fact 'mu', a list"),
        (save(place, saved, HALVES[:1]), "the ranks hold"),
        (on_ranks(2, lambda team: write(place, team, *SPANS, HALVES[0], saved)), "x has shape"),
        (on_ranks(2, apart), "a folder that all share"),
        (save(place / MANIFEST, saved), "is a file"),
    ]:
        assert all(message in str(error) for error in errors)
    assert_holds(place, whole_save(0))


def test_other_files_are_left_alone(place):
    theirs = dict.fromkeys(
        ["notes.txt", "nlpfilter-save.2.0.part", "nlpfilter-save.1.draft"], b"mine"
    )
    theirs["nlpfilter-save.1.0.part.bak"] = contents(place)["nlpfilter-save.1.0.part"]
    for name, content in theirs.items():
        (place / name).write_bytes(content)
    assert not any(save(place, whole_save(1)))
    assert theirs.items() <= contents(place).items() and len(contents(place)) == 3 + len(theirs)
    assert_holds(place, whole_save(1))


@pytest.mark.parametrize(
    ("change", "message", "ours"),
    [
        (lambda text: '{"mine": 1}', "not the manifest", False),
        (lambda text: "shopping list", "not the manifest", False),
        (lambda text: text[:100], "damaged: it is not valid JSON", True),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*upgrade", True),
        (lambda text: text.replace('"rows"', '"cows"'), '"rows" is missing', True),
        (lambda text: text.replace('"ranks": 2', '"ranks": 3'), "3 ranks, but lists 2", True),
    ],
)
def test_a_strange_manifest_is_neither_read_nor_replaced(place, change, message, ours):
    (place / MANIFEST).write_text(change((place / MANIFEST).read_text()))
    before = contents(place)
    with pytest.raises(ValueError, match=f"{MANIFEST}.*{message}"):
        read(place, *SPANS, WHOLE)
    assert all("save to another folder" in str(error) for error in save(place, whole_save(1)))
    assert contents(place) == before and holds_save(place) == ours


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_manifest_saved_again_by_an_editor_still_opens(place, encoding):
    fields = json.loads((place / MANIFEST).read_text(), parse_constant=pytest.fail)
    text = json.dumps(fields, indent=4, sort_keys=True, ensure_ascii=False)
    (place / MANIFEST).write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert holds_save(place)
    assert_holds(place, whole_save(0))


def test_damage_to_a_part_is_named(place):
    path = place / "nlpfilter-save.1.1.part"
    good = path.read_bytes()
    flipped = [good[:k] + bytes([good[k] ^ 1]) + good[k + 1 :] for k in range(0, len(good), 13)]
    for content in [*flipped, good + b"\n", good[:-1], b""]:
        path.write_bytes(content)
        fault = "truncated" if len(content) < len(good) else "damaged"
        with pytest.raises(ValueError, match=f"{path.name} is {fault}"):
            read(place, *SPANS, WHOLE)
    path.write_bytes(flipped[10])
    assert_holds(place, whole_save(0), HALVES[0])
    path.unlink()
    with pytest.raises(FileNotFoundError, match=f"{path.name} is missing"):
        read(place, *SPANS, WHOLE)


def test_the_wrong_folder_or_problem_is_named(place):
    for wrong, message in [
        (place / "absent", "there is no folder .*absent"),
        (place.parent, "nothing is saved in .*new"),
        (place / MANIFEST, "is a file"),
    ]:
        assert not holds_save(wrong)
        with pytest.raises(OSError, match=message):
            read(wrong, *SPANS, WHOLE)
    with pytest.raises(ValueError, match=r"another problem: it has 108 rows .* has 60 rows"):
        read(place, SPANS[0], [Span(0, NODES, 2)], WHOLE)
