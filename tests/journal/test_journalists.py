"""Journalists on real solves."""

import logging
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import nlpfilter as nf
from nlpfilter import journal, problems
from nlpfilter.journal import CsvJournal, Evaluations, Move
from nlpfilter.model.callbacks import CallbackProblem


@pytest.fixture(scope="module")
def hs71():
    return problems.load("HS71")


class Witness:
    def __init__(self):
        self.calls = []

    def start(self, header):
        self.calls.append("start")

    def __call__(self, record):
        self.calls.append(record.iteration)

    def finish(self, result):
        self.calls.append(result.status)

    def close(self):
        self.calls.append("close")


def test_records_describe_the_iterates(hs71, capsys):
    records, witness = [], Witness()
    result = nf.solve(hs71, journalist=[records.append, witness])
    assert witness.calls == ["start", *range(result.nit + 1), nf.Status.SOLVED, "close"]
    assert records[0].move is Move.START
    np.testing.assert_equal(records, list(result.history))
    np.testing.assert_allclose(records[-1].x, result.x)
    for record in records:
        x = record.x
        assert record.objective == pytest.approx(x[0] * x[3] * x[:3].sum() + x[2])
        assert record.violation == pytest.approx(max(25 - x.prod(), abs(x @ x - 40)), abs=1e-6)
    assert capsys.readouterr() == ("", "")


def test_only_true_stops_a_solve_and_everyone_hears_the_last_record(hs71):
    records = []
    result = nf.solve(hs71, journalist=[lambda record: record.iteration == 2, records.append])
    assert (result.status, result.nit, len(records)) == (nf.Status.STOPPED, 2, 3)
    assert nf.solve(hs71, journalist=lambda record: record.x[0] > 0).nit == 0
    assert nf.solve(hs71, journalist=lambda record: len("bytes written")).success


def test_an_exception_passes_through_and_closes_the_others(hs71):
    witness = Witness()
    with pytest.raises(ZeroDivisionError):
        nf.solve(hs71, journalist=[witness, lambda record: 1 / (1 - record.iteration)])
    assert witness.calls == ["start", 0, 1, "close"]


@pytest.mark.parametrize("journalist", ["folder", CsvJournal, [print, 3]])
def test_a_wrong_journalist_is_named(hs71, journalist):
    with pytest.raises(TypeError, match=r"journalist.*CsvJournal"):
        nf.solve(hs71, journalist=journalist)


def test_the_table_shows_the_history(hs71, capsys):
    history = nf.solve(hs71, verbose=True).history
    opening, heading, *rows, closing = capsys.readouterr().out.splitlines()
    assert opening == "HS71: 4 variables, 2 constraint rows"
    assert heading.split()[:4] == ["iter", "objective", "inf_pr", "inf_du"]
    assert closing.startswith("SOLVED")
    table = np.array([row.split()[:4] for row in rows], float)
    columns = history.iteration, history.objective, history.violation, history.dual_error
    np.testing.assert_allclose(table.T, columns, rtol=1e-2)


def test_progress_ends_with_the_outcome(hs71, capsys):
    result = nf.solve(hs71, progress=True)
    out, err = capsys.readouterr()
    last = err.split("\r")[-1]
    assert not out and f"iteration {result.nit} " in last and "SOLVED" in last


def test_logging(hs71, caplog):
    with caplog.at_level(logging.INFO, "nlpfilter"):
        nf.solve(hs71)
    assert [message.split()[0] for message in caplog.messages] == ["HS71:", "SOLVED"]
    with caplog.at_level(logging.DEBUG, "nlpfilter"):
        history = nf.solve(hs71).history
    logged = [entry.record for entry in caplog.records if hasattr(entry, "record")]
    np.testing.assert_equal(logged, list(history))


def test_evaluations_are_those_that_the_callbacks_saw():
    seen, buffer = Counter(), np.zeros(2)

    def objective(x):
        seen["values"] += 1
        return np.cosh(x).sum()

    def gradient(x):
        seen["gradients"] += 1
        return np.sinh(x, out=buffer)

    def hessian(x, multipliers, weight):
        seen["hessian"] += 1
        return weight * np.diag(np.cosh(x))

    problem = CallbackProblem(objective, [1.0, -2.0], gradient=gradient, hessian=hessian)
    evaluations, latest = Evaluations(), Evaluations(last=2)
    result = nf.solve(problem, journalist=[evaluations, latest])
    assert result.success and evaluations.counts == latest.counts == seen
    assert (len(evaluations), len(latest)) == (seen.total(), 2)
    for each in evaluations:
        if each.kind == "values":
            assert each.outputs[0] == np.cosh(each.x).sum()
        elif each.kind == "gradients":
            np.testing.assert_array_equal(each.outputs[0], np.sinh(each.x))
    # An attempt that starts where the last one ended needs no evaluation.
    for record in (each for each in result.history if each.trials or not each.iteration):
        assert any((e.x == record.x).all() for e in evaluations if e.iteration == record.iteration)


def test_a_saved_solve_loads_as_its_history(hs71, tmp_path):
    result = nf.solve(hs71, journalist=CsvJournal(tmp_path))
    loaded = journal.load(tmp_path)
    np.testing.assert_equal(list(loaded), list(result.history))
    assert loaded.status is nf.Status.SOLVED
    assert loaded.header.limits.upper.tolist() == [5] * 4


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_leaves_its_records(hs71, tmp_path):
    program = (
        "import os, signal, sys, nlpfilter as nf\n"
        "from nlpfilter import journal, problems\n"
        "kill = lambda record: record.iteration == 3 and os.kill(os.getpid(), signal.SIGKILL)\n"
        "nf.solve(problems.load('HS71'), journalist=[journal.CsvJournal(sys.argv[1]), kill])"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, tmp_path], cwd=Path(nf.__file__).parents[1]
    )
    assert done.returncode == -signal.SIGKILL
    np.testing.assert_equal(list(journal.load(tmp_path)), list(nf.solve(hs71).history[:4]))
