"""Decision rules, against closed forms, scikit-learn and their own C."""

import ctypes
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from c_builds import CC, SANITIZED, STRICT, needs_compiler, run, shared_library

from nlpfilter.learn import fit_rules, load_rules
from nlpfilter.learn.rules import svm
from nlpfilter.learn.rules.stumps import short_number_between
from nlpfilter.problems import building

METHODS = "adaboost", pytest.param("svm", marks=pytest.mark.tools)
AWKWARD = 'room "A" */ #error ??/', "two\nlines\\", "température θ", "a b", "a-b", "", "{0} %s"


def needs(module):
    return pytest.importorskip(module, reason="scikit-learn comes with the extra `learn`")


@pytest.fixture(params=METHODS)
def method(request):
    if request.param == "svm":
        needs("sklearn")
    return request.param


def log(rows=300, columns=4, seed=0):
    """The decision depends on column 2, less on column 0, and on no other."""
    x = np.random.default_rng(seed).normal(size=(rows, columns))
    return x, 2 * x[:, 2] - x[:, 0] > 0.5


def awkward_rules(method):
    x, on = log(columns=len(AWKWARD))
    x[:, 3] = 7
    decisions = {"fan */ 1": on, "fan\n1": x[:, 1] * x[:, 5] > 0, "never": np.zeros(len(x))}
    features = dict(zip(AWKWARD, x.T, strict=True))
    return fit_rules(features, decisions, method=method, folds=2), x


def in_c(rules, folder):
    """A function from one row to what the C returns, decides and votes."""
    library = ctypes.CDLL(str(shared_library(rules.export_c(folder)[1], "-O2")))

    def decide(row):
        on, votes = np.full(len(rules.decisions), -1, np.intc), np.zeros(len(rules.decisions))
        row = np.array(row, float)
        return library.rules_decide(row.ctypes, on.ctypes, votes.ctypes), on, votes

    return decide


def assert_same_in_c(rules, x, folder, tolerance):
    codes, on, votes = map(np.array, zip(*map(in_c(rules, folder), x), strict=True))
    assert not codes.any()
    np.testing.assert_array_equal(on.T, list(rules(x).values()))
    np.testing.assert_allclose(votes.T, list(rules.votes(x).values()), rtol=0, atol=tolerance)


def test_the_first_vote_is_the_one_of_the_thesis():
    """One row in 20 is wrong, which gives 1.47 in its figure 7.4."""
    on = np.arange(20) >= 10
    on[2] = True
    rules = fit_rules(np.arange(20), on, rounds=1, folds=0)
    vote = round(np.log(19) / 2, 4)
    assert rules.votes([9, 9.5, 9.6]).tolist() == [-vote, -vote, vote]


@pytest.mark.parametrize("seed", range(3))
def test_boosting_follows_the_textbook(seed):
    x, on = log(40, 3, seed)
    labels, total = np.where(on, 1, -1), np.zeros(40)
    # Rows repeat unequally often, so that no two thresholds tie.
    counts = np.random.default_rng(seed).integers(1, 200, 40)
    weights = counts / counts.sum()
    stumps = [s * np.where(c > t, 1, -1) for c in x.T for t in c for s in (1, -1)]
    for _ in range(6):
        best = min(stumps, key=lambda stump: weights[stump != labels].sum())
        error = weights[best != labels].sum()
        vote = np.log((1 - error) / error) / 2
        total += vote * best
        weights = weights * np.exp(-vote * labels * best)
        weights /= weights.sum()
    rules = fit_rules(x.repeat(counts, 0), on.repeat(counts), rounds=6, folds=0)
    np.testing.assert_allclose(rules.votes(x), total, atol=4e-4)


@pytest.mark.tools
def test_adaboost_is_as_good_as_that_of_scikit_learn():
    x, on = needs("sklearn.datasets").load_breast_cancer(return_X_y=True)
    peer = needs("sklearn.ensemble").AdaBoostClassifier(n_estimators=200).fit(x[::2], on[::2])
    errors = fit_rules(x[::2], on[::2], folds=0).errors(x[1::2], on[1::2])["decision"]
    assert errors.rule <= 1 - peer.score(x[1::2], on[1::2]) + 0.01 < errors.constant


@pytest.mark.tools
def test_the_svm_votes_as_scikit_learn_and_ranks_by_its_gradient(monkeypatch):
    monkeypatch.setattr(svm, "_KERNEL_ENTRIES", 1000)
    x, on = log()
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    peer = needs("sklearn.svm").SVC(C=3, gamma=1).fit(z, on).decision_function
    rules = fit_rules(x, on, method="svm", C=3, gamma=1, folds=0)
    np.testing.assert_allclose(rules.votes(x), peer(z), atol=2e-3)
    near = z[np.abs(np.abs(peer(z)) - 1) <= 0.1]
    gradient = np.array([peer(near + step) - peer(near - step) for step in 1e-5 * np.eye(4)])
    angles = np.arccos(gradient / np.linalg.norm(gradient, axis=0))
    scores = [rules.ranking["decision"][name] for name in rules.features]
    np.testing.assert_allclose(scores, np.abs(1 - 2 * angles / np.pi).mean(axis=1), atol=5e-3)


def test_the_ranking_finds_the_features_that_matter(method):
    x, on = log(columns=8)
    rules = fit_rules(x, on, method=method, folds=3)
    assert list(rules.ranking["decision"])[:2] == ["x[2]", "x[0]"]
    assert rules.validation["decision"].constant == pytest.approx(on.mean())
    few = fit_rules(x, on, method=method, folds=3, max_features=2)
    assert few.needed == ("x[0]", "x[2]") and few.validation["decision"].rule < 0.08
    assert few({"x[0]": 0, "x[2]": 2}) is True


def test_units_do_not_matter(method):
    x, on = log()
    other = np.column_stack([x * [1e200, 1, 1e-200, 1] + [0, 1.7e9, 0, 0], np.full(len(x), 0.1)])
    plain, scaled = (fit_rules(table, on, method=method, folds=0) for table in (x, other))
    np.testing.assert_allclose(scaled.votes(other), plain.votes(x), atol=5e-3)
    assert scaled.ranking["decision"]["x[4]"] == 0


def test_folds_are_blocks_of_time(method):
    """A clock predicts these spells only for one who has seen the neighbouring rows."""
    clock = np.arange(200)
    on, options = clock // 50 % 2, {"method": method, "folds": 4, "gamma": 10}
    assert fit_rules(clock, on, **options).validation["decision"].rule > 0.5
    mixed = np.random.default_rng(0).permutation(200)
    assert fit_rules(clock[mixed], on[mixed], **options).validation["decision"].rule < 0.1


def test_what_never_changes_gives_a_constant_rule(method):
    x, on = log()
    once = np.arange(len(x)) == 5
    rules = fit_rules(x, {"off": 0 * on, "on": on | True, "once": once}, method=method)
    assert rules(x[0]) == {"off": False, "on": True, "once": False}
    assert rules.validation["off"] == (0, 0) and "off: always off" in str(rules)
    blind = fit_rules({"a": np.ones(len(x)), "b": np.ones(len(x))}, ~on, method=method)
    assert blind.needed == () and blind({}) is True and blind({"b": [1, 2]}).tolist() == [True] * 2


def test_the_printed_rules_are_the_ones_that_decide():
    x, on = log()
    rules = fit_rules(x, on, keep=7, folds=0)
    lines = re.findall(r"if x\[(\d)\] > (\S+) +vote (\S+) +else (\S+)", str(rules))
    votes = float(re.search(r"start at (\S+)", str(rules))[1])
    for column, threshold, above, below in lines:
        votes += np.where(x[:, int(column)] > float(threshold), float(above), float(below))
    assert len(lines) == 7 and rules.errors(x, on)["decision"].rule < 0.08
    np.testing.assert_array_equal(votes, rules.votes(x))


def test_thresholds_are_short_and_separate_their_neighbours():
    assert short_number_between(22.2871, 22.3102) == 22.3
    rng = np.random.default_rng(0)
    for low in [0.0, -5e-324, -1.7e308, *rng.normal(size=50) * 10.0 ** rng.integers(-300, 300, 50)]:
        for high in (np.nextafter(low, np.inf), low + abs(low) * rng.random() + 1e-300, 1.7e308):
            assert low <= short_number_between(float(low), float(high)) < high


def test_every_container_gives_the_same_rules():
    pd = pytest.importorskip("pandas")
    x, on = log(60, 3)
    x[:, 1] = x[:, 1] > 0
    frame = pd.DataFrame(x, columns=list("abc"), index=pd.date_range("2020", periods=60, freq="h"))
    expected = fit_rules(x, on, names=["a", "b", "c"], folds=0).votes(x)
    for features, decisions in [
        (frame, pd.Series(on, frame.index, name="fan")),
        (frame.convert_dtypes().astype({"b": "boolean"}), np.where(on, "On", " off")),
        (frame.assign(fan=on), "fan"),
        (frame.astype(str), np.where(on, 1, -1)),
        (frame.to_dict("list"), on.tolist()),
        (frame.to_dict("records"), on - 1e-7),
        (frame.to_records(index=False), ["on" if value else "off" for value in on]),
        (x.tolist(), tuple(on.astype(int))),
    ]:
        rules = fit_rules(features, decisions, folds=0)
        for table in (features, x, frame):
            np.testing.assert_array_equal(rules.votes(table), expected)
    rules = fit_rules(frame.assign(fan=on, pump=~on), ["fan", "pump"], folds=0)
    for row in (frame.iloc[3][::-1], dict(frame.iloc[3], other="text"), list(x[3])):
        assert rules(row) == {"fan": on[3], "pump": not on[3]}
    assert rules.errors(frame.assign(fan=on, pump=on).iloc[:, ::-1])["pump"].rule == 1
    assert rules.errors(frame.assign(fan=on, pump=~on), ["fan", "pump"])["pump"].rule == 0
    with pytest.raises(ValueError, match="different orders"):
        fit_rules(frame.sort_values("a"), pd.Series(on, frame.index))
    with pytest.raises(TypeError, match="'index' holds times"):
        fit_rules(frame.reset_index(), on)
    with pytest.raises(ValueError, match="2 of the features are named 'a'"):
        fit_rules(frame[["a", "a"]], on)


def test_vectors_in_a_dict_and_a_matrix_of_decisions():
    x, on = log()
    rules = fit_rules({"room": x[:, 0], "forecast": x[:, 1:]}, np.c_[on, ~on], folds=0)
    assert list(rules.ranking["decision[1]"])[:2] == ["forecast[1]", "room"]
    np.testing.assert_array_equal(rules(x), np.c_[on, ~on])
    assert rules({"room": x[0, 0], "forecast": list(x[0, 1:])}).tolist() == [on[0], not on[0]]
    assert rules(x[:0]).shape == (0, 2)
    with pytest.raises(ValueError, match="'forecast' must have 3 values"):
        rules({"room": x[:, 0], "forecast": x[:, 1]})


def test_gaps_are_named_or_dropped():
    x, on = log()
    holed, labels = np.ma.masked_array(x.copy()), on.astype(object)
    holed[7, 2], holed[9, 2], labels[11] = np.ma.masked, np.inf, None
    with pytest.raises(ValueError, match=r"'x\[2\]' is nan in row 7 and 1 more.*drop_missing"):
        fit_rules(holed, labels)
    rules = fit_rules(holed, labels, drop_missing=True, folds=0, max_features=2)
    whole = np.delete(x, [7, 9, 11], 0), np.delete(on, [7, 9, 11])
    assert str(rules) == str(fit_rules(*whole, folds=0, max_features=2))
    assert rules.errors(holed, labels, drop_missing=True) == rules.errors(*whole)
    assert rules([0, np.nan, 2, None]) is True
    for row, message in [
        ([0, 0, np.nan, 0], r"'x\[2\]' is nan"),
        ([0, 0, 1], "have 4 features"),
        ({"x[0]": 1}, r"need the feature 'x\[2\]'"),
    ]:
        with pytest.raises(ValueError, match=message):
            rules(row)


ROWS, ON = np.arange(12.0), np.arange(12) % 2


@pytest.mark.parametrize(
    ("features", "decisions", "options", "message"),
    [
        (ROWS, ON[1:], {}, "has 12 rows, but decision 'decision' has 11"),
        (ROWS, ROWS, {}, "must be on or off.*holds 2"),
        (ROWS, ROWS % 3 - 1, {}, "holds 0 beside -1"),
        ({"mode": ["eco"] * 12}, ON, {}, "'mode' must hold numbers.*'eco'"),
        (ROWS * 1j, ON, {}, "must hold numbers"),
        ({"a": ROWS, "b": 3}, ON, {}, "'b' must have one value"),
        ({"a": ROWS, "fan": ON}, {"fan": ON}, {}, "also a feature"),
        ({"a": ROWS, "fan": ON}, "fun", {}, "no column 'fun'"),
        ([[1, 2], [3]], [0, 1], {}, "differ in length"),
        (ROWS[:2], [[0, 1], [1]], {}, "differ in length"),
        ({}, ON, {}, "no features"),
        ([], [], {}, "no rows"),
        ({"a": ROWS * np.nan}, ON, {"drop_missing": True}, "'a', every row has a gap"),
        (ROWS[:5], ON[:5], {}, "5 rows are too few for 10 folds"),
        (ROWS, ON, {"names": ["a", "b"]}, "2 names for 1 features"),
        (ROWS, ON, {"method": "tree"}, "'adaboost' or 'svm'"),
        (ROWS, ON, {"folds": 1}, "folds must be at least 2"),
        (ROWS, ON, {"keep": 2.5}, "keep must be a whole number"),
        (ROWS, ON, {"gamma": -1}, "gamma must be positive"),
    ],
)
def test_bad_input_is_named(features, decisions, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit_rules(features, decisions, **options)


@pytest.mark.tools
def test_the_svm_refuses_a_log_that_would_take_too_long():
    needs("sklearn")
    with pytest.raises(ValueError, match="up to 50,000 rows"):
        fit_rules(*log(svm.MOST_ROWS + 1), method="svm")


def test_only_fitting_an_svm_needs_scikit_learn():
    program = """
import sys
sys.modules["sklearn"] = None
from nlpfilter.learn import fit_rules
assert fit_rules([1, 2], [0, 1], folds=0)(3)
fit_rules([1, 2], [0, 1], method="svm")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stderr.strip().endswith("install nlpfilter with its `learn` extra")


@needs_compiler
def test_the_c_gives_the_outputs_of_python(method, tmp_path):
    rules, x = awkward_rules(method)
    thresholds = [float(t) for t in re.findall(r" > (\S+) +vote", str(rules))]
    rows = np.vstack([x, log(500, 7, seed=1)[0], np.outer([*thresholds, 1e308], np.ones(7))])
    assert_same_in_c(rules, rows, tmp_path / "a", 1e-12 if method == "svm" else 0)
    decide = in_c(rules, tmp_path / "b")
    code, on, _ = decide([0, 0, np.nan, 0, 0, 0, 0])
    assert (code, on.tolist()) == (3, [-1] * 3) and decide([0, 0, 0, np.nan, 0, 0, 0])[0] == 0
    assert not any(line.startswith(("lines", "1")) for line in str(rules).splitlines())


@needs_compiler
def test_a_c_program_uses_two_sets_of_rules(method, tmp_path):
    rules, _ = awkward_rules(method)
    sources = [rules.export_c(tmp_path, name="air")[1], tmp_path / "main.c"]
    sources.append(fit_rules(ROWS, 0 * ON).export_c(tmp_path, name="idle")[1])
    sources[1].write_text("""#include "air.h"
#include "idle.h"
int main(void) {
  double x[AIR_FEATURES] = {0};
  int on[AIR_DECISIONS], idle[IDLE_DECISIONS];
  x[AIR_FEATURE_TEMPERATURE_THETA] = 2;
  return air_decide(x, on, 0) || idle_decide(x, idle, 0) || !on[AIR_DECISION_FAN_1] || idle[0];
}
""")
    run(CC, *STRICT, *SANITIZED, *sources, "-lm", "-o", tmp_path / "main")
    run(tmp_path / "main")
    with pytest.raises(ValueError, match="will not do"):
        rules.export_c(tmp_path, name="my rules")
    sources[0].write_text(sources[0].read_text() + "/* tuned on site */")
    with pytest.raises(FileExistsError, match="has been edited"):
        rules.export_c(tmp_path, name="air")


def test_saved_rules_come_back_the_same(method, tmp_path):
    rules, x = awkward_rules(method)
    rules.save(path := tmp_path / "new" / "rules.json")
    text = path.read_text("utf-8").replace("\n", "\r\n")
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_bytes(text.encode(encoding))
        for again in (load_rules(path), pickle.loads(pickle.dumps(rules))):
            np.testing.assert_equal(again.votes(x), rules.votes(x))
            assert (str(again), again.ranking) == (str(rules), rules.ranking)
            assert again.validation == rules.validation


def test_a_file_of_format_1_opens_and_a_damaged_one_is_named(tmp_path):
    stump = {"if": "room", "above": 24, "vote": 1.5}
    fan = {"name": "fan", "bias": -0.5, "thresholds": [stump], "ranking": {}, "validation": None}
    record = {"kind": "nlpfilter rules", "format": 1, "features": ["room"], "returns": "dict"}
    (path := tmp_path / "rules.json").write_text(text := json.dumps(record | {"decisions": [fan]}))
    assert load_rules(path).votes({"room": 25}) == {"fan": 1.0}
    for damaged, message in [
        (text[:-9], "not the JSON"),
        ("[]", "holds no rules"),
        (text.replace('"format": 1', '"format": 2'), "has format 2"),
        (text.replace('"if": "room"', '"if": "roof"'), "there is no 'roof'"),
        (text.replace("24", "NaN"), "'above' must be a finite number"),
        (text.replace('"dict"', '"list"'), "cannot be returned as 'list'"),
    ]:
        path.write_text(damaged)
        with pytest.raises(ValueError, match=message):
            load_rules(path)


@pytest.mark.slow
@needs_compiler
def test_rules_run_the_building_nearly_as_well_as_its_mpc(tmp_path):
    first = building.simulate(building.weather(seed=0))
    rules = fit_rules(first.features, first.decisions, folds=0)
    both = first.then(building.simulate(building.weather(seed=1), rules, ask_mpc=True))
    rules = fit_rules(both.features, both.decisions, folds=0)
    days = building.weather(seed=3)
    mpc = building.simulate(days)
    for errors in rules.errors(mpc.features, mpc.decisions).values():
        assert errors.rule < 0.75 * errors.constant
    assert building.simulate(days, rules).cost < 1.05 * mpc.cost
    assert_same_in_c(rules, np.column_stack([*mpc.features.values()]), tmp_path, 0)
