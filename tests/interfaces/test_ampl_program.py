"""`nlpfilter STUB -AMPL`, held to closed forms and to the `ipopt` program."""

import gzip
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from nl_files import as_binary, nl_text

from nlpfilter.caching import store
from nlpfilter.cli import main

# (x - 2)^2 + (y + 1)^2 + (z - 1)^2 within the unit cube, with z^2 <= 1/4.
BOWL = "o54 3 o77 o0 v0 n-2 o77 o0 v1 n1 o77 o0 v2 n-1"
# Rosenbrock's, and so steep that it takes over 50 iterations.
VALLEY = nl_text(2, "o0 o2 n1e6 o77 o1 v1 o77 v0 o77 o1 n1 v0", x0=[-1.2, 1])


def bowl(sense=0):
    rows, bounds = [("o77 v2", "1 0.25")], ["0 0 1"] * 3
    return nl_text(3, "o16 " * sense + BOWL, rows, x0=[0.5] * 3, bounds=bounds, sense=sense)


def read_solution(path="m.sol"):
    message, _, rest = Path(path).read_text().partition("\n\nOptions\n")
    lines = rest.splitlines()
    first = int(lines[0]) + 5
    m, n = int(lines[first - 3]), int(lines[first - 1])
    numbers = np.array(lines[first : first + m + n], float)
    found = {"message": message, "duals": numbers[:m], "x": numbers[m:]}
    found["code"] = int(lines[first + m + n].split()[2])
    for name, entries in re.findall(r"(ipopt_\w+)\n([^s]*)", rest):
        found[name] = np.array(entries.split(), float)[1::2]
    return found


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("ipopt_options", "nlpfilter_options"):
        monkeypatch.delenv(name, raising=False)

    def program(text, *words):
        Path("m.nl").write_text(text)
        return main(words or ["m", "-AMPL"]), *capsys.readouterr()

    return program


def iterations(log):
    return int(re.search(r"Number of Iterations\.+: (\d+)", log)[1])


@pytest.mark.parametrize("sense", [0, 1])
def test_duals_and_suffixes_have_ampls_signs(sense, run):
    code, log, _ = run(bowl(sense))
    found, sign = read_solution(), 1 - 2 * sense
    assert (code, found["code"]) == (0, 0) and "EXIT: Optimal Solution Found." in log
    expected = {"x": [1, 0, 0.5], "duals": [-sign], "ipopt_zL_out": [0, 2 * sign, 0]}
    for name, values in (expected | {"ipopt_zU_out": [-2 * sign, 0, 0]}).items():
        np.testing.assert_allclose(found[name], values, atol=1e-6)


@pytest.mark.skipif(not shutil.which("ipopt"), reason="the ipopt program comes from conda-forge")
@pytest.mark.parametrize(("sense", "form"), [(0, "<b"), (1, ">b"), (1, "<z")])
def test_ipopt_gives_the_same_solution_of_a_binary_file(sense, form, run):
    Path("binary.nl").write_bytes(as_binary(bowl(sense), *form))
    printed = subprocess.check_output(["ipopt", "binary", "wantsol=6"], text=True)
    _, ours, _ = run("", "binary", "wantsol=6")
    theirs, ours = (dict(re.findall(r"(_s\w+\[\d\]) +(\S+)", text)) for text in (printed, ours))
    assert list(theirs) == list(ours) and len(ours) == 4 and not Path("binary.sol").exists()
    np.testing.assert_allclose(
        *(np.array([*each.values()], float) for each in (ours, theirs)), atol=1e-6
    )


def test_each_source_of_options_overrides_the_one_before(run, monkeypatch):
    limit = lambda *words: iterations(run(VALLEY, "m.nl", "-AMPL", *words)[1])
    monkeypatch.setenv("ipopt_options", 'tol = 1d-9 maxit 4 output_file="a log"')
    assert limit() == 4 == iterations(Path("a log").read_text())
    monkeypatch.setenv("nlpfilter_options", "max_iter=3")
    assert limit() == 3
    assert limit("max_iter=2", "output_file=other log") == 2 and Path("other log").exists()
    Path("ipopt.opt").write_bytes(b"\xef\xbb\xbf# few\r\n\r\nmax_iter 1  # one\r\n")
    assert limit("max_iter=2") == 1
    Path("my.opt").write_text("max_iter 0")
    assert limit('option_file_name="my.opt"') == 0 and read_solution()["code"] == 400


@pytest.mark.parametrize(
    ("text", "code", "words"),
    [
        (nl_text(1, "v0", [("o77 v0", "1 -1")], x0=[1]), 200, "row"),
        (nl_text(1, "v0", bounds=["0 1 0"]), 200, "lower bound of speed, 1.0, is above"),
        (nl_text(1, "v0"), 300, "speed"),
        (nl_text(1, "o43 v0", bounds=["0 -2 -1"]), 550, "the objective"),
    ],
    ids=["infeasible", "crossed", "unbounded", "undefined"],
)
def test_a_failure_has_its_code_and_its_cause(text, code, words, run):
    Path("m.col").write_text("speed\n")
    Path("m.row").write_text("row\n")
    assert run(text)[0] == 0
    assert read_solution()["code"] == code and words in read_solution()["message"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("m -AMPL max_itr=1", "did you mean 'max_iter'"),
        ("m -AMPL tol", "each with a value"),
        ("m -AMPL objno=2", "no such objective"),
        ("m -AMPL option_file_name=m.nl", "m.nl, line 1: unknown option"),
        ("m -AMPL option_file_name=none", "none: No such file"),
        ("other -AMPL", "other.nl: No such file"),
        ("-AMPL", "usage"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(words, message, run):
    code, _, errors = run(bowl(), *words.split())
    assert code == 1 and message in errors and not Path("m.sol").exists()


def test_flags(run):
    assert re.match(r"nlpfilter \S", run("", "-v")[1]) and "max_iter" in run("", "-=")[1]
    assert run(bowl(), "-e", "-of", "x.sol", "m", "print_level=0", "wantsol=8")[1:] == ("", "")
    assert read_solution("x.sol")["code"] == 0
    assert "Warning: Ipopt's option linear_solver" in run(bowl(), "m", "linear_solver=ma57")[1]


@pytest.mark.parametrize("name", ["a.b.NL", "a.b.nl.gz"])
def test_the_solution_is_named_after_the_model(name, run):
    Path(name).write_bytes((gzip.compress if name.endswith("gz") else bytes)(bowl().encode()))
    assert run("", name, "wantsol=1")[0] == 0 == read_solution("a.b.sol")["code"]


def test_ampls_options_go_back_as_they_came(run):
    run(bowl().replace("g3 1 1 0", "g3 1 3 0 1e-7"))
    assert "\n\nOptions\n5\n1\n3\n0\n1\n1\n3\n3\n1e-7\n" in Path("m.sol").read_text()


def test_solve_and_bench_take_files_and_folders(run):
    Path("mine").mkdir()
    for name, text in (("a.nl", bowl()), ("b.nl", bowl()[:-9]), ("c.nl", bowl(1))):
        Path("mine", name).write_text(text)
    assert run("", "solve", "mine/a.nl", "-q")[0] == 0
    code, out, errors = run("", "solve", "mine", "-q", "--journal", "kept")
    assert (code, out.count("SOLVED")) == (2, 2) and "b.nl, line" in errors
    assert Path("kept", "c.nl", "x.csv").exists()
    Path("mine", "b.nl").unlink()
    code, out, _ = run("", "bench", "mine", "-j", "1")
    assert code == 0 and len(re.findall(r"mine/[ac].nl .*SOLVED", out)) == 2


def test_the_program_does_not_import_jax(tmp_path):
    (tmp_path / "m.nl").write_text(nl_text(3, "o16 " * 20_000 + BOWL))
    program = (
        f"import sys; from nlpfilter.cli import main; stub = {str(tmp_path / 'm.nl')!r}\n"
        "assert main([stub, '-AMPL']) == 0 == main(['solve', stub])\n"
        "assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("is_long", [False, True])
def test_a_tiny_model_loads_the_core_only_if_its_solve_is_long(is_long, tmp_path):
    (path := tmp_path / "m.nl").write_text(VALLEY if is_long else bowl())
    program = (
        f"import sys, nlpfilter as nf; r = nf.solve(nf.read({str(path)!r}))\n"
        "assert r.success and [each.iteration for each in r.history] == [*range(r.nit + 1)]\n"
        "print(r.engine, 'llvmlite' in sys.modules)"
    )
    engine, has_llvm = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert engine == ("core" if is_long and store.folder() else "eager")
    assert is_long or has_llvm == "False"
