"""The project's speed and memory targets, evaluated on the race's results."""

from collections.abc import Callable, Iterator
from statistics import geometric_mean

from timing import against_target

from .cases import CASES, CHAINS, HESPANHA, TREES, contested_cases
from .entrants import ENTRANTS
from .results import Measurement, Results

LEAST_EAGER_SPEEDUPS = {
    "van_der_pol-5000": 3,
    "rocket_car-2000": 3,
    "tree-8": 3,
    "pde-150": 1,
    "masses-30x30": 1,
}
LARGE_VARIABLES = 10_000
# Linear, with the allowance that the Van der Pol target makes: 13x for ten times the size.
LINEAR_GROWTH = 1.3
GROWING = {
    "time for each iteration": "iteration_seconds",
    "set-up time": "set_up_seconds",
    "peak memory": "peak_megabytes",
    "added memory": "added_megabytes",
}


def report(results: Results) -> Iterator[str]:
    for solver in results.solvers():
        entrant = ENTRANTS[solver]
        if not entrant.peer:
            yield f"Targets for {entrant.label}"
            yield from (compiled_speed if entrant.compiled else eager_speed)(results, solver)
            yield from set_up(results, solver)
            yield from scaling(results, solver)


def eager_speed(results: Results, solver: str) -> Iterator[str]:
    for case, least in LEAST_EAGER_SPEEDUPS.items():
        yield against_target(
            f"speed over Ipopt, {case}", results.speedup(case, solver), least=least
        )


def compiled_speed(results: Results, solver: str) -> Iterator[str]:
    def line(
        group: str,
        models: tuple[str, ...],
        peer: str,
        least: float,
        summary: Callable[[list[float]], float] = geometric_mean,
    ) -> Iterator[str]:
        cases = [case.name for case in contested_cases(*models) if ENTRANTS[solver].accepts(case)]
        speedups = {case: results.speedup(case, solver, peer) for case in cases}
        counted = [speedup for speedup in speedups.values() if speedup]
        if cases:
            yield against_target(
                f"speed over {ENTRANTS[peer].label}, {group}",
                summary(counted) if counted else None,
                least=least,
                without=[case for case, speedup in speedups.items() if not speedup],
            )

    control = ("masses", "van_der_pol")
    yield from line("mean of chains and trees", CHAINS + TREES, "ipopt", 5)
    yield from line("mean of masses and Van der Pol", control, "ipopt", 10)
    yield from line("mean of masses and Van der Pol", control, "fatrop", 2)
    yield from line("worst of masses and Van der Pol", control, "fatrop", 1, min)
    yield from line("mean of Hespanha's models", HESPANHA, "ipopt", 10)
    yield against_target("speed over Ipopt, tree-8", results.speedup("tree-8", solver), least=15)


def set_up(results: Results, solver: str) -> Iterator[str]:
    for case in results.cases():
        ours, theirs = results.solved(case, solver), results.solved(case, "ipopt")
        if theirs and theirs.variables > LARGE_VARIABLES and ENTRANTS[solver].accepts(CASES[case]):
            share = ratio(ours, theirs, "set_up_seconds")
            yield against_target(f"set-up time over CasADi's, {case}", share, most=1)


def scaling(results: Results, solver: str) -> Iterator[str]:
    short, long = (results.solved(f"van_der_pol-{steps}", solver) for steps in (5000, 50000))
    for label, quantity in GROWING.items():
        growth = ratio(long, short, quantity)
        yield against_target(f"growth of {label}, Van der Pol 5,000 to 50,000", growth, most=13)

    small, large = results.solved("tree-8", solver), results.solved("tree-12", solver)
    yield against_target("peak MB, tree-8", small.peak_megabytes if small else None, most=1000)
    if solver in results.runs.get("tree-12", {}) or solver in (CASES["tree-12"].only or ()):
        yield against_target("peak MB, tree-12", large.peak_megabytes if large else None, most=4000)
        growth, nodes = ratio(large, small, "iteration_seconds"), ratio(large, small, "variables")
        yield against_target(
            "growth of time for each iteration and node, tree-8 to tree-12",
            growth / nodes if growth and nodes else None,
            most=LINEAR_GROWTH,
        )


def ratio(one: Measurement | None, other: Measurement | None, quantity: str) -> float | None:
    if one and other and getattr(other, quantity):
        return getattr(one, quantity) / getattr(other, quantity)
    return None
