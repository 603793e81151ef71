"""The history, the tape and the CSV journal, on made-up records."""

import json
import pickle
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from nlpfilter import journal
from nlpfilter.journal import CsvJournal, Header, History, Move, Phase, Record, tape
from nlpfilter.journal.desk import Desk
from nlpfilter.journal.history import COUNTS, ENUMS, SCALARS
from nlpfilter.model.standard import Limits
from nlpfilter.model.trees import Shape
from nlpfilter.options import Options
from nlpfilter.status import Status

N, M, FILTER_SIZE = 5, 2, 4
VECTOR_BYTES = 8 * (2 * N + M)
HEADER = Header(
    'a "test", <$1>',
    Shape.of({"mu": np.zeros(()), "u": np.zeros((2, 2))}, "x"),
    Shape.of({'flow, "in"\nµ': np.zeros(M)}, "c"),
    Limits(np.full(N, -np.inf), np.arange(N) / 3, np.array([0.1, 1.0]), np.array([np.inf, 1.0])),
)


def made_up(count, seed=0):
    rng = np.random.default_rng(seed)

    def numbers(*shape):
        values = rng.normal(size=shape) * 10.0 ** rng.integers(-300, 300, shape)
        special = rng.choice([np.nan, np.inf, -np.inf, -0.0, 5e-324], shape)
        return np.where(rng.random(shape) < 0.1, special, values)

    def record(iteration):
        fields = dict(zip(SCALARS, numbers(len(SCALARS)), strict=True))
        fields |= {name: rng.integers(len(ENUMS.get(name, "abc"))) for name in (*ENUMS, *COUNTS)}
        entries = rng.normal(size=(FILTER_SIZE, 2))
        entries[rng.integers(FILTER_SIZE + 1) :] = np.inf
        fields |= {"iteration": np.int64(iteration), "filter": entries}
        return Record(**fields, x=numbers(N), multipliers=numbers(M), bound_multipliers=numbers(N))

    return [record(iteration) for iteration in range(count)]


def assert_same(found, expected):
    """Equal field by field; NaN equals NaN, and the sign of a scalar zero counts."""
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_equal(one._asdict(), other._asdict())


def save(folder, records, finish=True, **keywords):
    with Desk(CsvJournal(folder, **keywords), Options(), HEADER) as desk:
        for record in records:
            desk(record)
        if finish:
            desk.finish(SimpleNamespace(status=Status.MAX_ITER, message="Out of iterations."))
    return desk.history


def test_columns_and_records_agree():
    records = made_up(7)
    history = History(HEADER, records)
    np.testing.assert_array_equal(history.objective, [each.objective for each in records])
    np.testing.assert_array_equal(history.x, [each.x for each in records])
    for record, raw in zip(history, records, strict=True):
        assert isinstance(record.phase, Phase) and isinstance(record.move, Move)
        np.testing.assert_array_equal(record.filter, raw.filter[raw.filter[:, 0] < np.inf])
    assert history[2:5].iteration.tolist() == [2, 3, 4]
    assert_same(pickle.loads(pickle.dumps(history)), history)
    with pytest.raises(AttributeError, match="objective"):
        _ = history.fun
    with pytest.raises(ValueError, match="read-only"):
        history[0].x[0] = 1


@pytest.mark.parametrize("capacity", [0, 1, 2, 3, 6, 17])
def test_thinning_keeps_an_even_sample_within_the_budget(capacity):
    records, history = made_up(70), History(HEADER, budget=capacity * VECTOR_BYTES)
    for count, record in enumerate(records, 1):
        history.append(record)
        kept = history.kept
        assert min(count, (capacity + 1) // 2) <= len(kept) <= capacity
        assert capacity < 1 or kept[-1] == count - 1
        assert capacity < 2 or kept[0] == 0
        assert len(set(np.diff(kept[:-1]))) <= 1
    np.testing.assert_array_equal(history.x, np.reshape([records[i].x for i in kept], (-1, N)))
    assert len(history.objective) == 70


@pytest.mark.parametrize("capacity", [0, 1, 2, 5, 1000])
def test_the_tape_gives_the_eager_history(capacity):
    options = Options(max_iter=30, filter_size=FILTER_SIZE, history_bytes=capacity * VECTOR_BYTES)
    written, write = tape.blank(options, N, M), jax.jit(tape.write)
    assert written.vectors.nbytes <= options.history_bytes
    expected = History(HEADER, budget=options.history_bytes)
    for record in made_up(24):
        written = write(written, record)
        expected.append(record)
        assert_same(tape.read(written, HEADER), expected)


def test_a_full_tape_keeps_the_latest_record_and_a_batch_reads_as_lists():
    records = made_up(30)
    stacked = jax.tree.map(lambda *values: np.stack([[values, values[::-1]]]), *records)
    blank = tape.blank(Options(max_iter=2, filter_size=FILTER_SIZE), N, M)
    run = lambda each: jax.lax.scan(lambda now, one: (tape.write(now, one), None), blank, each)[0]
    ((forward, backward),) = tape.read(jax.vmap(jax.vmap(run))(stacked), HEADER)
    rows = len(blank.scalars)
    assert_same(forward, History(HEADER, records[: rows - 1] + records[-1:]))
    assert_same(backward, History(HEADER, records[::-1][: rows - 1] + records[:1]))


def test_dataframe():
    pytest.importorskip("pandas", reason="to_dataframe needs pandas")
    history = History(HEADER, made_up(9), budget=4 * VECTOR_BYTES)
    frame = history.to_dataframe(vectors=True)
    assert frame.columns.is_unique
    assert list(frame["phase"]) == [record.phase.name for record in history]
    np.testing.assert_array_equal(frame["mu"], history.mu)
    np.testing.assert_array_equal(frame["variable mu"][history.kept], history.x[:, 0])
    np.testing.assert_array_equal(frame["u[1, 0]"][history.kept], history.x[:, 3])
    assert frame["u[1, 0]"].drop(history.kept).isna().all()


@pytest.mark.parametrize("seed", range(3))
def test_a_journal_reads_back_exactly(tmp_path, seed):
    history = save(tmp_path / "run", made_up(12, seed))
    loaded = journal.load(tmp_path / "run")
    assert_same(loaded, history)
    assert (loaded.status, loaded.header.name) == (Status.MAX_ITER, HEADER.name)
    assert loaded.header.names("x") == [HEADER.variables.name(i) for i in range(N)]
    assert loaded.header.rows.name(1) == HEADER.rows.name(1)
    np.testing.assert_equal(loaded.header.limits, HEADER.limits)


def test_journals_without_all_their_vectors(tmp_path):
    thinned = History(HEADER, made_up(12), budget=3 * VECTOR_BYTES)
    save(tmp_path / "thinned", thinned)
    assert_same(journal.load(tmp_path / "thinned"), thinned)
    save(tmp_path / "whole", made_up(12))
    assert_same(journal.load(tmp_path / "whole", history_bytes=3 * VECTOR_BYTES), thinned)
    save(tmp_path / "none", made_up(12), vectors=False)
    assert_same(journal.load(tmp_path / "none"), History(HEADER, made_up(12), budget=0))


def test_a_journal_cut_at_any_byte_gives_its_whole_records(tmp_path):
    history = save(tmp_path, made_up(3), finish=False)
    path = tmp_path / "iterations.csv"
    whole = path.read_bytes()
    for end in range(whole.index(b"\n") + 1, len(whole), 7):
        path.write_bytes(whole[:end])
        loaded = journal.load(tmp_path)
        assert_same(loaded, history[: whole[:end].count(b"\r") - 1])
        assert loaded.status is None


def test_a_journal_overwrites_only_a_journal_and_only_when_told(tmp_path):
    first = save(tmp_path, made_up(3))
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(tmp_path, made_up(2, seed=1))
    assert_same(journal.load(tmp_path), first)
    second = save(tmp_path, made_up(2, seed=1), overwrite=True)
    assert_same(journal.load(tmp_path), second)
    assert (tmp_path / "notes.txt").read_text() == "mine"

    (other := tmp_path / "data").mkdir()
    (other / "x.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"x\.csv"):
        save(other, made_up(2), overwrite=True)
    assert [path.read_text() for path in other.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("journal.json", lambda text: json.dumps(json.loads(text) | {"version": 2}), "version 2"),
        ("journal.json", lambda text: text[:20], "damaged"),
        ("iterations.csv", lambda text: text.replace(",", ";"), r"iterations\.csv, line 1"),
        ("iterations.csv", lambda text: text[: text.index("\n2,")], "has 2 records"),
        ("x.csv", lambda text: text.replace("\n1,", "\n1,oops"), r"x\.csv, line 3.*oops"),
        ("x.csv", lambda text: text.replace("\n1,", "\n7,"), "record 1"),
        ("variables.csv", lambda text: text.replace("mu", "nu"), r"variables\.csv"),
    ],
)
def test_damage_is_named(tmp_path, name, change, message):
    save(tmp_path, made_up(3))
    (tmp_path / name).write_text(change((tmp_path / name).read_text()))
    with pytest.raises(ValueError, match=message):
        journal.load(tmp_path)


def test_a_folder_without_a_journal_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"has no journal\.json"):
        journal.load(tmp_path)
