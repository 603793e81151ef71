"""Turn off each device in turn on CUTEst problems, and write the table in docs/devices.md.

All solves run in this process, on the core. It takes about five minutes.
"""

import argparse
import json
import time
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
import pages

import nlpfilter as nf
from nlpfilter.batch import select, verify
from nlpfilter.batch.attempt import perturbed
from nlpfilter.batch.selection import short_name
from nlpfilter.batch.settings import Settings
from nlpfilter.batch.solvers import prepare
from nlpfilter.interfaces import catalog
from nlpfilter.model.source import source_of

PAGE = Path(__file__).resolve().parents[1] / "docs" / "devices.md"
LARGEST = 300
"""Of the variables and rows together."""
SECONDS, PEER_SECONDS = 0.15, 1.0
"""For each solve: of processor time, and of the clock."""
PEERS = {"ipopt": "Ipopt", "pounce": "POUNCE"}
TOO_SLOW = "DIAMON", "DMN", "FBRAIN"
"""A few evaluations of these take all of that."""
PERTURBATIONS = 0.0, 0.3
COLUMNS = "lost / gained", "higher / lower minimum", "iterations", "evaluations"
WITHOUT: dict[str, dict[str, Any]] = {
    "free μ": {"mu_strategy": "monotone"},
    "centring when shifted": {"nonconvex_centring": 0},
    "damped corrector": {"corrector_full_step": 0},
    "chord steps": {"max_chord_steps": 0},
    "extrapolation": {"max_extrapolations": 0},
    "slacks that start inside": {"slack_bound_push_max": 0},
    "widened rows": {"row_relax_factor": 0},
    "shift at large multipliers": {"degeneracy_multiplier": np.inf},
    "watchdog": {"watchdog_shortened_iter_trigger": 0},
    "tiny steps": {"tiny_step_tol": 0},
    "soft restoration": {"max_soft_resto_iters": 0},
    "crawling": {"crawl_step": 0},
    "inequality phase": {"inequality_restoration": False},
    "restarts": {"max_restarts": 0},
    "scattered restarts": {"max_restarts": 2},
    "leaving saddles": {"max_saddle_escapes": 0},
    "halving, for a cubic": {"line_search_interpolation": True},
}


class Run(NamedTuple):
    verified: bool
    objective: float
    iterations: int
    evaluations: int
    status: str


def is_held_out(name: str) -> bool:
    return zlib.crc32(short_name(name).encode()) % 2 == 1


def run(problem: Any, x0: np.ndarray, options: Mapping[str, Any]) -> Run:
    times: list[float] = []

    def is_late(record: Any) -> bool:
        times.append(time.process_time())
        return times[-1] > times[0] + SECONDS

    result = nf.solve(problem, x0, engine="core", journalist=is_late, **options)
    point = result.x, result.multipliers, result.bound_multipliers
    return checked(problem, point, result.fun, result.nit, result.nfev, result.status.name)


def run_peer(problem: Any, x0: np.ndarray, peer: str) -> Run:
    end = prepare(peer, problem, x0, Settings(time_limit=PEER_SECONDS))()()
    return checked(problem, end.point, end.objective, end.iterations, end.evaluations, end.status)


def checked(problem: Any, point: Any, f: float, nit: int, nfev: int, status: str) -> Run:
    verified = status in ("SOLVED", "ACCEPTABLE") and verify(problem, *point).verified
    return Run(bool(verified), float(f), int(nit), int(nfev), status)


def peers_report(ours: Sequence[Run], peers: Mapping[str, Sequence[Run]]) -> str:
    rows = [
        [
            name,
            sum(each.verified for each in runs),
            sum(each.status == "SOLVED" and not each.verified for each in runs),
            sum(each.status in ("MAX_TIME", "STOPPED") for each in runs),
            *(comparison(runs, ours)[:3] if runs is not ours else [""] * 3),
        ]
        for name, runs in {"nlpfilter": ours, **peers}.items()
    ]
    counts = [f"verified, of {len(ours)}", "solved, but not verified", "out of time"]
    return pages.table(["", *counts, *COLUMNS[:3]], rows)


def comparison(without: Sequence[Run], default: Sequence[Run]) -> list[str]:
    pairs = list(zip(without, default, strict=True))
    both = [(a, b) for a, b in pairs if a.verified and b.verified]
    above = lambda a, b: a.objective > b.objective + 1e-4 * max(1, abs(b.objective))
    return [
        f"{sum(a.verified < b.verified for a, b in pairs)} / "
        f"{sum(a.verified > b.verified for a, b in pairs)}",
        f"{sum(above(a, b) for a, b in both)} / {sum(above(b, a) for a, b in both)}",
        f"{geometric_mean((a.iterations + 1) / (b.iterations + 1) for a, b in both):.3f}",
        f"{geometric_mean(a.evaluations / b.evaluations for a, b in both):.3f}",
    ]


def report(runs: Mapping[str, Sequence[Run]], variants: Mapping[str, Mapping[str, Any]]) -> str:
    default = runs[""]
    spelt = lambda options: ", ".join(f"`{key}={value}`" for key, value in options.items())
    rows = [
        [name, spelt(each), *comparison(runs[name], default)] for name, each in variants.items()
    ]
    return (
        f"The defaults verify {sum(r.verified for r in default)} of {len(default)} solves.\n\n"
        + pages.table(["without", "by", *COLUMNS], rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning-half", action="store_true", help="in place of the held-out one")
    parser.add_argument("options", nargs="*", type=json.loads, help="other changes, each in JSON")
    arguments = parser.parse_args()
    variants = {str(index): each for index, each in enumerate(arguments.options)} or WITHOUT
    runs: dict[str, list[Run]] = {name: [] for name in ("", *variants)}
    whole = variants is WITHOUT and not arguments.tuning_half
    peers: dict[str, list[Run]] = {label: [] for label in PEERS.values()}
    for name in select("cutest-small"):
        if is_held_out(name) == arguments.tuning_half or short_name(name).startswith(TOO_SLOW):
            continue
        source = source_of(problem := catalog.find(name))
        if source.variables.size + source.rows.size > LARGEST:
            continue
        starts = [perturbed(source.x0, name, size, seed=0) for size in PERTURBATIONS]
        for x0 in starts:
            runs[""].append(default := run(problem, x0, {}))
            skipped = default.status == "INFEASIBLE"
            for variant, options in variants.items():
                runs[variant].append(default if skipped else run(problem, x0, options))
        for peer in PEERS if whole else ():
            peers[PEERS[peer]].append(run_peer(problem, starts[-1], peer))
    print(text := report(runs, variants))
    if whole:
        pages.replace_section("ablation", text, PAGE)
        print(text := peers_report(runs[""][1 :: len(PERTURBATIONS)], peers))
        pages.replace_section("perturbed", text, PAGE)


if __name__ == "__main__":
    main()
