"""Finding and selecting problems by name."""

import pytest

from nlpfilter.batch import select
from nlpfilter.interfaces import catalog


def test_parameters_follow_the_name_or_come_as_keywords(tmp_path):
    (tmp_path / "sizes_next_door.py").write_text("SCALE = 2")
    (file := tmp_path / "model.py").write_text(
        "import numpy as np, nlpfilter as nf\n"
        "def problem(n=1):\n"
        "    from sizes_next_door import SCALE\n"
        "    return nf.Problem(lambda x: x @ x, np.ones(SCALE * n))\n"
        "if __name__ == '__main__':\n"
        "    raise SystemExit\n"
    )
    assert catalog.size(f"{file}:n=3") == (6, 0)
    assert catalog.find(file, n=2).x0.size == 4
    assert catalog.spelling("hs71") == "HS71"
    assert catalog.spelling("Masses:steps=5", masses=2) == "masses:masses=2:steps=5"


def test_a_bundled_name_wins_over_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "HS71").mkdir()
    assert catalog.find("HS71").name == "HS71"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("HS710", "nearest name is 'HS71'"),
        ("hs", "set of problems"),
        ("gone.py", "no file or folder gone.py"),
        ("empty.py", "does not define it"),
        ("number.py", "gives a int"),
        ("number.py:n=2", "takes no parameters"),
        ("notes.txt", "neither a Python file nor a folder"),
    ],
)
def test_a_bad_name_says_why(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    for file, text in {"empty.py": "", "number.py": "problem = 1", "notes.txt": ""}.items():
        (tmp_path / file).write_text(text)
    with pytest.raises(ValueError, match=cause):
        catalog.find(name)


def test_selection():
    assert len(select("hs")) == 115
    assert select("hs", names="hs71, HS11[01],HS71") == ["HS71", "HS110", "HS111"]
    assert select("hs", names="HS1,HS21,HS35,HS71", classification="ql") == ["HS21", "HS35"]
    three = ["HS1", "HS35", "HS71"]
    assert select(three, n=(3, None)) == ["HS35", "HS71"]
    assert select(three, m=(1, 1)) == ["HS35"]
    assert select(three, max_size=4) == ["HS1", "HS35"]
    assert select(three[::-1], half="even") == ["HS1", "HS71"]
    assert select(three, half="odd") == ["HS35"]


@pytest.mark.parametrize(
    "saved",
    [
        b"HS1\nHS71",
        b"# chosen\r\n\r\n HS1  # the first\r\nHS71\r\n",
        b"n,name\n2,HS1\n4,HS71\n",
        b"name,n\nHS1,2\nHS71,4\n",
        'Trial, 2\n"Name";"f"\n"HS1";0,0\n;\n"HS71";17,01\n'.encode("utf-8-sig"),
        "problem\tn\nHS1\t2\nHS71\t4\n".encode("utf-16"),
    ],
)
def test_names_from_a_file(tmp_path, saved):
    (tmp_path / "names.csv").write_bytes(saved)
    assert select("hs", names=tmp_path / "names.csv") == ["HS1", "HS71"]


@pytest.mark.parametrize(
    ("names", "cause"),
    [("HS71,HS999", "no problem 'HS999'"), ("X*", "matches 'X"), ("gone.csv", "no file of names")],
)
def test_a_name_that_selects_nothing_is_an_error(names, cause):
    with pytest.raises(ValueError, match=cause):
        select("hs", names=names)
