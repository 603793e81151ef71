"""One tree on several MPI ranks: agreement, time, memory, the largest tree, and a network.

    python scripts/ranks.py same speed largest network --write

`network` makes two network namespaces, so it needs Linux, iproute2 and root.
"""

import argparse
import json
import math
import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from typing import Any

from pages import RESULTS_PAGE, replace_section, table

PAGE = RESULTS_PAGE.with_name("cluster.md")
TREE, PORTFOLIO = "tree_staged:branchings=12", "portfolio_staged:by_node=True:depth="
NETWORKS = {"25 Gbit/s Ethernet": (30e-6, 2.5e9), "1 Gbit/s Ethernet": (200e-6, 1e8)}
"""Assumed: seconds for a message, and bytes in a second."""


def work(name: str, ranks: int, solves: int, checkpoint: str, kill_at: int) -> None:
    """One process of a measurement. With no ranks, it is the serial solve."""
    import nlpfilter as nf
    from nlpfilter.distributed import Checkpoints
    from nlpfilter.interfaces.catalog import find

    sys.path.insert(0, str(PAGE.parents[1] / "tests" / "support"))
    from tree_models import irregular

    given: dict[str, Any] = {"engine": "auto" if ranks else "core"}
    if ranks:
        from mpi4py import MPI

        given["comm"] = comm = MPI.COMM_WORLD
    if checkpoint and kill_at:
        is_due = lambda record: comm.rank == 1 and record.iteration == kill_at
        kill = lambda record: is_due(record) and os.kill(os.getpid(), signal.SIGKILL)
        given["journalist"] = [Checkpoints(checkpoint, 0), kill]
    elif checkpoint:
        given["warm_start"] = checkpoint
    problem, seconds = irregular() if name == "irregular" else find(name), []
    for _ in range(solves):
        result, began = None, time.perf_counter()
        result = nf.solve(problem, **given)
        seconds.append(time.perf_counter() - began)
    assert result is not None
    own = [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024]
    own += list(result.share.traffic[:3]) if ranks else []
    most = [max(column) for column in zip(*(comm.allgather(own) if ranks else [own]), strict=True)]
    if not ranks or comm.rank == 0:
        found = dict(zip(("peak", "reductions", "messages", "bytes"), most, strict=False))
        found |= {"status": str(result.status), "nit": result.nit, "fun": float(result.fun)}
        found |= {"seconds": seconds, "variables": int(repr(problem).split()[-4])}
        print(json.dumps(found | {"restoring": int((result.history.phase > 0).sum())}))


def command(
    name: str, ranks: int, solves: int = 1, checkpoint: str = "", kill_at: int = 0
) -> list[str]:
    words = json.dumps([name, ranks, solves, checkpoint, kill_at])
    return [sys.executable, __file__, "--work", words]


def measure(name: str, ranks: int, solves: int = 1) -> dict[str, Any]:
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    found = json.loads(subprocess.check_output(launcher + command(name, ranks, solves)))
    print(name, ranks, found, file=sys.stderr, flush=True)
    return found


def same(arguments: argparse.Namespace) -> str:
    rows = []
    for label, name in (
        ("tree", "tree_staged:branchings=6"),
        ("portfolio", PORTFOLIO + "5"),
        ("irregular", "irregular"),
    ):
        serial, *runs = (measure(name, ranks) for ranks in range(5))
        assert {each["status"] for each in (serial, *runs)} == {"SOLVED"}
        error = max(abs(each["fun"] / serial["fun"] - 1) for each in runs)
        counts = ", ".join(str(each["nit"]) for each in runs)
        rows.append(
            [
                label,
                f"{serial['variables']:,}",
                serial["nit"],
                counts,
                runs[0]["restoring"],
                f"{error:.0e}",
            ]
        )
    return table(
        [
            "model",
            "variables",
            "serial iterations",
            "on 1, 2, 3, 4 ranks",
            "in restoration",
            "objective, from the serial one",
        ],
        rows,
    )


def speed(arguments: argparse.Namespace) -> str:
    base = measure("tree_staged:branchings=1", 1)["peak"]
    runs = [measure(TREE, ranks, 4 if ranks <= 2 else 1) for ranks in range(5)]
    later = [each["seconds"][1:] for each in runs[:3]]
    for ranks in 1, 2, 1, 2:  # In turn, since the speed of the machine's memory drifts.
        later[ranks] += measure(TREE, ranks, 4)["seconds"][1:]
    again = [*map(statistics.median, later)]
    rows = []
    for ranks, each in enumerate(runs):
        times = (
            [
                f"{each['seconds'][0]:.1f} s",
                f"{again[ranks]:.2f} s ({min(later[ranks]):.2f} to {max(later[ranks]):.2f})",
                f"{again[1] / again[ranks]:.2f}",
            ]
            if ranks <= 2
            else [""] * 3
        )
        share = (each["peak"] - base) / (runs[0]["peak"] - base) * max(ranks, 1)
        rows.append(
            [ranks or "serial", *times, f"{(each['peak'] - base) / 1e9:.2f} GB", f"{share:.2f}"]
        )
    headings = [
        "ranks",
        "first solve",
        "later solves",
        "speed, over one rank's",
        "memory of a rank",
        "all ranks', over the serial",
    ]
    note = f"Memory is beyond the {base / 1e9:.2f} GB of a process that solves a tiny tree."
    return f"{table(headings, rows)}\n\n{note}"


def largest(arguments: argparse.Namespace) -> str:
    run, far = measure(PORTFOLIO + str(arguments.depth), 2), measure(PORTFOLIO + "4", 4)
    seconds, count, size = run["seconds"][0], run["nit"], run["variables"]
    compute = 2 * seconds / count / size
    reductions = run["reductions"] / count
    # On four ranks, a reduction takes two messages. The others are the sweeps' and the products'.
    exchanges = (far["messages"] - 2 * far["reductions"]) / far["reductions"] * reductions
    length = far["bytes"] / far["messages"]
    measured = [
        [
            f"{size:,}",
            run["status"],
            count,
            f"{seconds:.0f} s",
            f"{run['peak'] / 1e9:.1f} GB",
            f"{run['fun']:.8g}",
        ]
    ]
    constants = [
        [f"{compute * 1e6:.2f} µs", f"{reductions:.0f}", f"{exchanges:.0f}", f"{length:.0f}"]
    ]
    ranks, variables, levels, rows = 64, 4e8, 13, []
    for name, (latency, bandwidth) in NETWORKS.items():
        hops = reductions * math.log2(ranks) + exchanges * levels
        talk = hops * (latency + ranks * length / bandwidth)
        own = compute * variables / ranks
        memory = 2 * run["peak"] / size * variables / ranks
        rows.append(
            [
                name,
                f"{latency * 1e6:.0f} µs",
                f"{own:.1f} s",
                f"{talk:.2f} s",
                f"{ranks * own / (own + talk):.0f}",
                f"{memory / 1e9:.0f} GB",
            ]
        )
    return "\n\n".join(
        [
            f"Measured, on two ranks at depth {arguments.depth}, with the set-up:",
            table(
                ["variables", "status", "iterations", "time", "memory of a rank", "objective"],
                measured,
            ),
            table(
                [
                    "c, for a variable and an iteration",
                    "R, reductions in an iteration",
                    "E, exchanges in an iteration",
                    "B, bytes in a message",
                ],
                constants,
            ),
            "**A prediction,** for one iteration of 400 million variables on 64 ranks:",
            table(
                ["network", "assumed L", "computing", "messages", "speed-up", "memory of a rank"],
                rows,
            ),
        ]
    )


def network(arguments: argparse.Namespace) -> str:
    """The launcher stays outside, and MPI is told that the two ranks share no memory."""
    hosts, name = [f"nlpfilter-{os.getpid()}-{side}" for side in "ab"], PORTFOLIO + "5"
    ip = lambda words: subprocess.check_output(["ip", *words.split()], text=True)
    only_tcp = {"MPIR_CVAR_NOLOCAL": "1", "FI_PROVIDER": "tcp", "UCX_TLS": "tcp,self"}
    only_tcp |= {"FI_TCP_IFACE": "wire", "UCX_NET_DEVICES": "wire"}

    def across(*job: Any) -> subprocess.CompletedProcess[str]:
        a, b = (
            ["-n", "1", "ip", "netns", "exec", host, *command(name, 2, 1, *job)] for host in hosts
        )
        return subprocess.run(
            ["mpiexec", *a, ":", *b],
            env=os.environ | only_tcp,
            stdout=subprocess.PIPE,
            text=True,
            timeout=600,
        )

    try:
        for host in hosts:
            ip(f"netns add {host}")
        ip(f"link add wire netns {hosts[0]} type veth peer name wire netns {hosts[1]}")
        for number, host in enumerate(hosts, 1):
            for words in (
                f"addr add 10.77.0.{number}/24 dev wire",
                "link set wire up",
                "link set lo up",
            ):
                ip(f"-n {host} {words}")
        with tempfile.TemporaryDirectory() as folder:
            whole = json.loads(across().stdout)
            packets = json.loads(ip(f"-n {hosts[0]} -s -j link show wire"))[0]["stats64"]["tx"][
                "packets"
            ]
            assert across(folder, 15).returncode != 0
            resumed = json.loads(across(folder).stdout)
    finally:
        for host in hosts:
            subprocess.run(["ip", "netns", "delete", host], check=False)
    runs = {"to the end": whole, "resumed, after rank 1 was killed in iteration 15": resumed}
    rows = [
        [label, each["status"], each["nit"], f"{each['fun']:.10f}"] for label, each in runs.items()
    ]
    sent = f"In the first, a rank sent {whole['messages']:,} messages, in {packets:,} packets."
    return f"{table(['solve', 'status', 'iterations', 'objective'], rows)}\n\n{sent}"


def main() -> None:
    parts = {part.__name__: part for part in (same, speed, largest, network)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--depth", type=int, default=10, help="of the largest portfolio")
    parser.add_argument("--write", action="store_true", help=f"rewrite the tables of {PAGE.name}")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return work(*json.loads(arguments.work))
    for name in arguments.parts:
        print(text := parts[name](arguments))
        if arguments.write:
            replace_section(name, text, PAGE)


if __name__ == "__main__":
    main()
