"""`nlpfilter solve` under `mpiexec`: one tree on all the ranks, of which the first speaks."""

import argparse
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from nlpfilter import api, journal
from nlpfilter.status import Status

_SIZES = "PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE"
"""Launchers set one of these. Under PMIx alone, there is only a rank."""
_BAD_INPUT = 2


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("a tree on several ranks, under mpiexec").add_argument
    add("--mpi", action="store_true", help="use MPI even if no launcher is noticed")
    add("--checkpoint", type=Path, metavar="FOLDER", help="save there as it goes, and at the end")
    add("--every", type=float, default=600.0, metavar="SECONDS", help="between checkpoints (600)")
    add("--resume", action="store_true", help="go on from that checkpoint, if there is one")


def is_wanted(arguments: argparse.Namespace) -> bool:
    sizes = [os.environ[name] for name in _SIZES if name in os.environ]
    launched = sizes[0] != "1" if sizes else "PMIX_RANK" in os.environ
    return launched or arguments.mpi or arguments.resume or arguments.checkpoint is not None


def run(arguments: argparse.Namespace, find: Callable[[], Any], options: dict[str, Any]) -> int:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"a solve on several ranks needs mpi4py and an MPI library ({error}); "
            "install nlpfilter[mpi], and MPICH or Open MPI"
        ) from error
    comm = MPI.COMM_WORLD
    try:
        result = _solve(comm, arguments, find, options)
    except Exception:
        if comm.rank == 0 or arguments.traceback:
            raise
        return _BAD_INPUT  # Rank 0 has heard why.
    if comm.rank == 0:
        print("\n" * options["verbose"] + str(result))
    return int(result.status != Status.SOLVED)


def _solve(comm: Any, arguments: argparse.Namespace, find: Callable[[], Any], options: Any) -> Any:
    from nlpfilter.stages.distributed.folder import holds_save
    from nlpfilter.stages.distributed.results import Checkpoints
    from nlpfilter.stages.distributed.team import Team

    folder, journalists = arguments.checkpoint, list[Any]()
    with Team(comm):
        if arguments.compiled or arguments.plot:
            raise ValueError("--compiled and --plot need the whole tree, so not several ranks")
        if arguments.resume and folder is None:
            raise ValueError("--resume needs --checkpoint FOLDER")
        is_saved = folder is not None and holds_save(folder)
        if is_saved and not arguments.resume:
            raise ValueError(f"{folder} holds a checkpoint; add --resume, or choose another folder")
        problem = find()
        if folder is not None:
            journalists.append(Checkpoints(folder, arguments.every))
        if arguments.journal:
            journalists.append(journal.CsvJournal(arguments.journal, vectors=False))
    start = folder if is_saved else None
    return api.solve(problem, comm=comm, warm_start=start, journalist=journalists, **options)
