"""Each generator's code for one case, with a program that times it.

A generator's function writes `timing.c` and its own sources, and returns the compiler's arguments.
"""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import nlpfilter as nf
from nlpfilter.engine.eager import EAGER
from nlpfilter.model.source import source_of

from . import cases

Timer = Callable[[], tuple[float, float]]
"""Gives the seconds of the fastest solve, and the objective."""

SOLVES, CONVEX_TOLERANCE = 50, 1e-6
_TIMING = """\
#include <stdio.h>
#include <string.h>
#include <time.h>
%s
static double now(void) {
  struct timespec t;
  clock_gettime(CLOCK_MONOTONIC, &t);
  return t.tv_sec + 1e-9 * t.tv_nsec;
}
int main(void) {
  double least = 1e9, objective = 0;
  for (int k = 0; k < %d; k++) {
    %s
    double start = now();
    %s
    double seconds = now() - start;
    if (seconds < least) least = seconds;
  }
  printf("%%.9g %%.12g\\n", least, objective);
}
"""


class Case(NamedTuple):
    model: str
    sizes: dict[str, int]
    peers: tuple[str, ...] = ("Fatrop", "CVXPYgen", "QOCOGEN")

    def problem(self) -> Any:
        return nf.problems.load(self.model, **self.sizes)


def timer_of(program: Path) -> Timer:
    def timer() -> tuple[float, float]:
        seconds, objective = subprocess.check_output([program], text=True).split()[-2:]
        return float(seconds), float(objective)

    return timer


def timer_of_compile(case: Case) -> Timer:
    solver = nf.compile(case.problem())

    def once() -> tuple[float, float]:
        start, result = time.perf_counter(), solver()
        return time.perf_counter() - start, float(result.fun)

    return lambda: min(once() for _ in range(SOLVES))


def _write_timing(folder: Path, declarations: str, untimed: str, timed: str) -> None:
    (folder / "timing.c").write_text(_TIMING % (declarations, SOLVES, untimed, timed))


def ours(case: Case, folder: Path) -> list[str]:
    nf.export_c(case.problem(), folder)
    _write_timing(
        folder,
        '#include "solver.h"\nstatic solver_work work; static double x[SOLVER_N_VARIABLES];',
        "solver_info info; memcpy(x, solver_default_x, sizeof x);",
        "solver_solve(&work, solver_default_params, x, &info); objective = info.objective;",
    )
    return ["solver.c"]


def fatrop(case: Case, folder: Path) -> list[str]:
    """CasADi's code for the model, with the Fatrop and BLASFEO of its wheel."""
    import casadi as ca

    from .peer_runners import Fatrop

    runner = Fatrop(cases.Case("", case.model.removesuffix("_staged"), case.sizes))
    runner.set_up()
    params = ca.MX.sym("p", runner.arguments["p"].numel())
    function = ca.Function("F", [params], [runner.solver(**runner.arguments | {"p": params})["f"]])
    generator = ca.CodeGenerator("peer.c", {"with_header": True})
    generator.add(function)
    generator.generate(f"{folder}/")
    numbers = ", ".join(map(repr, runner.arguments["p"].elements()))
    _write_timing(
        folder,
        f'#include "peer.h"\nstatic const double p[] = {{{numbers}}}, *arg[F_SZ_ARG];\n'
        "static double *res[F_SZ_RES], w[F_SZ_W]; static casadi_int iw[F_SZ_IW + 1], memory;",
        "if (!k) { F_incref(); memory = F_checkout(); } arg[0] = p; res[0] = &objective;",
        "F(arg, res, iw, w, memory);",
    )
    home = Path(ca.__file__).parent
    libraries = f"-L{home}", f"-Wl,-rpath={home}", "-lfatrop", "-lblasfeo"
    return ["-O1", "-march=native", "peer.c", f"-I{home}/include", *libraries]


class _Qp(NamedTuple):
    """min x'Px / 2 + c'x + constant, with Ax = b and Gx <= h."""

    P: Any
    c: np.ndarray
    constant: float
    A: Any
    b: np.ndarray
    G: Any
    h: np.ndarray


def _as_qp(case: Case) -> _Qp:
    source = source_of(case.problem())
    values, zero = lambda x: source.values(x, source.data), np.zeros(source.x0.size)
    slopes = jax.jacfwd(values)
    every = jax.jit(lambda x: (values(x), slopes(x), jax.hessian(lambda x: values(x)[0])(x)))
    (constant, offsets), (c, jacobian), hessian = jax.tree.map(np.array, every(zero))
    limits, rows = source.limits(EAGER, source.data), np.vstack([jacobian, np.eye(zero.size)])
    lower = np.append(limits.row_lower - offsets, limits.lower)
    upper = np.append(limits.row_upper - offsets, limits.upper)
    equal = lower == upper
    below, above = (np.isfinite(limit) & ~equal for limit in (upper, lower))
    matrices = hessian, rows[equal], np.vstack([rows[below], -rows[above]])
    P, A, G = map(sparse.csc_matrix, matrices)
    return _Qp(P, c, float(constant), A, upper[equal], G, np.append(upper[below], -lower[above]))


def cvxpygen(case: Case, folder: Path) -> list[str]:
    """With OSQP, its default for a QP. The matrices are constants, which it factors in advance."""
    import cvxpy as cp
    from cvxpygen import cpg

    qp = _as_qp(case)
    x, b = cp.Variable(qp.c.size, name="x"), cp.Parameter(qp.b.size, name="b", value=qp.b)
    cost = cp.quad_form(x, qp.P, assume_PSD=True) / 2 + qp.c @ x
    model = cp.Problem(cp.Minimize(cost), [qp.A @ x == b, qp.G @ x <= qp.h])
    cpg.generate_code(model, str(folder / "peer"), solver="OSQP", wrapper=False)
    tolerances = (f"cpg_set_solver_eps_{kind}({CONVEX_TOLERANCE});" for kind in ("abs", "rel"))
    _write_timing(
        folder,
        '#include "cpg_workspace.h"\n#include "cpg_solve.h"',
        f"{' '.join(tolerances)} cpg_set_solver_warm_starting(0);",
        f"cpg_solve(); objective = CPG_Result.info->obj_val + {qp.constant!r};",
    )
    code = folder / "peer" / "c"
    sources = [path for path in code.rglob("*.c") if path.stem not in ("cpg_example", "emosqp")]
    headers = {f"-I{path.parent}" for path in code.rglob("*.h")}
    return ["-O2", "-march=native", *headers, *map(str, sources)]


def qocogen(case: Case, folder: Path) -> list[str]:
    import qocogen

    qp = _as_qp(case)
    sizes, matrices = (qp.c.size, qp.h.size, qp.b.size), (qp.P, qp.c, *qp[3:])
    qocogen.generate_solver(*sizes, *matrices, qp.h.size, 0, [], str(folder), "peer")
    _write_timing(
        folder,
        '#include "peer/qoco_custom.h"\nstatic Workspace work;',
        "set_default_settings(&work); work.settings.verbose = 0; load_data(&work);",
        f"qoco_custom_solve(&work); objective = work.sol.obj + {qp.constant!r};",
    )
    sources = [str(path) for path in (folder / "peer").glob("*.c") if path.stem != "runtest"]
    return ["-O1", "-march=native", *sources]
