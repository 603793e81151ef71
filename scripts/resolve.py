"""Measure re-solves: iterations from warm starts, and the throughput of a batch under `vmap`.

The batch is raced against Ipopt through cyipopt (the extra `peers`).
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import jax
import numpy as np
from timing import digits, duration, finished, median_seconds, timed

import nlpfilter as nf
from nlpfilter import problems
from nlpfilter.model.as_callbacks import as_callbacks
from nlpfilter.problems import double_integrator, van_der_pol
from nlpfilter.problems.demos import closed_loop, reactor, robust_mpc


def nudged_oscillator(state: jax.Array, control: jax.Array, nudge: jax.Array) -> jax.Array:
    return van_der_pol.dynamics(state, control, van_der_pol.DURATION / 100) + nudge


def nudges(samples: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-0.01, 0.01, (samples, 2))


# Each model, at its default size, with the plant that it controls and that plant's disturbances.
LOOPS = {
    "masses": (closed_loop.plant, closed_loop.kicks),
    "van_der_pol": (nudged_oscillator, nudges),
    "tree": (double_integrator.dynamics, robust_mpc.pushes),
    "bioreactor": (reactor.plant, reactor.consumptions),
}
ENGINES = {"eager": lambda problem: partial(nf.solve, problem), "traced": nf.compile}


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--models", nargs="+", choices=LOOPS, default=list(LOOPS))
    add("--engines", nargs="+", choices=ENGINES, default=list(ENGINES))
    add("--samples", type=int, default=50, help="sampling times in each closed loop")
    add("--batch", type=int, default=10_000, help="starts of HS71 under vmap")
    add("--peer-batch", type=int, default=500, help="how many of them Ipopt solves")
    return parser.parse_args(argv)


def warm_starts(arguments: argparse.Namespace) -> Iterator[str]:
    for model, form, engine in product(arguments.models, ("", "_staged"), arguments.engines):
        problem = problems.load(model + form)
        solves = follow_loop(problem, ENGINES[engine](problem), model, arguments.samples)
        counts = {start: [int(run.nit) for run in runs] for start, runs in solves.items()}
        failed = [start for start, runs in solves.items() if not all(run.success for run in runs)]
        cold = counts.pop("cold")
        yield f"{problem.name}, {engine}: {np.mean(cold):.1f} iterations from a cold start"
        for start, warm in counts.items():
            yield f"  from {start}: {np.mean(warm):.1f} ({sum(warm) / sum(cold):.2f} of cold)"
        if failed:
            yield f"  not every solve succeeded from: {', '.join(failed)}"


def follow_loop(
    problem: nf.Problem, solver: Callable[..., nf.Result], model: str, samples: int
) -> dict[str, list[nf.Result]]:
    """Solve from every kind of start, at each state of one closed loop."""
    plant, disturbances = LOOPS[model]
    state, plan = problem.params["initial_state"], solver()
    solves = defaultdict(list)
    for disturbance in disturbances(samples):
        state = jax.jit(plant)(state, plan.x["inputs"][0], disturbance)
        solve = partial(solver, params={"initial_state": state})
        solves["cold"].append(solve())
        solves["the solution"].append(solve(warm_start=solves["cold"][-1]))
        solves["the last plan"].append(solve(warm_start=plan))
        if isinstance(problem, nf.StageProblem):
            solves["the shifted plan"].append(solve(warm_start=plan.shift(branch_to(plan, state))))
        plan = solves["the last plan"][-1]
    return solves


def branch_to(plan: nf.Result, state: jax.Array) -> int:
    """The child of the plan's root that came nearest to the truth."""
    children = plan.x["states"][1 : 1 + plan.problem.tree.children[0]]
    return int(np.linalg.norm(children - state, axis=1).argmin())


def batch(arguments: argparse.Namespace) -> Iterator[str]:
    from jitted_ipopt import JittedIpopt

    problem = problems.load("HS71")
    starts = np.random.default_rng(0).uniform(1, 5, (arguments.batch, 4))
    solver = jax.jit(jax.vmap(nf.compile(problem)))
    first_seconds, ours = timed(lambda: finished(solver(starts)))
    seconds = median_seconds(lambda: finished(solver(starts)), 3)

    ipopt, shared = JittedIpopt(as_callbacks(problem)), starts[: arguments.peer_batch]
    ipopt(starts[0])
    peer_seconds, theirs = timed(lambda: [ipopt(start) for start in shared])

    # HS71 has several local minima, and only solves that succeed count as throughput.
    solved, peer_solved = int(ours.success.sum()), sum(run.status == "SOLVED" for run in theirs)
    rate, peer_rate = solved / seconds, peer_solved / peer_seconds
    same = np.isclose(ours.fun[: len(shared)], [run.fun for run in theirs], rtol=1e-6).sum()
    yield f"HS71 from random starts within its bounds; {same} of {len(shared)} end where Ipopt does"
    yield (
        f"  vmap: {solved:,} of {len(starts):,} solved, {digits(rate)} a second,"
        f" {ours.nit.mean():.1f} iterations each, set-up {duration(first_seconds - seconds)}"
    )
    yield (
        f"  Ipopt: {peer_solved:,} of {len(shared):,} solved, {digits(peer_rate)} a second,"
        f" {np.mean([run.nit for run in theirs]):.1f} iterations each"
    )
    yield f"  throughput over Ipopt's: {digits(rate / peer_rate)}"


PARTS = {"warm": warm_starts, "batch": batch}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    for part in arguments.parts:
        for line in PARTS[part](arguments):
            print(line, flush=True)


if __name__ == "__main__":
    main()
