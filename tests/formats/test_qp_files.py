"""The folder reader gives a clean folder's numbers for a spreadsheet's, or names the cause."""

import numpy as np
import pandas as pd
import pytest

from nlpfilter.formats.csv.qp_folder import read_arrays
from nlpfilter.interfaces.qp import read_folder

ARRAYS = {
    "Q": [[4, 1.5, 0], [1.5, 3, -0.25], [0, -0.25, 1250.5]],
    "c": [1.5, 2.5, -3],
    "A": [[1, 1, 1]],
    "b": [1.5],
    "D": [[1, -1, 0], [0, 0.5, 1]],
    "e": [-0.5, -np.inf],
    "lower": [0, -np.inf, -2.5],
    "upper": [np.inf, 4, 2.5],
    "x0": [0.5, 0.5, 0.5],
}


def text(values, delimiter=",", mark=".", column=True):
    table = np.array(values, float)
    table = table if table.ndim == 2 else table[:, None] if column else table[None]
    return "".join(
        delimiter.join(f"{value:g}".replace(".", mark) for value in row) + "\n" for row in table
    )


def folder(path, write=text, **files):
    contents = {name: write(values) for name, values in ARRAYS.items()} | files
    for name, content in contents.items():
        if content is not None:
            raw = content if isinstance(content, bytes) else content.encode()
            (path / (name if "." in name else f"{name}.csv")).write_bytes(raw)
    return path


def assert_same(path):
    arrays = read_arrays(path)
    assert arrays.keys() == ARRAYS.keys()
    for name, values in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], np.array(values, float), name, strict=True)


def header(values, delimiter):
    return delimiter.join(
        f"x{i}" for i in range(np.shape(values)[-1] if np.ndim(values) > 1 else 1)
    )


STYLES = {
    "clean": text,
    "rows": lambda v: text(v, column=False),
    "byte-order mark": lambda v: text(v).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda v: text(v, "\t").replace("\n", "\r\n").encode("utf-16"),
    "German": lambda v: text(v, ";", ","),
    "German rows": lambda v: text(v, ";", ",", column=False),
    "German tabs": lambda v: text(v, "\t", ","),
    "semicolons and points": lambda v: text(v, ";"),
    "declared": lambda v: "sep=;\n" + text(v, ";", ","),
    "spaces": lambda v: text(v, "   "),
    "padded": lambda v: text(v, " , "),
    "header": lambda v: header(v, ",") + "\n" + text(v),
    "title": lambda v: f"Größen; Plan 2024, v2\n\n{header(v, ';')}\n{text(v, ';', ',')}".encode(
        "cp1252"
    ),
    "blank lines": lambda v: "\n,,\n" + text(v).replace("\n", "\n\n") + ",,,\n",
    "trailing cells": lambda v: text(v).replace("\n", ",,\n"),
    "notes": lambda v: text(v).replace("\n", ",checked\n"),
    "comments": lambda v: "# saved by a script\n" + text(v),
    "quoted": lambda v: '"' + text(v, '","').replace("\n", '"\n"')[:-1],
    "labels": lambda v: "".join(f"r{i},{line}\n" for i, line in enumerate(text(v).split())),
    "labels and units": lambda v: "".join(
        f"r{i},kg,{line}\n" for i, line in enumerate(text(v).split())
    ),
    "labels and a note": lambda v: "".join(
        f"r{i},{line},{'' if i else 'checked'}\n" for i, line in enumerate(text(v).split())
    ),
    "typography": lambda v: text(v).replace("-", "\u2212").replace("inf", "\u221e"),
    "Inf": lambda v: text(v).replace("inf", "Inf"),
    "thousands": lambda v: text(v, ";", ",").replace("1250,5", "1.250,5"),
    "pandas": lambda v: pd.DataFrame(v).to_csv(),
    "pandas, named": lambda v: pd.DataFrame(v).add_prefix("x").to_csv(),
}


@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_same_numbers(tmp_path, style):
    assert_same(folder(tmp_path, STYLES[style]))


def test_other_file_names(tmp_path):
    others = {"x_lb": text(ARRAYS["lower"]), "UB.TXT": text(ARRAYS["upper"]), "start": ".5,.5,.5"}
    assert_same(folder(tmp_path, lower=None, upper=None, x0=None, **others))


def test_bounds_in_one_file_with_empty_cells(tmp_path):
    assert_same(folder(tmp_path, lower=None, upper=None, bounds="low,high\n0,\n,4\n-2.5,2.5"))


def test_random_numbers_come_back_exactly(tmp_path):
    random = np.random.default_rng(0)
    for n in (2, 3, 7):
        values = random.normal(size=(n, n)) * 10.0 ** random.integers(-30, 30, (n, n))
        for delimiter, mark in (",.", ";,", "\t,", " ."):
            rows = (delimiter.join(repr(v).replace(".", mark) for v in r) for r in values.tolist())
            (tmp_path / "Q.csv").write_text("\n".join(rows))
            np.testing.assert_array_equal(read_arrays(tmp_path)["Q"], values)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"Q": "4,1,0\n2,3,0\n0,0,1"}, r"not symmetric.*row 1, column 2 is 1, but row 2, column 1"),
        ({"Q": "4,1,0\n1,3,0"}, r"Q.csv has 2 x 3 numbers.*square"),
        ({"Q": "4,1,0\n1,3\n0,0,1"}, r"Q.csv, row 2: it has 2 cells, but row 1 has 3"),
        ({"Q": "4,1,0\n\n1,,0\n0,0,1"}, r"Q.csv, row 3: entry 2 is empty"),
        ({"Q": "4,1,0\n1,3,O\n0,0,1"}, r"Q.csv, row 2: 'O' in column 3 is not a number"),
        ({"Q": "4,1,0\n1,inf,0\n0,0,1"}, r"Q.csv, row 2: entry 2 is infinite"),
        ({"Q": "4;1,5;0\n1.5;3;0\n0;0;1"}, r"Q.csv, row 1: '1,5'.*another decimal mark"),
        ({"c": "1\n2"}, r"c.csv has 2 x 1 numbers.* of 3, as Q.csv has 3 variables"),
        ({"c": "#DIV/0!\n1\n2\n3"}, r"c.csv, row 1: '#DIV/0!'"),
        ({"c": "NaN\n1\n2\n3"}, r"c.csv, row 1: 'NaN'"),
        ({"c": "1.250;2;3"}, r"c.csv: cannot tell whether '1.250' in row 1"),
        ({"c": "1,5\n2,7\n3,1"}, r"c.csv, row 1: cannot tell whether the commas"),
        ({"A": "x3,x2,x1\n1,2,3"}, r"A.csv has the names x3, x2, x1, which are out of order"),
        ({"A": "row,x3,x2,x1\nr,1,2,3"}, r"A.csv has the names x3, x2, x1, which are out of order"),
        ({"A": "1,2,3\n1,n/a,3"}, r"A.csv, row 2: 'n/a' in column 2"),
        ({"A": "about 1,2,3\n1,2,3"}, r"A.csv, row 1: 'about 1' in column 1"),
        ({"A": "1,1"}, r"A.csv has 1 x 2 numbers.*3 columns"),
        ({"b": "1\n2"}, r"b.csv has 2 x 1 numbers.*A.csv has 1 rows"),
        ({"b": None}, r"A.csv needs b.csv"),
        ({"Q": None, "c": ""}, r"no objective"),
        ({"Q": "\n"}, r"Q.csv is empty; fill it, or remove it"),
        ({"Q": "u,v,w\n"}, r"Q.csv has no numbers"),
        ({"Q": "u,v\nN/A,1\n1,3"}, r"Q.csv, row 2: 'N/A' in column 1"),
        ({"Q": ",u,v\nu,#DIV/0!,1\nv,1,3"}, r"Q.csv, row 2: '#DIV/0!' in column 2"),
        ({"Q": ",u,v\nu,,1\nv,1,3"}, r"Q.csv, row 2: entry 1 is empty"),
        ({"c": "name,cost\nu,N/A\nv,2\nw,3"}, r"c.csv, row 2: 'N/A' in column 2"),
        ({"c": "name,cost\nu,\nv,2\nw,3"}, r"c.csv, row 2: entry 1 is empty"),
        ({"c": "cost\n\n2\n3"}, r"c.csv has 2 x 1 .* Row 2 is empty"),
        ({"c": "cost\nTBD\n2\n3"}, r"c.csv has 2 x 1 .* Row 2 \('TBD'\) was taken for a heading"),
        ({"lb": "0,0,0"}, r"both give lower"),
        ({"bounds": "0,1\n0,1\n0,1"}, r"both give the lower bounds"),
        ({"lower": "0,5,0"}, r"lower bound of x\[1\], 5.0, is above"),
        ({"c": None, "c.xlsx": b"PK"}, r"c.xlsx is a workbook"),
        ({"c": "u,v,w\n1,2,3", "A": "v,u,w\n1,2,3"}, r"A.csv has the names v, u, w.*another order"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, files, message):
    with pytest.raises(ValueError, match=message):
        read_folder(folder(tmp_path, **files))


def test_a_misspelt_file_is_not_skipped_in_silence(tmp_path):
    with pytest.warns(UserWarning, match="lowr.csv is not read"):
        read_arrays(folder(tmp_path, lowr="0,0,0"))


def test_a_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match="not a folder"):
        read_folder(tmp_path / "nowhere")
