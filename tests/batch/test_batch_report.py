"""Results files, the figures taken from them, and the script that compares with a table."""

import csv
import io
import json
import re
import runpy
import sys
from pathlib import Path

import pytest

from nlpfilter.batch import Row, compare, load_rows, report, write_csv
from nlpfilter.batch.results import open_results


def solved(problem, solver, iterations, objective, **more):
    return Row(problem, solver, "SOLVED", True, objective, iterations, **more)


OURS = [
    solved("P1", "nlpfilter", 3, 1.0, classification="QLR2", time=1.0),
    solved("P2", "nlpfilter", 7, 5.0, classification="QOR2", restoration={"equality": 2}),
    Row("P3", "nlpfilter", "SOLVED", classification="OOR2", restoration={"equality": 1}),
    Row("P4", "nlpfilter", "ACCEPTABLE", message='a "quoted", two-line\nmessage, ü'),
    Row("P10", "nlpfilter", "ACCEPTABLE", True, 0.0, 4),
]
THEIRS = [
    solved("P1", "ipopt", 15, 2.0, time=4.0),
    solved("P2", "ipopt", 7, 5.0 - 1e-6),
    solved("P3", "ipopt", 9, 0.0),
    Row("P4", "ipopt", "MAX_ITER"),
    Row("P10", "ipopt", "REFUSED"),
]


def write(path, rows, settings=None, versions=None):
    with open_results(path, settings or {}, versions or {}) as file:
        for row in rows[len(file.rows) :]:
            file.append(row)
    return path


def line_of(text, start):
    """The cells of the last line that starts so."""
    found = [line for line in text.splitlines() if line.startswith(start)]
    return re.split(r"\s{2,}", found[-1].strip())[1:]


@pytest.mark.filterwarnings("ignore:.*is torn")
def test_a_file_cut_at_any_byte_resumes_to_the_same_file(tmp_path):
    whole = write(tmp_path / "whole", OURS[2:]).read_bytes()
    assert load_rows(tmp_path / "whole") == OURS[2:]
    for length in range(0, len(whole), 3):
        (tmp_path / "cut").write_bytes(whole[:length])
        assert write(tmp_path / "cut", OURS[2:]).read_bytes() == whole


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_resumes(tmp_path, encoding):
    path = write(tmp_path / "rows", OURS[:2])
    path.write_text(path.read_text() + "\n", encoding, newline="\r\n")
    assert load_rows(write(path, OURS)) == OURS


def test_other_options_and_foreign_files_are_refused_untouched(tmp_path):
    path = write(tmp_path / "rows", OURS, {"option tol": 1e-8})
    before = path.read_bytes()
    with pytest.raises(ValueError, match="option tol is 1e-08 there and unset here"):
        write(path, OURS)
    assert path.read_bytes() == before
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a results file"):
        write(path, OURS)
    assert path.read_text() == "my notes"


def test_other_versions_warn_and_a_second_writer_is_refused(tmp_path):
    path = write(tmp_path / "rows", OURS, versions={"jax": "1"})
    with pytest.warns(UserWarning, match="jax 1, not 2"):
        write(path, OURS, versions={"jax": "2"})
    with open_results(path, {}, {}), pytest.raises(ValueError, match="another batch"):
        write(path, OURS)


@pytest.mark.parametrize(
    ("line", "text", "cause"),
    [
        (0, json.dumps({"format": "nlpfilter-bench", "version": 99}), "format version 99"),
        (2, "{broken", "line 3: not a JSON object"),
        (2, '{"problem": "P", "solver": "s"}', "line 3: the row has no 'status'"),
        (2, '{"problem": "P", "solver": "s", "status": "S", "n": "4"}', "n cannot be '4'"),
    ],
)
def test_damage_is_named(tmp_path, line, text, cause):
    lines = write(tmp_path / "rows", OURS).read_text().splitlines()
    lines[line] = text
    (tmp_path / "rows").write_text("\n".join(lines))
    with pytest.raises(ValueError, match=cause):
        load_rows(tmp_path / "rows")


def test_comparison():
    found = compare(OURS, THEIRS)
    assert found[:5] == (["P1", "P2"], ["P10"], ["P3"], ["P1"], [])
    assert found.iteration_ratio == pytest.approx((4 / 16 * 8 / 8) ** 0.5)
    assert found.time_ratio == pytest.approx(1 / 4)
    assert compare(THEIRS, OURS).higher == ["P1"]
    assert compare(OURS, []).iteration_ratio is None


def test_report_counts():
    text = report(THEIRS + OURS)
    assert line_of(text, "nlpfilter")[:6] == ["5", "3", "3", "2", "1", "14"]
    assert line_of(text, "equality") == ["1 / 2", "-"]
    assert line_of(text, "quadratic") == ["2 / 2", "-"]
    assert text.index("P2 ") < text.index("P10 ")
    assert "P2 " not in report(OURS, table=False)
    assert report([]) == "No rows."


def test_csv_reads_back():
    write_csv(OURS, stream := io.StringIO())
    lines = list(csv.DictReader(io.StringIO(stream.getvalue())))
    assert [line["message"] for line in lines] == [row.message for row in OURS]
    assert [line["equality_iterations"] for line in lines] == ["0", "2", "1", "0", "0"]
    assert [line["objective"] for line in lines] == ["1.0", "5.0", "", "", "0.0"]


def test_figures_against_a_reference_table(tmp_path, monkeypatch, capsys):
    table = tmp_path / "reference.csv"
    table.write_text(
        "name,n,m,ipopt_status,ipopt_verified,ipopt_iterations,ipopt_f\n"
        "P1,1,1,solved,1,15,2\nP10,1,2,refused,0,0,\nP2,1,1,solved,1,7,5\n"
        "P3,1,1,solved,1,9,0\nP4,1,1,max_iter,0,3000,1\n"
    )
    files = write(tmp_path / "now", OURS), table, "--diff", write(tmp_path / "before", OURS[:2])
    monkeypatch.setattr(sys, "argv", ["script", *map(str, files)])
    script = Path(__file__).parents[2] / "scripts" / "cutest_reference.py"
    runpy.run_path(str(script), run_name="__main__")
    text = capsys.readouterr().out
    assert line_of(text, "verified") == ["3", "2", "1"]
    assert line_of(text, "false successes") == ["1", "0", "1"]
    assert line_of(text, "iterations over ipopt") == ["0.500", "0.500", "-"]
    assert line_of(text, "iteration ratio")[0] == "1.000"
    assert "SOLVED, not verified: 1, of which a peer verifies 1" in text
