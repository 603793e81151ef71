"""What the plots draw, against the history and against closed forms."""

import io
import runpy
from itertools import pairwise
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import nlpfilter as nf
from nlpfilter import plot, problems
from nlpfilter.batch import Row
from nlpfilter.batch.results import open_results
from nlpfilter.cli import main
from nlpfilter.journal import CsvJournal, History, Phase
from nlpfilter.model.callbacks import CallbackProblem

ODD_NAME = r"_$\frac<$"
SCRIPTS = Path(__file__).parents[2] / "plots"
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="module")
def disc():
    problem = nf.Problem(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        [-0.5, 0.8],
        constraints=[
            nf.leq(lambda x: x @ x, 1, name=ODD_NAME),
            nf.eq(lambda x: x[1] - x[0] ** 2, name="parabola"),
        ],
        lower=[-0.7, None],
        name=ODD_NAME,
    )
    return nf.solve(problem)


@pytest.fixture(scope="module")
def eventful(disc):
    """The same history, as if it had a restoration phase, a correction and a filter."""
    records = list(disc.history)
    records[1] = records[1]._replace(corrections=1, hessian_regularization=1e-4)
    records[2:4] = [record._replace(phase=Phase.EQUALITY) for record in records[2:4]]
    records[4] = records[4]._replace(filter=np.array([[0.5, 1.9], [1e-3, 2.5]]))
    return History(disc.history.header, records)


def lines(ax):
    return {line.get_label(): line.get_xydata() for each in ax.figure.axes for line in each.lines}


def contours(ax, name):
    (found,) = (each for each in ax.collections if each.get_gid() == name)
    return found


def covers(path, point):
    return sum(type(path)(ring).contains_point(point) for ring in path.to_polygons()) % 2 == 1


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_trajectory_lies_on_the_problems_own_landscape(disc, ax):
    assert plot.trajectory(disc, ax, mu=0.5, xlim=(-1.2, 1.2), ylim=(-1.2, 1.2)) is ax
    np.testing.assert_array_equal(lines(ax)["iterates"], disc.history.x)
    assert lines(ax)["bound"][0, 0] == -0.7
    objective = contours(ax, "objective")
    for level, path in zip(objective.levels, objective.get_paths(), strict=True):
        x, y = path.vertices.T
        np.testing.assert_allclose((x - 2) ** 2 + y**2, level, atol=1e-3)
    x, y = contours(ax, "equality").get_paths()[0].vertices.T
    np.testing.assert_allclose(y, x**2, atol=1e-3)

    (infeasible,), barrier = contours(ax, "infeasible").get_paths(), contours(ax, "barrier")
    for x, y in np.random.default_rng(0).uniform(-1.15, 1.15, (60, 2)):
        room = np.array([1 - x**2 - y**2, x + 0.7])
        if abs(room).min() > 0.02:
            assert covers(infeasible, (x, y)) == (room.min() < 0)
        if room.min() > 0.1:
            (band,) = (i for i, path in enumerate(barrier.get_paths()) if covers(path, (x, y)))
            height = (x - 2) ** 2 + y**2 - 0.5 * np.log(room).sum()
            assert barrier.levels[band] - 0.01 < height < barrier.levels[band + 1] + 0.01


def test_restoration_and_corrections_are_marked(eventful, ax):
    drawn = lines(plot.trajectory(eventful, ax))
    np.testing.assert_array_equal(drawn["restoration step"], eventful.x[2:4])
    np.testing.assert_array_equal(drawn["second-order correction"][0], eventful.x[1])


def test_a_slice_holds_the_other_variables_and_stays_within_bounds(ax):
    def objective(x):
        assert (x >= 0).all()
        return ((x - [1, 2, -3]) ** 2).sum() + x[0] * x[1]

    result = nf.solve(CallbackProblem(objective, [2.0, 3.0, 4.0], lower=0))
    plot.trajectory(result, ax, pair=("x[2]", 0), resolution=30)
    np.testing.assert_array_equal(lines(ax)["iterates"], result.history.x[:, [2, 0]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x[2]", "x[0]") and ax.get_xlim()[0] < 0
    found = contours(ax, "objective")
    for z, x in found.get_paths()[4].vertices:
        assert objective(np.array([x, result.x[1], z])) == pytest.approx(found.levels[4], rel=1e-2)

    drawn = lines(plot.trajectory(result, Figure().add_subplot()))
    for i in range(3):
        np.testing.assert_array_equal(drawn[f"x[{i}]"][:, 1], result.history.x[:, i])
    for pair in [(0, 0), (0, 3), ("y", 1), "xy", (0, 1, 2)]:
        with pytest.raises(ValueError, match="pair"):
            plot.trajectory(result, ax, pair=pair)


def test_one_variable_is_drawn_on_its_graph(ax):
    result = nf.solve(lambda x: (x - 1) ** 2, -1.0, upper=0.5)
    drawn = lines(plot.trajectory(result, ax, mu=0.2))
    np.testing.assert_array_equal(
        drawn["iterates"].T, [result.history.x[:, 0], result.history.objective]
    )
    x, height = drawn["barrier function at μ = 0.2"].T
    inside = x < 0.5
    np.testing.assert_allclose(height[inside], (x[inside] - 1) ** 2 - 0.2 * np.log(0.5 - x[inside]))
    assert np.isnan(height[~inside]).all() and (~inside).any()


def test_a_start_that_cannot_be_evaluated_is_drawn_in_the_undefined_region(ax):
    result = nf.solve(lambda x: jnp.log(x[0]) + x[1] ** 2, [-1.0, 2.0])
    plot.trajectory(result, ax, xlim=(-2, 2), resolution=20)
    assert lines(ax)["start"].tolist() == [[-1, 2]] and "NaN or infinite" in legend(ax)
    (undefined,) = (each for each in ax.collections if each.get_gid() == "undefined")
    assert covers(undefined.get_paths()[0], (-1, 2)) and not covers(
        undefined.get_paths()[0], (1, 2)
    )


def test_convergence(eventful, ax):
    drawn = lines(plot.convergence(eventful, ax))
    columns = {
        "objective": "objective",
        "violation": "violation",
        "optimality error": "error",
        "μ": "mu",
    }
    for label, column in columns.items():
        expected = [eventful.iteration, getattr(eventful, column)]
        np.testing.assert_array_equal(np.nan_to_num(drawn[label].T), expected)
    changes = [b.iteration for a, b in pairwise(eventful) if a.mu != b.mu]
    assert drawn["μ changed"][:, 0].tolist() == changes
    (span,) = ax.patches
    assert span.get_label() == "equality restoration"
    assert 1 <= span.get_x() <= 2 and 3 <= span.get_x() + span.get_width() < 4


def test_steps(eventful, ax):
    drawn = lines(plot.steps(eventful, ax))
    np.testing.assert_array_equal(drawn["primal step"][1:, 1], eventful.primal_step[1:])
    np.testing.assert_array_equal(drawn["dual step"][1:, 1], eventful.dual_step[1:])
    assert drawn["Hessian"][1].tolist() == [1, 1e-4]


def test_multipliers_by_name_and_the_largest_few(disc, ax):
    history, drawn = disc.history, lines(plot.multipliers(disc, ax))
    assert legend(ax) == [ODD_NAME, "parabola", "bound on x[0]"]
    np.testing.assert_array_equal(drawn["parabola"][:, 1], history.multipliers[:, 1])
    np.testing.assert_array_equal(drawn["bound on x[0]"][:, 1], history.bound_multipliers[:, 0])
    assert legend(plot.multipliers(disc, Figure().add_subplot(), count=2)) == [ODD_NAME, "parabola"]
    ax.figure.savefig(io.BytesIO())  # As a formula, the name would raise here.


def test_a_thinned_history_is_drawn_at_its_own_iterations(disc, ax):
    thinned = History(disc.history.header, disc.history, budget=4 * 8 * 6)
    iterations, values = lines(plot.variables(thinned, ax))["x[1]"].T
    assert 1 < len(values) <= 4
    np.testing.assert_array_equal(values, disc.history.x[iterations.astype(int), 1])


def test_the_filter_shades_what_it_refuses(eventful, ax):
    drawn = lines(plot.filter_plane(eventful, ax, iteration=4))
    assert drawn["filter entries"].tolist() == [[1e-3, 2.5], [0.5, 1.9]]
    np.testing.assert_array_equal(drawn["iterates"][4:].T, [eventful.theta[4:], eventful.phi[4:]])
    (refused,) = ax.collections[0].get_paths()
    points = {(0.01, 2.6): True, (0.6, 2.0): True, (0.01, 2.0): False, (1e-4, 3.0): False}
    assert {point: refused.contains_point(point) for point in points} == points


def test_the_kkt_pattern(ax):
    problem = CallbackProblem(
        lambda x: x[0] * x[2], np.ones(3), gradient=lambda x: [x[2], 0, x[0]],
        constraints=lambda x: x[1:2], jacobian=lambda x: [1.0], jacobian_pattern=([0], [1]),
        hessian=lambda x, y, weight: [weight], hessian_pattern=([2], [0]), row_lower=[0.0],
    )  # fmt: skip
    cells = plot.kkt_pattern(problem, ax).images[0].get_array()
    assert cells.tolist() == [[1, 0, 2, 0], [0, 1, 0, 3], [2, 0, 1, 0], [0, 3, 0, 1]]


def test_a_journal_gets_a_landscape_only_from_its_own_problem(disc, tmp_path):
    def has_contours(folder, **keywords):
        ax = plot.trajectory(folder, Figure().add_subplot(), resolution=9, **keywords)
        return "objective contours" in legend(ax)

    impostor = nf.Problem(lambda x: x @ x, [1.0, 2.0], name="rosenbrock")
    nf.solve(impostor, journalist=CsvJournal(tmp_path / "impostor"))
    nf.solve(problems.load("rosenbrock"), journalist=CsvJournal(tmp_path / "shipped"))
    assert has_contours(tmp_path / "shipped")
    assert not has_contours(tmp_path / "impostor")
    assert has_contours(tmp_path / "impostor", problem=impostor)
    with pytest.raises(ValueError, match="problem is not the one"):
        has_contours(tmp_path / "shipped", problem=impostor)


ROWS = [
    Row(
        problem,
        solver,
        "SOLVED",
        time is not None,
        iterations=count,
        time=time,
        classification=code,
    )
    for problem, code, outcomes in [
        ("A", "QLR2", [(1.0, 3), (4.0, 7)]),
        ("B", "OLR2", [(3.0, 9), (1.5, 4)]),
        ("C", "OOR2", [(2.0, 5), (None, 99)]),
        ("D", "", [(None, 0), (None, 0)]),
    ]
    for solver, (time, count) in zip(["nlpfilter", "ipopt"], outcomes, strict=True)
]


def test_the_performance_profile(ax):
    drawn = lines(plot.performance_profile(ROWS, ax))
    assert drawn["nlpfilter: 3"][:-1].tolist() == [[1, 0.5], [2, 0.75]]
    assert drawn["ipopt: 2"][:-1].tolist() == [[1, 0.25], [4, 0.5]]


def test_against_a_peer(ax):
    drawn = lines(plot.against_peer(ROWS, ax))
    assert drawn["both: 2"].tolist() == [[8, 4], [5, 10]]
    ((theirs, ours),) = drawn["only nlpfilter: 1"]
    assert ours == 6 and 10 < theirs < ax.get_xlim()[1]
    with pytest.raises(ValueError, match="--against"):
        plot.against_peer(ROWS[::2], ax)


def test_solved_by_class(ax):
    plot.solved_by_class(ROWS, ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "linear",
        "other",
        "unclassified",
    ]
    bars = {each.get_label(): each.datavalues.tolist() for each in ax.containers}
    assert (bars["nlpfilter"], bars["ipopt"]) == ([2, 1, 0], [2, 0, 0])


def test_the_command_takes_problems_journals_and_batches(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nf.solve(problems.load("HS12"), journalist=CsvJournal("run"))
    with open_results(Path("hs.jsonl"), {}, {}) as results:
        for row in ROWS:
            results.append(row)
    for words in ("HS12 --only steps", "run --only filter", "hs.jsonl --only profile_time"):
        assert main(["plot", *words.split(), "--format", "svg"]) == 0
    saved = {path.name for path in Path("figures").iterdir()}
    assert saved == {"hs12_steps.svg", "hs12_filter.svg", "hs_profile_time.svg"}
    assert main(["plot", "run", "--only", "path"]) == 2
    assert "choose from trajectory" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "keywords"),
    [
        (lambda x: jnp.log(x[0] - 5) + x[1], {}),
        (lambda x: x[0] - x[1] ** 3, {}),
        (lambda x: 0 * x[0], {"lower": [1, 0], "upper": [1, 3]}),
        (lambda x: x @ x, {"constraints": [nf.leq(lambda x: x @ x, -1)]}),
        (lambda x: x @ x, {"max_iter": 0}),
        (lambda x: x @ x, {"history_bytes": 0}),
    ],
    ids=["nan", "unbounded", "flat", "infeasible", "no step", "no vectors"],
)
def test_every_figure_of_an_odd_solve_is_saved(objective, keywords, tmp_path):
    paths = plot.save_figures(nf.solve(objective, [1.0, 2.0], **keywords), tmp_path)
    assert len(paths) == (4 if "history_bytes" in keywords else 7)
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trajectory", "multipliers", "convergence"])
def test_the_scripts(name, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", [name, "HS13", "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(SCRIPTS / f"{name}.py"), run_name="__main__")
    assert [path.name for path in tmp_path.iterdir()] == [f"hs13_{name}.png"]


@pytest.mark.slow
def test_the_gallery_script_makes_the_gallery(tmp_path):
    runpy.run_path(str(SCRIPTS / "gallery.py"))["main"](tmp_path)
    names = lambda folder: {path.name for path in folder.glob("*.png")}
    assert names(tmp_path) == names(SCRIPTS / "gallery")
