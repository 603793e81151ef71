"""Reading `.nl` files: what they mean, however they are saved, and what damage does."""

import gzip
import math
import pickle
import shutil
import subprocess
import tracemalloc

import numpy as np
import pytest
from nl_files import as_binary, nl_text

import nlpfilter as nf
from nlpfilter.formats.nl import read_model, structure
from nlpfilter.native.procedures import kernel

HS71 = nl_text(
    4,
    "o0 o2 v4 o54 3 v0 v1 v2 v2",
    [("o2 o2 v4 v1 v2", "2 25"), ("o54 4 o5 v0 n2 o5 v1 n2 o77 v2 o2 v3 v3", "4 40")],
    x0=[1, 5, 5, 1],
    bounds=["0 1 5.0000000000000000e0"] * 4,
    definitions=["o2 v0 v3"],
)


@pytest.fixture(params=["interpreted", "compiled"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(kernel, "_WORTH_COMPILING", 0 if request.param == "compiled" else math.inf)


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="model.nl", **keywords):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return nf.read(tmp_path / name, **keywords)

    return from_text


def hessian_of(problem, x, y=(), weight=1.0):
    whole = np.zeros((len(x), len(x)))
    whole[problem.hessian_pattern] = problem.hessian(x, np.array(y), weight)
    return whole + np.tril(whole, -1).T


def everything_at(problem, x):
    y = np.arange(len(problem.row_lower)) + 1.0
    values = (
        [problem.objective(x)],
        problem.gradient(x),
        problem.constraints(x),
        problem.jacobian(x),
    )
    limits = problem.x0, problem.lower, problem.upper, problem.row_lower, problem.row_upper
    return np.concatenate([*values, problem.hessian(x, y, 0.5), *limits])


UNARY = {
    13: math.floor, 14: math.ceil, 15: abs, 16: lambda a: -a, 37: math.tanh, 38: math.tan,
    39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10, 43: math.log, 44: math.exp,
    45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan, 50: math.asinh, 51: math.asin,
    53: math.acos, 77: lambda a: a * a,
}  # fmt: skip
EXPRESSIONS = {
    **{f"o{code} o2 v0 v1": lambda a, b, f=f: f(a * b) for code, f in UNARY.items()},
    "o52 o0 v0 v1": lambda a, b: math.acosh(a + b),
    "o2 o1 v0 v1 v0": lambda a, b: (a - b) * a,
    "o3 o41 v0 o2 v0 v1": lambda a, b: math.sin(a) / (a * b),
    "o3 n2 v1": lambda a, b: 2 / b,
    "o77 o4 o2 n7 v0 v1": lambda a, b: math.fmod(7 * a, b) ** 2,
    "o5 v0 v1": lambda a, b: a**b,
    "o5 v0 v0": lambda a, b: a**a,
    "o76 o16 v0 n3": lambda a, b: (-a) ** 3,
    "o78 n3 v0": lambda a, b: 3**a,
    "o48 v0 o16 v1": lambda a, b: math.atan2(a, -b),
    "o48 n1 v1": lambda a, b: math.atan2(1, b),
    "o0 o77 o6 v0 v1 o77 o6 v1 v0": lambda a, b: (a - b) ** 2,
    "o11 3 n9 o77 v1 o77 v0": lambda a, b: min(a * a, b * b),
    "o12 3 n-9 o77 v1 o77 v0": lambda a, b: max(a * a, b * b),
    "o15 o1 v0 o77 v1": lambda a, b: abs(a - b * b),
    "o35 o22 v0 v1 o44 v0 o43 o16 v1": lambda a, b: math.exp(a),
    "o35 o21 o28 v0 n5 o29 o43 o16 v0 n0 o39 o16 v0 o77 v1": lambda a, b: b * b,
    "o35 o20 o34 o24 v0 v1 o23 n1 n0 o77 v0 n0": lambda a, b: a * a,
    "o35 o73 o30 v0 v1 o70 3 n1 n1 o71 3 n0 n0 n1 v0 v1": lambda a, b: a,
    "o35 o72 o22 v0 v1 n0 n1 v0 v1": lambda a, b: b,
    "o35 o62 n2 o59 3 o22 v0 n1 o22 v1 n1 o22 n1 n1 v0 v1": lambda a, b: a,
    "o2 v0 o60 3 n2 n2 v1": lambda a, b: a,
    "o77 o64 3 n-1 n-2 n2 n0.5 n5 v1": lambda a, b: (1 + 5 * (b - 0.5)) ** 2,
    "o2 v0 o55 n7 n-2": lambda a, b: -3 * a,
    "o54 3 o57 n1.256 n2 o58 n-1.256 n2 o56 n1256 n2": lambda a, b: 1.26 - 1.25 + 1300,
}


@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_each_operator_has_its_value_and_derivatives(expression, read, either_way):
    problem, x, steps = read(nl_text(2, expression)), np.array([0.55, 0.9]), 1e-5 * np.eye(2)
    function = EXPRESSIONS[expression]
    slopes = lambda f: np.array([(f(x + step) - f(x - step)) / 2e-5 for step in steps])
    assert problem.objective(x) == pytest.approx(function(*x), rel=1e-14)
    np.testing.assert_allclose(problem.gradient(x), slopes(lambda x: function(*x)), 1e-7, 1e-8)
    np.testing.assert_allclose(hessian_of(problem, x), slopes(problem.gradient), 1e-7, 1e-8)


def test_what_is_undefined_is_nan_unless_its_branch_is_not_taken(read, either_way):
    at = np.array([-1.0])
    assert np.isnan(read(nl_text(1, "o35 o22 o43 v0 n0 n1 n2")).objective(at))
    assert np.isnan(read(nl_text(1, "o12 2 n1 o43 v0")).objective(at))
    assert np.isnan(read(nl_text(1, "o77 o39 v0")).gradient(np.zeros(1)))
    shared = read(nl_text(1, "o35 o29 v0 n0 o2 v1 v1 o77 v0", definitions=["o39 v0"]))
    assert (shared.gradient(at), hessian_of(shared, at)) == (-2, 2)


SAVED = {
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "marked": lambda text: "\ufeff" + text,
    "utf-16": lambda text: text.encode("utf-16"),
    "comments": lambda text: text.replace("\n", " \t# caf\xe9 #1\n\n").encode("latin-1"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "binary": as_binary,
    "big-endian": lambda text: as_binary(text, ">"),
    "short operators": lambda text: as_binary(text, letter="z"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_means_the_same_however_it_is_saved(way, read, either_way):
    x = np.array([1.1, 4.7, 3.8, 1.4])
    saved = read(SAVED[way](HS71), "other.nl.gz" if way == "gzip" else "other.NL")
    np.testing.assert_array_equal(everything_at(saved, x), everything_at(read(HS71), x))


def test_a_model_is_solved_and_pickles(read):
    result = nf.solve(pickle.loads(pickle.dumps(read(HS71))))
    assert result.success and result.fun == pytest.approx(17.0140173)


def test_numbers_are_read_to_the_last_bit(read, either_way):
    random = np.random.default_rng(0)
    sizes = random.normal(size=300) * 10.0 ** random.integers(-8, 18, 300)
    words = [f"{size:.{i % 19}{'fge'[i % 3]}}" for i, size in enumerate(sizes)]
    words += ["+.5", "5.", "-0", "1E+2", "4.9e-324", "123456789012345", "9007199254740993"]
    assert read(nl_text(len(words), "n0", x0=words)).x0.tolist() == list(map(float, words))


def test_the_sense_and_the_choice_of_objective(read):
    two = nl_text(1, "o16 o77 o0 v0 n-3", sense=1).replace(" 1 0 1 0 0", " 1 0 2 0 0")
    two += "O1 0\no77 v0\n".replace(" v", "\nv") + "G1 1\n0 4\n"
    first, second = nf.solve(read(two)), nf.solve(read(two, objective=1))
    assert (first.x, second.x, second.fun) == pytest.approx((3, -2, -4))
    with pytest.raises(ValueError, match="no such objective; the model has 2"):
        read(two, objective=2)


def test_messages_use_the_names_beside_the_file(read, tmp_path):
    (tmp_path / "model.col").write_text("flow['a b']\r\n")
    (tmp_path / "model.row").write_text("balance\ncost\n")
    result = nf.solve(read(nl_text(1, "v0", [("o43 v0", "4 0")], bounds=["0 -2 -1"])))
    assert "balance" in result.message and "flow['a b']" in result.message
    with pytest.warns(UserWarning, match="is ignored: it has 1 names for 2"):
        assert read(nl_text(2, "v0", [("v1", "3")])).variable_names is None


def test_a_far_limit_is_real_on_the_side_that_binds(read):
    rows = [("o2 n-1e20 v0", "1 -5e20")]
    assert nf.solve(read(nl_text(1, "o77 v0", rows, x0=[9], bounds=["1 1e20"]))).x == pytest.approx(
        5
    )


def test_integers_are_relaxed_with_a_warning(read):
    text = nl_text(1, "o77 o0 v0 n-0.5").replace(" 0 0 0 0 0\n 0 1", " 0 0 0 0 1\n 0 1")
    with pytest.warns(UserWarning, match="integrality of 1 variable in model"):
        assert nf.solve(read(text)).x == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 4 2 1 0 0\n", " 4 2 1 0 0 1\n", "logical constraints are not supported: either"),
        ("2 25", "5 1 2", "complementarity constraints are not supported: product"),
        ("o54\n4", "o74\n4", r"line 21: the operator `alldiff`"),
        ("o77", "o8", "line 30: the format has no such operator"),
        ("n2", "n2,5", "line 26: expected a number"),
        ("n2", "nNaN", "line 26: expected a number"),
        ("v1", "v9", "line 19: an index is outside"),
        ("v1", "v1.5", "line 19: expected a whole number"),
        ("v1", "h1:a", "a text stands where a number is needed"),
        ("v0", "v4", "line 13: this variable is used before it is defined"),
        ("C1", "C0", "line 21: segment C0 comes twice"),
        ("4 40", "4 40 50", "line 52: this line holds more"),
        ("g3", "param", "line 1: this is not an .nl file"),
    ],
)
def test_what_cannot_be_read_is_named(old, new, message, read, tmp_path, either_way):
    (tmp_path / "model.row").write_text("product\nsphere\neither\n")
    with pytest.raises(ValueError, match=message):
        read(HS71.replace(old, new, 1))


@pytest.mark.parametrize("whole", [HS71.encode(), as_binary(HS71)], ids=["text", "binary"])
def test_a_file_that_is_cut_off_anywhere_is_refused(whole, read):
    for size in range(1, len(whole)):
        with pytest.raises(ValueError, match=r"model.nl, (line|byte) \d+: "):
            read(whole[:size])
    with pytest.raises(ValueError, match="damaged gzip"):
        read(gzip.compress(whole)[:-9])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("whole", [HS71.encode(), as_binary(HS71)], ids=["text", "binary"])
def test_random_damage_gives_a_clear_error_or_a_model(whole, read, either_way):
    random, refused = np.random.default_rng(1), 0
    for _ in range(400):
        damaged = bytearray(whole)
        for _ in range(random.integers(1, 4)):
            at, source = random.integers(len(damaged), size=2)
            piece = [damaged[source : source + random.integers(9)], random.bytes(1)]
            damaged[at : at + random.integers(3)] = piece[random.integers(2)]
        try:
            problem = read(bytes(damaged))
        except ValueError as error:
            refused += 1
            assert "model.nl" in str(error)
        else:
            assert everything_at(problem, np.ones(len(problem.x0))).size
    assert 200 < refused < 400


def test_a_claim_of_a_billion_variables_takes_no_memory(read):
    read(HS71)
    tracemalloc.start()
    with pytest.raises(ValueError, match="line 2: the header claims 1,000,000,000 variables"):
        read(HS71.replace(" 4 2 1", " 1000000000 2 1"))
    assert tracemalloc.get_traced_memory()[1] < 1e6
    tracemalloc.stop()


def test_depth_needs_no_stack(read):
    depth, x = 100_000, np.array([0.5])
    nested = read(nl_text(1, "o16 " * depth + "o0 n1 " * depth + "o77 v0"))
    chained = read(nl_text(1, f"o77 v{depth}", definitions=[f"o0 v{i} v0" for i in range(depth)]))
    assert (nested.objective(x), hessian_of(nested, x)) == (depth + 0.25, 2)
    assert hessian_of(chained, x) == 2 * (depth + 1) ** 2


def test_a_hessian_that_is_too_dense_gives_way_to_bfgs(read, monkeypatch):
    monkeypatch.setattr(structure, "MOST_ENTRIES", 1000)
    total = "o54 101 n-1 " + " ".join(f"v{i}" for i in range(100))
    with pytest.warns(UserWarning, match="limited-memory"):
        result = nf.solve(read(nl_text(100, f"o77 {total}")))
    assert result.success and result.x.sum() == pytest.approx(1)


LIBRARY = """
#include <string.h>
typedef struct { int n, nr, *at; double *ra; const char **sa; double *derivs, *hes; char *dig;
                 void *info, *exports, *f, *tva; char *error; } Arguments;
typedef struct { void *err; void (*add)(const char *, void *, int, int, void *, void *); } Exports;
static double scaled(Arguments *a) { /* (x, text, y) -> strlen(text) x^2 / y */
    double x = a->ra[a->at[0]], k = strlen(a->sa[-a->at[1] - 1]), y = a->ra[a->at[2]];
    if (y <= 0) a->error = "y must be positive";
    if (a->derivs) { a->derivs[0] = 2 * k * x / y; a->derivs[1] = -k * x * x / y / y; }
    if (a->hes) { a->hes[0] = 2 * k / y; a->hes[1] = -2 * k * x / y / y;
                  a->hes[2] = 2 * k * x * x / y / y / y; }
    return k * x * x / y;
}
void funcadd_ASL(Exports *e) { e->add("scaled", scaled, 1, 3, 0, e); }
"""


def test_imported_functions_come_from_amplfunc(read, tmp_path, monkeypatch, either_way):
    called = nl_text(2, "o41 f0_3 f0_3 v0 h1:a n2 h3:a#c o2 v0 v1", functions=["scaled"])
    monkeypatch.delenv("AMPLFUNC", raising=False)
    with pytest.raises(ValueError, match=r"AMPLFUNC must name .* functions scaled"):
        read(called)
    if not shutil.which("cc"):
        pytest.skip("there is no C compiler")
    (tmp_path / "f.c").write_text(LIBRARY)
    subprocess.run(["cc", "-shared", "-fPIC", "f.c", "-o", "f.so"], cwd=tmp_path, check=True)
    monkeypatch.setenv("AMPLFUNC", f"{tmp_path / 'none.so'}\n{tmp_path / 'f.so'}")
    x, written_out = np.array([0.7, 1.3]), read(nl_text(2, "o41 o3 o2 n0.75 o5 v0 n3 v1"))
    np.testing.assert_allclose(everything_at(read(called), x), everything_at(written_out, x))
    assert np.isnan(read(called).objective(np.array([1.0, -1.0])))
    with pytest.raises(ValueError, match="scaled takes 3 arguments, but is given 1"):
        read(nl_text(2, "f0_1 v0", functions=["scaled"]))


@pytest.mark.tools
@pytest.mark.parametrize("seed", range(12))
def test_a_random_model_comes_back_from_pyomo_as_it_was(seed, tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    from pyomo.core.expr.calculus.derivatives import differentiate

    random, n = np.random.default_rng(seed), 6
    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(n), bounds=lambda _, i: (-i or None, 9), initialize=lambda *_: random.random()
    )
    model.shared, leaves = pyo.Expression(range(3)), list(model.x.values())
    forms = [
        lambda a, b: a * b, lambda a, b: a - random.normal() * b + 1, lambda a, b: a / (2 + b * b),
        lambda a, b: pyo.sin(a) * pyo.exp(pyo.cos(b)), lambda a, b: pyo.log(1 + a**2) + b,
        lambda a, b: (1 + a**2) ** pyo.atan(b), lambda a, b: pyo.sqrt(1 + a**4) - pyo.cos(b) ** 3,
    ]  # fmt: skip
    pick = lambda options: options[random.integers(len(options))]
    grow = lambda depth: pick(forms)(grow(depth - 1), grow(depth - 1)) if depth else pick(leaves)
    for each in model.shared.values():
        each.expr = grow(2)
        leaves.append(each)
    model.rows = pyo.Constraint(range(4), rule=lambda _, i: (-20 - i, grow(i) + model.x[i], 50))
    model.cost = pyo.Objective(expr=grow(3) + sum(model.x.values()), sense=(-1) ** seed)
    model.dual = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.rank = pyo.Suffix(direction=pyo.Suffix.EXPORT, datatype=pyo.Suffix.INT)
    model.dual[model.rows[2]], model.rank[model.x[4]] = 2.5, -7
    model.write(str(path := tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    if seed % 3 == 0:
        path.write_bytes(as_binary(path.read_text(), "<>"[seed % 2]))

    found = read_model(path)
    problem, y = found.problem(), random.normal(size=4)
    variables, rows = (
        list(map(model.find_component, each)) for each in (found.variable_names, found.row_names)
    )
    slopes = lambda e, mode="reverse_numeric": differentiate(e, wrt_list=variables, mode=mode)
    x, jacobian = problem.x0, np.zeros((4, n))
    jacobian[problem.jacobian_pattern] = problem.jacobian(x)
    lagrangian = 0.3 * model.cost.expr + sum(
        float(w) * row.body for w, row in zip(y, rows, strict=True)
    )
    for ours, theirs in [
        (x, [each.value for each in variables]),
        (problem.lower, [each.lb or -np.inf for each in variables]),
        (problem.objective(x), model.cost()),
        (problem.gradient(x), slopes(model.cost.expr)),
        (problem.constraints(x) - problem.row_lower, [row.lslack() for row in rows]),
        (jacobian, [slopes(row.body) for row in rows]),
        (hessian_of(problem, x, y, 0.3), list(map(slopes, slopes(lagrangian, "reverse_symbolic")))),
        (found.duals, [model.dual.get(row, 0) for row in rows]),
        (found.suffixes["variables", "rank"], [model.rank.get(each, 0) for each in variables]),
    ]:
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11)
    assert problem.maximize == bool(seed % 2)


def test_what_is_written_twice_is_computed_once(read, tmp_path, either_way):
    term = "o41 o2 n2.5 o2 v0 v1"
    problem = read(nl_text(2, f"o54 50 {' '.join([term] * 50)}", [(f"o48 n-0 o16 {term}", "3")]))
    x = np.array([0.3, 0.7])
    assert problem.objective(x) == pytest.approx(50 * math.sin(2.5 * 0.21))
    assert problem.constraints(x) == -math.pi  # The two zeros are not mixed up.
    assert len(read_model(tmp_path / "model.nl").evaluator._graph.op) < 70
