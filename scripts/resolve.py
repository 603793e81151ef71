"""Measure re-solves: iterations from warm starts, and the throughput of a batch under `vmap`.

The batch is raced against Ipopt through cyipopt. `--write` puts the tables into docs/results.md.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from pages import replace_section, table
from timing import digits, finished, median_seconds, timed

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
STARTS = "cold", "the solution", "the last plan", "the shifted plan"


def parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--models", nargs="+", choices=LOOPS, default=list(LOOPS))
    add("--samples", type=int, default=50, help="sampling times in each closed loop")
    add("--batch", type=int, default=10_000, help="starts of HS71 under vmap")
    add("--peer-batch", type=int, default=500, help="how many of them Ipopt solves")
    add("--write", action="store_true", help="put the tables into the manual")
    return parser.parse_args(argv)


def warm_starts(arguments: argparse.Namespace) -> str:
    rows = []
    for model in arguments.models:
        solves = follow_loop(model, arguments.samples)
        cold, *warm = (np.mean([run.nit for run in solves[start]]) for start in STARTS)
        cells = [f"{cold:.1f}", *(f"{each:.1f} ({each / cold:.2f})" for each in warm)]
        failures = sum(not run.success for runs in solves.values() for run in runs)
        rows.append([f"`{model}_staged`" + f", {failures} failures" * bool(failures), *cells])
    return table(["model", "cold", *(f"from {start}" for start in STARTS[1:])], rows)


def follow_loop(model: str, samples: int) -> dict[str, list[nf.Result]]:
    """Solve from every kind of start, at each state of one closed loop."""
    plant, disturbances = LOOPS[model]
    problem = problems.load(f"{model}_staged")
    state, plan = problem.params["initial_state"], nf.solve(problem)
    solves = defaultdict(list)
    for disturbance in disturbances(samples):
        state = jax.jit(plant)(state, plan.x["inputs"][0], disturbance)
        solve = partial(nf.solve, problem, params={"initial_state": state})
        solves["cold"].append(solve())
        solves["the solution"].append(solve(warm_start=solves["cold"][-1]))
        solves["the last plan"].append(solve(warm_start=plan))
        solves["the shifted plan"].append(solve(warm_start=plan.shift(branch_to(plan, state))))
        plan = solves["the last plan"][-1]
    return solves


def branch_to(plan: nf.Result, state: jax.Array) -> int:
    """The child of the plan's root that came nearest to the truth."""
    children = plan.x["states"][1 : 1 + plan.problem.tree.children[0]]
    return int(np.linalg.norm(children - state, axis=1).argmin())


def batch(arguments: argparse.Namespace) -> str:
    from jitted_ipopt import JittedIpopt

    problem = problems.load("HS71")
    starts = np.random.default_rng(0).uniform(1, 5, (arguments.batch, 4))
    solver = jax.jit(jax.vmap(nf.compile(problem)))
    ours = finished(solver(starts))
    seconds = median_seconds(lambda: finished(solver(starts)), 3)

    ipopt, shared = JittedIpopt(as_callbacks(problem)), starts[: arguments.peer_batch]
    ipopt(starts[0])
    peer_seconds, theirs = timed(lambda: [ipopt(start) for start in shared])

    # HS71 has several local minima, and only solves that succeed count as throughput.
    solved, peer_solved = int(ours.success.sum()), sum(run.status == "SOLVED" for run in theirs)
    rate, peer_rate = solved / seconds, peer_solved / peer_seconds
    ours_row = f"{solved:,} of {len(starts):,}", f"{ours.nit.mean():.1f}", digits(rate)
    iterations = np.mean([run.nit for run in theirs])
    peer_row = f"{peer_solved:,} of {len(shared):,}", f"{iterations:.1f}", digits(peer_rate)
    rows = ["`jit(vmap(...))`", *ours_row], ["Ipopt", *peer_row]
    return table(["HS71", "solved", "mean iterations", "solves a second"], rows)


PARTS = {"warm": warm_starts, "batch": batch}


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse_arguments(argv)
    for part in arguments.parts:
        print(text := PARTS[part](arguments), flush=True)
        if arguments.write:
            replace_section(part, text)


if __name__ == "__main__":
    main()
