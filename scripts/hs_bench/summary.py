"""Counts and mean speeds on the Hock-Schittkowski set."""

from collections.abc import Callable, Iterator
from statistics import geometric_mean

from timing import digits

from .measure import Run

Runs = dict[str, Run]
"""One side's runs, by problem."""

# Ipopt widens every limit a little, which moves its objective by up to this much.
OBJECTIVE_TOLERANCE = 1e-5


def report(runs: dict[str, Runs], limited_memory: bool) -> Iterator[str]:
    peer = runs.get("ipopt", {})
    for side, own in runs.items():
        unverified = [name for name, run in own.items() if not run.verified]
        iterations = sum(run.iterations for run in own.values() if run.verified)
        verified = len(own) - len(unverified)
        yield f"{side}: {verified} of {len(own)} verified, in {iterations} iterations"
        if unverified:
            yield f"  not verified: {', '.join(unverified)}"
        if false := [name for name in unverified if own[name].status == "SOLVED"]:
            yield f"  SOLVED but not verified: {', '.join(false)}"
        if peer and side != "ipopt":
            yield from minima(own, peer)
    if not limited_memory:
        yield "Speed, as geometric means over the problems that both solve to the same objective"
        yield from speed(runs.get("eager", {}), runs.get("traced", {}), peer)


def minima(own: Runs, peer: Runs) -> Iterator[str]:
    both = [
        name for name, run in peer.items() if run.verified and name in own and own[name].verified
    ]
    for label, sign in (("higher", 1), ("lower", -1)):
        names = [name for name in both if sign * excess(own[name], peer[name]) > 0]
        yield f"  at a {label} minimum than Ipopt: {', '.join(names) or 'none'}"


def speed(eager: Runs, traced: Runs, peer: Runs) -> Iterator[str]:
    def line(label: str, one: Runs, other: Runs, time: Callable[[Run], float]) -> str:
        ratios = [
            time(run) / time(other[name])
            for name, run in one.items()
            if name in other and run.verified and other[name].verified
            if excess(run, other[name]) == 0
        ]
        mean = digits(geometric_mean(ratios)) if ratios else "no data"
        return f"  {label} ({len(ratios)} problems): {mean}"

    repeated, first = (lambda run: run.seconds), (lambda run: run.first_seconds)
    yield line("speed of a compiled re-solve over Ipopt", peer, traced, repeated)
    yield line("speed of a repeated solve() over Ipopt", peer, eager, repeated)
    yield line("time of a first solve() over Ipopt's first", eager, peer, first)
    yield line("time of compile() over a first solve()", traced, eager, first)


def excess(run: Run, other: Run) -> float:
    """Return how far the objective lies above the other's, or zero when they are the same."""
    gap = run.objective - other.objective
    return 0.0 if abs(gap) <= OBJECTIVE_TOLERANCE * max(1, abs(other.objective)) else gap
