"""Time the dense solver on quadratic programs, with and without its constant block."""

import time
from unittest import mock

import numpy as np

from nlpfilter.engine.eager import EAGER
from nlpfilter.linalg.dense import constant_block
from nlpfilter.linalg.dense.solver import DenseSolver
from nlpfilter.linalg.interface import Kkt

SIZES = [(80, 10, 10), (160, 20, 20), (400, 50, 50), (200, 50, 250), (800, 100, 100)]
ITERATIONS = 12


def iterates(n: int, equalities: int, inequalities: int) -> list[Kkt]:
    """Matrices whose inequalities drift apart, as active and inactive ones do."""
    rng = np.random.default_rng(0)
    root, jacobian = rng.normal(size=(n, n)), rng.normal(size=(equalities + inequalities, n))
    hessian, decades = root @ root.T / n + np.eye(n), rng.normal(size=inequalities) / 3
    return [
        Kkt(hessian, np.zeros(n), jacobian, np.append(np.zeros(equalities), 10 ** (decades * k)))
        for k in range(ITERATIONS)
    ]


def milliseconds(matrices: list[Kkt], smallest: float) -> float:
    m, n = matrices[0].jacobian.shape
    with mock.patch.object(constant_block, "SMALLEST", smallest):
        solver = DenseSolver(EAGER, n, m)
    rhs, start = np.ones(n + m), time.process_time()
    for matrix in matrices:
        solver.solve(solver.factor(matrix, rhs).factor, rhs)
    return 1e3 * (time.process_time() - start)


def main() -> None:
    print("| variables | equalities | inequalities | whole, ms | constant block, ms | ratio |")
    print("|---|---|---|---|---|---|")
    for size in SIZES:
        matrices = iterates(*size)
        whole, split = (
            min(milliseconds(matrices, smallest) for _ in range(5)) for smallest in (np.inf, 0)
        )
        cells = *size, f"{whole:.1f}", f"{split:.1f}", f"{whole / split:.1f}"
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
