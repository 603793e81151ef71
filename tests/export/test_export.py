"""Exported solvers, built as a user would, against closed forms and independent checks."""

import os
import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from c_builds import CC, SANITIZED, STRICT, needs_compiler, run, shared_library

import nlpfilter as nf
from nlpfilter import Status, problems
from nlpfilter.batch.verify import verify
from nlpfilter.cli import main
from nlpfilter.export import folder as folders
from nlpfilter.export import load
from nlpfilter.export.names import comment, layout
from nlpfilter.model.trees import Shape

HOSTILE = "*/ #error ??/\n/* θ\\"


def projection():
    """The nearest point of a ball to one of two targets, with an unused variable in a box."""
    return nf.Problem(
        lambda x, p: -((x["point"] - p["targets"][p["which"]]) ** 2).sum() - x[HOSTILE] ** 2,
        {"point": np.zeros(5), HOSTILE: 2.0},
        constraints=[nf.leq(lambda x, p: x["point"] @ x["point"] - p["radius"] ** 2, name="ball")],
        lower={HOSTILE: 1.0},
        params={
            "targets": np.array([[3.0, 4, 0, 0, 0], [0, 0, 0, 0, 2]]),
            "which": 0,
            "radius": 1.0,
        },
        maximize=True,
        name=HOSTILE,
    )


def assert_verified(result, problem=None):
    assert result.success, result
    found = result.x, result.multipliers, result.bound_multipliers
    assert verify(problem or result.problem, *found).verified


def built(problem, folder, **options):
    nf.export_c(problem, folder, **options)
    return load(shared_library(folder / "solver.c"), problem)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It holds two solvers, which were exported where no compiler could be found."""
    folder = tmp_path_factory.mktemp("exported") / "a folder"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", "")
        nf.export_c(projection(), folder, name="ball")
        assert (
            main(["export", "masses_staged", str(folder), "--name", "mpc", "-p", "masses=3"]) == 0
        )
    return folder


@pytest.fixture(scope="module")
def ball(folder):
    return load(shared_library(folder / "ball.c"), projection())


@pytest.fixture(scope="module")
def mpc(folder):
    return load(shared_library(folder / "mpc.c"), problems.load("masses_staged", masses=3))


@needs_compiler
def test_params_are_set_at_run_time(ball):
    params = ball().params
    for which, radius, point in (0, 1.0, [0.6, 0.8, 0, 0, 0]), (1, 0.5, [0, 0, 0, 0, 0.5]):
        result = ball(params=params | {"which": which, "radius": radius})
        gap = np.linalg.norm(params["targets"][which]) - radius
        assert result.success and result.engine == "c"
        np.testing.assert_allclose(result.x["point"], point, atol=1e-7)
        assert result.fun == pytest.approx(-(gap**2) - 1)
        assert result.multipliers[0] == pytest.approx(gap / radius)
        assert result.bound_multipliers[HOSTILE] == pytest.approx(-2)


@needs_compiler
def test_the_limit_and_the_tolerance_are_set_at_run_time(mpc):
    full = mpc()
    assert_verified(full)
    assert mpc(tol=1e-13).mu < 1e-3 * full.mu
    for limit in 0, 3:
        ours, theirs = mpc(max_iter=limit), nf.solve(full.problem, max_iter=limit)
        assert (ours.status, ours.nit) == (Status.MAX_ITER, limit)
        np.testing.assert_allclose(ours.x["inputs"], theirs.x["inputs"], atol=1e-8)
    assert mpc().fun == full.fun


@needs_compiler
def test_a_shifted_start_takes_the_steps_that_python_does(mpc):
    first = mpc()
    assert mpc(start="warm").nit == 0
    params = {"initial_state": first.x["states"][1]}
    ours = mpc(params=params, start="shifted")
    theirs = nf.solve(first.problem, params=params, warm_start=nf.solve(first.problem).shift())
    assert ours.success and ours.nit == theirs.nit < mpc(params=params).nit
    np.testing.assert_allclose(ours.x["inputs"], theirs.x["inputs"], atol=1e-7)
    assert mpc(params={"initial_state": np.full(6, 9.0)}).status == Status.INFEASIBLE


@needs_compiler
def test_the_loader_refuses_what_does_not_fit(folder, ball, mpc):
    with pytest.raises(ValueError, match="other variables"):
        load(folder / "libmpc.so", projection())
    with pytest.raises(ValueError, match="no exported solver named 'other'"):
        load(folder / "libball.so", projection(), name="other")
    with pytest.raises(OSError, match="cannot load a shared library"):
        load(folder / "ball.c", projection())
    with pytest.raises(ValueError, match="start must be one of"):
        ball(start="shifted")
    with pytest.raises(ValueError, match="tol must be in the range"):
        ball(tol=-1)


CALLER = r"""
#include <math.h>
#include <stdlib.h>
#include "ball.h"
#include "mpc.h"
#define REQUIRE(test) if (!(test)) return __LINE__

int main(void) {
  /* Exactly as large as promised, and not aligned. */
  char *work = (char *)calloc(ball_work_size() + 1, 1) + 1;
  void *other = calloc(mpc_work_size(), 1);
  double x[BALL_N_VARIABLES], p[BALL_N_PARAMS], plan[MPC_N_VARIABLES] = {0};
  const double odd[] = {NAN, INFINITY, -INFINITY, 1e300, -7, 0.5};
  ball_info info;
  ball_set_start(work, BALL_WARM);
  ball_set_max_iter(work, 60);
  for (int at = 0; at < BALL_N_PARAMS; at++) {
    for (int k = 0; k < 6; k++) {
      memcpy(x, ball_default_x, sizeof x);
      memcpy(p, ball_default_params, sizeof p);
      p[at] = odd[k];
      int status = ball_solve(work, p, x, &info);
      REQUIRE(k > 0 || (status == BALL_EVALUATION_ERROR && !memcmp(x, ball_default_x, sizeof x)));
      REQUIRE(at != BALL_PARAM_WHICH || k == 4 || status == BALL_EVALUATION_ERROR);
    }
  }
  p[BALL_PARAM_WHICH] = 1, p[BALL_PARAM_RADIUS] = 1.5;
  REQUIRE(ball_solve(work, p, x, &info) == BALL_SOLVED);
  REQUIRE(fabs(x[BALL_VAR_POINT + 4] - 1.5) < 1e-7);
  REQUIRE(fabs(info.multipliers[BALL_ROW_BALL] - 1.0 / 3) < 1e-6);
  mpc_set_start(other, MPC_SHIFTED);
  mpc_set_max_iter(other, 60);
  for (int k = 0; k < 6; k++) {
    double state[MPC_N_PARAMS] = {odd[k]};
    REQUIRE((mpc_solve(other, state, plan, NULL) == MPC_SOLVED) == (k == 5));
  }
  return 0;
}
"""


@needs_compiler
def test_two_solvers_in_one_program_survive_bad_params_under_sanitizers(folder, tmp_path):
    (tmp_path / "caller.c").write_text(CALLER)
    build = lambda *words: run(CC, *STRICT, *SANITIZED, "-I", folder, *words, folder=tmp_path)
    build("-c", folder / "ball.c", folder / "mpc.c")
    for source in "caller.c", *folder.glob("*-selftest.c"), folder / "example.c":
        build(source, "ball.o", "mpc.o", "-lm")
        run(tmp_path / "a.out")


@needs_compiler
@pytest.mark.skipif(not shutil.which("c++"), reason="there is no C++ compiler")
def test_c_plus_plus_includes_the_headers(folder, ball, mpc, tmp_path):
    (tmp_path / "caller.cpp").write_text(CALLER)
    libraries = folder / "libball.so", folder / "libmpc.so"
    run("c++", *STRICT[1:], "-I", folder, "caller.cpp", *libraries, folder=tmp_path)
    run(tmp_path / "a.out")


@needs_compiler
@pytest.mark.skipif(sys.platform != "linux", reason="it reads the symbols of an ELF file")
def test_the_optimized_code_is_small_and_needs_only_mathematics(folder, tmp_path):
    run(CC, *STRICT, "-O2", "-fno-stack-protector", "-c", folder / "mpc.c", folder=tmp_path)
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "mpc.o").splitlines()]
    needed = {name for kind, name in symbols if kind == "U"} - {"_GLOBAL_OFFSET_TABLE_"}
    assert needed <= {"memcpy", "memmove", "memset", "sqrt", "pow", "log", "exp", "sin"}
    assert {kind.lower() for kind, _ in symbols} == {"t", "r", "u"}
    assert all(name.startswith("mpc_") for kind, name in symbols if kind in "TR")
    assert int(re.search(r"\.text +(\d+)", run("size", "-A", tmp_path / "mpc.o"))[1]) < 156_000
    included = re.findall(r"#include (\S+)", (folder / "mpc.c").read_text())
    assert included == ['"mpc.h"', "<math.h>", "<string.h>"]
    run(CC, folder / "mpc-selftest.c", "mpc.o", "-lm", folder=tmp_path)
    run(tmp_path / "a.out")


@needs_compiler
def test_the_self_test_fails_on_another_answer(folder, ball, tmp_path):
    text = (folder / "ball-selftest.c").read_text()
    (tmp_path / "wrong.c").write_text(re.sub(r"(stored\[1 .*?\{\s*)[^,]+", r"\g<1>-17.01", text))
    run(CC, "-I", folder, "wrong.c", folder / "libball.so", "-lm", folder=tmp_path)
    with pytest.raises(AssertionError, match="FAILED: a cold start"):
        run(tmp_path / "a.out")


@needs_compiler
def test_a_cone_problem_is_solved_or_proved_infeasible(tmp_path):
    """The lowest point of a disc, to the right of a wall."""
    G, h = np.array([[-1.0, 0], [0, 0], [-1, 0], [0, -1]]), np.array([-0.6, 1, 0, 0])
    solver = built(nf.ConeProblem([0.0, 1.0], G, h, linear=1, cones=[3]), tmp_path)
    np.testing.assert_allclose(solver().x, [0.6, -0.8], atol=1e-6)
    np.testing.assert_allclose(
        solver(params={"c": [0, -1.0]}, start="warm").x, [0.6, 0.8], atol=1e-6
    )
    assert solver(max_iter=2).status == Status.MAX_ITER
    h[0] = -2
    result = solver(params={"h": h})
    assert result.status == Status.INFEASIBLE
    z = result.certificate[1]
    assert h @ z < 0 and abs(G.T @ z).max() < -1e-6 * h @ z
    run(CC, *STRICT, *SANITIZED, "solver-selftest.c", "solver.c", "-lm", folder=tmp_path)
    run(tmp_path / "a.out")


def dependent_rows(size):
    rows = lambda x: jnp.concatenate([x[:-1] ** 2 - x[1:]] * 2)
    return nf.Problem(lambda x: ((x - 1) ** 2).sum(), np.full(size, 0.9), constraints=[nf.eq(rows)])


CASES = {
    "race car": lambda: (problems.load("race_car"), {}),
    "pivoting": lambda: (problems.load("HS71"), {"linear_solver": "pivoting"}),
    "large and dense": lambda: (problems.load("nnls", features=60), {"linear_solver": "dense"}),
    "dependent rows": lambda: (dependent_rows(40), {}),
    "few stages with rows": lambda: (problems.load("rocket_car_staged", steps=6), {}),
    "tree": lambda: (problems.load("portfolio_staged", depth=2), {}),
    "conic": lambda: (problems.load("masses", masses=2, steps=4), {"method": "conic"}),
    "no Hessian": lambda: (problems.load("HS35"), {"hessian_approximation": "limited-memory"}),
}


@needs_compiler
@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[] if c == "race car" else pytest.mark.slow) for c in CASES]
)
def test_each_linear_solver_is_exported(case, tmp_path):
    problem, options = CASES[case]()
    result = built(problem, tmp_path, **options)()
    assert_verified(result)
    assert result.fun == pytest.approx(nf.solve(problem, **options).fun, rel=1e-6, abs=1e-7)


@needs_compiler
def test_kinks_are_replaced_and_stay_hidden(tmp_path):
    cost = lambda x, p: ((x - p) ** 2).sum() / 2 + abs(x).sum()
    solver = built(nf.Problem(cost, np.ones(3), params=np.array([3.0, 0.5, -2.0])), tmp_path)
    np.testing.assert_allclose(solver().x, [2, 0, -1], atol=1e-7)
    result = solver(params=[0.2, 0.5, -2.5], start="warm")
    assert result.success
    np.testing.assert_allclose(result.x, [0, 0, -1.5], atol=1e-7)


@needs_compiler
@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cmake"), reason="there is no CMake")
def test_cmake_builds_and_tests_every_solver_of_the_folder(folder, tmp_path):
    run("cmake", "-S", folder, "-B", tmp_path, "-DBUILD_SHARED_LIBS=ON", "-DCMAKE_C_FLAGS=-O0")
    run("cmake", "--build", tmp_path)
    assert "0 tests failed out of 2" in run("ctest", folder=tmp_path)
    assert "SOLVED" in run(tmp_path / "example")


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("ziglang"), reason="ziglang comes with the dev extra")
def test_code_for_a_cortex_m7_gives_the_stored_answers(folder, tmp_path):
    """Linux's start-up code stands in for a board's, so that QEMU can run the program."""
    zig = sys.executable, "-m", "ziglang", "cc", "-target", "thumb-linux-musleabihf", "-O2"
    run(
        *zig,
        "-mcpu=cortex_m7+fp_armv8d16",
        *STRICT,
        "-c",
        folder / "mpc.c",
        "-o",
        tmp_path / "mpc.o",
    )
    if not (qemu := shutil.which("qemu-arm") or shutil.which("qemu-arm-static")):
        pytest.skip("the code was built, but there is no qemu-arm to run it")
    run(*zig, folder / "mpc-selftest.c", "mpc.o", "-o", "selftest", folder=tmp_path)
    assert "ok: a cold start (SOLVED" in run(qemu, "-cpu", "max", tmp_path / "selftest")


def on_host(x):
    return jax.pure_callback(np.cos, jax.ShapeDtypeStruct((), float), 1.0 * (x[0] > 0)) + x @ x


@pytest.mark.parametrize(
    ("problem", "keywords", "error", "cause"),
    [
        (lambda: nf.Problem(on_host, [1.0]), {}, ValueError, "pure_callback"),
        (lambda: nf.Problem(lambda x: jax.lax.bessel_i0e(x[0]), [1.0]), {}, ValueError, "bessel_i"),
        (lambda: nf.CallbackProblem(np.sum, [1.0]), {}, TypeError, "CallbackProblem"),
        (lambda: jnp.sum, {}, TypeError, "takes a Problem"),
        (projection, {"max_wall_time": 1}, ValueError, "no clock"),
        (projection, {"verbose": True}, ValueError, "no output"),
        (projection, {"tolerance": 1}, TypeError, "unknown option"),
        (projection, {"name": "../my solver"}, ValueError, "'my_solver'"),
        (projection, {"name": "Math"}, ValueError, "taken"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(problem, keywords, error, cause, tmp_path):
    with pytest.raises(error, match=cause):
        nf.export_c(problem(), tmp_path / "new", **keywords)
    assert not os.listdir(tmp_path)


def test_a_file_of_the_user_is_never_overwritten(tmp_path):
    (tmp_path / "example.c").write_text("mine")
    with pytest.raises(FileExistsError, match=r"example\.c was not written by nlpfilter"):
        nf.export_c(projection(), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    with pytest.raises(NotADirectoryError):
        nf.export_c(projection(), tmp_path / "example.c" / "below")


def test_our_files_are_replaced_unless_they_were_edited(tmp_path):
    write = lambda text: folders.write(tmp_path, {"a.c": text, "b.c": text}, ["b.c"])
    ours, theirs = tmp_path / "a.c", tmp_path / "b.c"
    write("one\n")
    ours.write_bytes(ours.read_bytes().replace(b"\n", b"\r\n"))
    theirs.write_text(theirs.read_text() + "edited")
    with pytest.warns(UserWarning, match=r"b\.c has been edited"):
        write("two\n")
    assert ours.read_text().endswith("two\n") and theirs.read_text().endswith("one\nedited")
    ours.write_text(ours.read_text() + "edited")
    with pytest.raises(FileExistsError, match=r"a\.c has been edited"):
        write("three\n")
    assert sorted(os.listdir(tmp_path)) == ["a.c", "b.c"]


def test_any_names_become_distinct_identifiers_and_closed_comments():
    random = np.random.default_rng(0)
    pieces = ["a", "A", "_", " ", "size", "2", "é", "θ", "*", "/", "?", "\n", "\\", "\0", "车"]
    names = {"".join(random.choice(pieces, random.integers(5))) for _ in range(600)}
    lines = layout("P", Shape.of(dict.fromkeys(names, np.zeros(2)), "x")).split("\n")
    macros = [
        re.fullmatch(r"#define (P(_[A-Z0-9]+)+) \d+( /\* .* \*/)?", line)[1] for line in lines
    ]
    assert len(set(macros)) == 2 * len(names)
    assert not any(re.search(r"\*/|/\*|\?\?|[^ -~]", comment(name)) for name in names)


@needs_compiler
@pytest.mark.slow
def test_the_closed_loop_of_the_manual_swings_the_pendulum_up(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text("utf-8")
    first = lambda language: re.search(f"```{language}\n(.*?)```", page, re.DOTALL)[1]
    monkeypatch.chdir(tmp_path)
    exec(first("python"), {})
    Path("controller/loop.c").write_text(first("c"))
    run(CC, *STRICT, "controller/loop.c", "controller/mpc.c", "-lm")
    assert re.fullmatch(r"angle -?0.000\d\n", run(tmp_path / "a.out"))


@pytest.mark.slow
@needs_compiler
def test_an_exported_trust_region_solves(tmp_path):
    problem = problems.load("HS71")
    assert_verified(
        built(problem, tmp_path, globalization="trust-region", trust_radius_init=0.01)()
    )
