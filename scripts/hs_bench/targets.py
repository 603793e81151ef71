"""The project's targets on the Hock-Schittkowski set, evaluated on the measured runs."""

from collections.abc import Callable, Iterator
from statistics import geometric_mean

from timing import against_target

from .measure import Run

Runs = dict[str, Run]
"""One side's runs, by problem."""

MOST_UNVERIFIED = 1
MOST_HIGHER = 5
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
        if side != "ipopt":
            yield from reliability(own, peer, limited_memory)
    if not limited_memory:
        yield "Speed, as geometric means over the problems that both solve to the same objective"
        yield from speed(runs.get("eager", {}), runs.get("traced", {}), peer)


def reliability(own: Runs, peer: Runs, limited_memory: bool) -> Iterator[str]:
    def count(runs: Runs) -> int:
        return sum(run.verified for run in runs.values())

    def listed(label: str, names: list[str], most: int) -> str:
        line = against_target(label, len(names), most=most)
        return f"{line}: {', '.join(names)}" if names else line

    peer = {name: run for name, run in peer.items() if name in own}
    if not limited_memory:
        yield against_target("verified", count(own), least=len(own) - MOST_UNVERIFIED)
    elif peer:
        yield against_target("verified, against Ipopt's count", count(own), least=count(peer))
    false = [name for name, run in own.items() if run.status == "SOLVED" and not run.verified]
    yield listed("SOLVED but not verified", false, 0)
    if limited_memory or not peer:
        return

    reference = {name: run for name, run in peer.items() if run.verified}
    differences = {name: excess(own[name], run) for name, run in reference.items()}
    higher = [name for name, gap in differences.items() if own[name].verified and gap > 0]
    lower = [name for name, gap in differences.items() if own[name].verified and gap < 0]
    yield listed("at a higher minimum than Ipopt", higher, MOST_HIGHER)
    yield f"{'':10}at a lower minimum: {', '.join(lower) or 'none'}"
    yield against_target(
        "iterations on the problems that Ipopt verifies, against its own",
        sum(own[name].iterations for name in reference),
        most=sum(run.iterations for run in reference.values()),
        without=[name for name in reference if not own[name].point],
    )


def speed(eager: Runs, traced: Runs, peer: Runs) -> Iterator[str]:
    def line(
        label: str, one: Runs, other: Runs, time: Callable[[Run], float], **limit: float
    ) -> str:
        ratios = [
            time(run) / time(other[name])
            for name, run in one.items()
            if name in other and run.verified and other[name].verified
            if excess(run, other[name]) == 0
        ]
        mean = geometric_mean(ratios) if ratios else None
        return against_target(f"{label} ({len(ratios)} problems)", mean, **limit)

    repeated, first = (lambda run: run.seconds), (lambda run: run.first_seconds)
    yield line("speed of a compiled re-solve over Ipopt", peer, traced, repeated, least=20)
    yield line("speed of a repeated solve() over Ipopt", peer, eager, repeated, least=1)
    yield line("time of a first solve() over Ipopt's first", eager, peer, first, most=1.2)
    yield line("time of compile() over a first solve()", traced, eager, first, most=10)


def excess(run: Run, other: Run) -> float:
    """Return how far the objective lies above the other's, or zero when they are the same."""
    gap = run.objective - other.objective
    return 0.0 if abs(gap) <= OBJECTIVE_TOLERANCE * max(1, abs(other.objective)) else gap
