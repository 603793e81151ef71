"""CBF and MATLAB files, and batches of them."""

import gzip

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

import nlpfilter as nf
from nlpfilter import batch
from nlpfilter.batch import cones
from nlpfilter.batch.verify import is_proof, verify

# Maximize 1 + t with t^2 <= 2ab, a + 2b <= 4, |(u, 3)| <= 5 and u = -2t.
AREA = """# a, b, t; u
VER
3

OBJSENSE
MAX

VAR
4 2
QR 3
F 1

CON
6 4
L- 1
Q 3
L= 1
F 1

OBJACOORD
1
2 1.0

OBJBCOORD
1

ACOORD
6
0 0 1
0 1 2.0
2 3 1
4 3 1
4 2 2e0
5 0 7

BCOORD
3
0 -4
1 5
3 3
"""


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("area.cbf", AREA.encode()),
        ("AREA.CBF.gz", gzip.compress(AREA.encode())),
        ("area.cbf", AREA.replace("\n", " \r\n").replace("0 1 2", "0\t1  2").encode("utf-16")),
        ("area.cbf", (AREA + "CHANGE\nOBJBCOORD\n5\n").encode()),
    ],
    ids=["plain", "packed", "from Windows", "first of a sequence"],
)
def test_cbf(tmp_path, name, saved):
    (tmp_path / name).write_bytes(saved)
    result = nf.solve(nf.read(tmp_path / name))
    np.testing.assert_allclose([result.fun, *result.x], [3, 2, 1, 2, -4], atol=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("Q 3", "EXP 3", r"line 16: exponential cones \(EXP\)"),
        ("QR 3", "@0:POW 3", "power cones"),
        ("CON\n", "PSDCON\n", "semidefinite cones"),
        ("QR 3", "QR 4", "add up to 5, and not to 4"),
        ("L- 1", "L- 0", "size 0"),
        ("4 2\nQR", "4000000000 2\nQR", "far more than"),
        ("5 0 7", "6 0 7", "line 34: in ACOORD, an index is out of range"),
        ("5 0 7", "0 0 7", "given before"),
        ("5 0 7", "5 0 nan", "not finite"),
        ("5 0 7", "5 0 7,5", "needs a whole number, a whole number, a number"),
        ("3 3\n", "", "cut off"),
        ("VER", "VERSION", "starts with VER"),
    ],
)
def test_faults_of_cbf_are_named(tmp_path, old, new, words):
    (tmp_path / "bad.cbf").write_text(AREA.replace(old, new))
    with pytest.raises(ValueError, match=words):
        nf.read(tmp_path / "bad.cbf")


def test_integers_are_relaxed_with_a_warning(tmp_path):
    (tmp_path / "whole.cbf").write_text(AREA + "INT\n1\n0\n")
    with pytest.warns(UserWarning, match="integrality of 1 variable"):
        assert nf.read(tmp_path / "whole.cbf").cones == (3, 3)


# A free f = -1, l >= 0, |(3, 4)| <= t, and 2^2 <= 2ab. The least l + t + a + 2b - f is 10.
SEDUMI = {
    "A": np.eye(8)[[0, 3, 4, 7]],
    "b": [-1, 3, 4, 2],
    "c": [-1, 1, 1, 0, 0, 1, 2, 0],
    "K": {"f": 1, "l": 1, "q": 3, "r": 3, "s": []},
}


@pytest.mark.parametrize(
    ("contents", "least"),
    [
        (SEDUMI, 10),
        (SEDUMI | {"A": sparse.csc_array(SEDUMI["A"].T), "b": sparse.csc_array([SEDUMI["b"]])}, 10),
        ({"At": SEDUMI["A"].T} | {key: SEDUMI[key] for key in "bcK"}, 10),
        ({"P": 2 * np.eye(2), "q": [0, 0], "r": 1, "A": [[1, 1]], "l": 2, "u": 1e20}, 3),
        ({"Problem": {"A": [[1, 1]], "b": 3, "c": [1, 2], "lo": [0, 0], "hi": [1, np.inf]}}, 5),
    ],
)
def test_matlab(tmp_path, contents, least):
    savemat(tmp_path / "model.mat", contents)
    assert nf.solve(nf.read(tmp_path / "model.mat")).fun == pytest.approx(least)


@pytest.mark.parametrize(
    ("contents", "words"),
    [
        (SEDUMI | {"K": {"l": 4, "s": 2}}, "K.s is given, but semidefinite cones"),
        (SEDUMI | {"K": {"l": 7}}, "add up to 7, but c has 8"),
        (SEDUMI | {"b": [1, 2]}, "b has 2 entries"),
        ({"x": 1}, "holds x, but"),
    ],
)
def test_faults_of_matlab_files_are_named(tmp_path, contents, words):
    savemat(tmp_path / "bad.mat", contents)
    with pytest.raises(ValueError, match=words):
        nf.read(tmp_path / "bad.mat")
    (tmp_path / "bad.mat").write_bytes((tmp_path / "bad.mat").read_bytes()[:150])
    with pytest.raises(ValueError, match="damaged"):
        nf.read(tmp_path / "bad.mat")


def test_a_batch_checks_solutions_and_certificates(tmp_path):
    (tmp_path / "area.cbf").write_text(AREA)
    (tmp_path / "none.cbf").write_text(AREA.replace("1 5\n", "1 2\n"))
    rows = batch.bench(batch.select(str(tmp_path)), jobs=1)
    assert [(row.verified, row.certified) for row in rows] == [(True, None), (False, True)]


def test_the_check_refuses_what_is_wrong():
    problem = nf.ConeProblem([1, 0], -np.eye(2), [0, 0], cones=[2], A=[[0, 1]], b=[1])
    assert verify(problem, [1, 1], ([-1], [1, -1]), None).verified
    for x, y, z in ([2, 1], -1, [1, -1]), ([0.9, 1], -0.9, [1, -0.9]), ([1, 1], -1, [1, 0]):
        assert not verify(problem, x, ([y], z), None).verified
    far = nf.ConeProblem([1], [[-1]], [-1e9], linear=1)
    assert is_proof(far, "INFEASIBLE", (np.zeros(0), np.array([1e-9]))) is False
    assert is_proof(far, "UNBOUNDED", np.array([-1.0])) is False


@pytest.mark.tools
@pytest.mark.parametrize("peer", cones.PEERS)
def test_peers_are_called_and_read_rightly(peer):
    pytest.importorskip(peer)
    data = {"linear": 2, "A": [[1, -1]], "b": [0.5], "P": -np.eye(2), "maximize": True, "offset": 1}
    problem = nf.ConeProblem([3, 1], np.eye(2), [1, 1], **data)
    outcome = cones.PEERS[peer](problem, 10.0, {})()()
    assert outcome.status == "SOLVED" and outcome.objective == pytest.approx(3.875)
    assert max(verify(problem, *outcome.point)) < 1e-3
