"""Run under mpiexec, as `rank_scenes.py FOLDER SCENE ...`. Each rank leaves a pickle."""

import os
import pickle
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from mpi4py import MPI
from tree_models import MODELS, fan

import nlpfilter as nf
from nlpfilter.distributed import Checkpoints
from nlpfilter.journal import CsvJournal

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
is_last = comm.rank == comm.size - 1


def facts(result):
    whole = result.gather()
    return {
        "status": result.status,
        "nit": result.nit,
        "fun": result.fun,
        "message": result.message,
        "engine": result.engine,
        "nodes": result.share.nodes,
        "own": result.x,
        "text": repr(result),
        "phases": result.history.phase,
        "whole": whole,
    }


def outcome(*arguments, **keywords):
    try:
        return facts(nf.solve(*arguments, comm=comm, **keywords))
    except Exception as error:
        return f"{type(error).__name__}: {error} {' '.join(getattr(error, '__notes__', ()))}"


def models():
    return {name: outcome(build()) for name, build in MODELS.items()}


def compiled():
    return outcome(MODELS["irregular"](), engine="core")


def starts():
    problem, moved = MODELS["tree"](), {"initial_state": [1.05, 1.0]}
    result = nf.solve(problem, comm=comm, verbose=True)
    result.save(folder / "saved")
    journal = CsvJournal(folder / "journal", vectors=False)
    return {
        "share": outcome(problem, warm_start=result),
        "whole": outcome(problem, warm_start=result.gather()),
        "folder": outcome(problem, warm_start=folder / "saved"),
        "moved": outcome(problem, warm_start=result, params=moved, journalist=journal),
        "x0": outcome(problem, x0=result.gather().x),
        "region": outcome(problem, globalization="trust-region"),
        "root": result.gather(root=1) is None,
    }


def by_node():
    asked, tree = [], nf.Tree.regular([[0.5, 0.5]] * 5)

    def demand(nodes):
        asked.extend(nodes)
        return np.sin(nodes)

    problem = _store(tree, nf.ByNode(demand))
    result = nf.solve(problem, comm=comm)
    return set(asked) - set(result.share.nodes), "_source" in vars(problem), "parents" in vars(tree)


def _store(tree, demand, cost=lambda stock, order, at: order @ order + stock @ stock, **more):
    return nf.StageProblem(
        lambda stock, order, demand: stock + order - demand,
        cost,
        {"states": [0.0], "inputs": [0.0]},
        tree=tree,
        initial_state=[1.0],
        edge_data=demand,
        node_data=nf.ByNode(lambda nodes: 1.0 * nodes),
        **more,
    )


def endings():
    problem, tree = fan(), nf.Tree.regular([[0.5, 0.5]] * 4)
    calm = np.zeros(tree.nodes - 1)

    def on_last(act):
        return lambda record: is_last and record.iteration == 1 and act()

    def missing(nodes):
        if 29 in nodes:
            raise KeyError("no such scenario")
        return 0.0 * nodes

    def refuse(at):
        if (np.asarray(at) == 14).any():
            raise ArithmeticError("the simulator gave up")
        return np.zeros_like(at)

    def simulated(stock, order, at):
        shape = jax.ShapeDtypeStruct((), float)
        return order @ order + jax.pure_callback(refuse, shape, at, vmap_method="expand_dims")

    upper = nf.ByNode(lambda nodes: np.where(nodes == 30, -1.0, np.inf)[:, None])
    impossible = nf.leq(lambda stock, at: stock @ stock + (at == 30), 0.5, name="room")
    return {
        "stop": outcome(problem, journalist=on_last(lambda: True)),
        "ctrl-c": outcome(problem, journalist=on_last(lambda: os.kill(os.getpid(), signal.SIGINT))),
        "time": outcome(problem, max_wall_time=1e-9 if is_last else 1e9),
        "journalist": outcome(problem, journalist=on_last(lambda: 1 / 0)),
        "options": outcome(problem, tol=1e-6 if is_last else 1e-8),
        "data": outcome(_store(tree, nf.ByNode(missing))),
        "limits": outcome(_store(tree, calm, lower=0, upper={"states": upper})),
        "nan": outcome(_store(tree, calm, lambda x, u, at: u @ u + jnp.log(13.5 - at))),
        "callback": outcome(_store(tree, calm, simulated)),
        "infeasible": outcome(
            _store(tree, calm, terminal_constraints=[impossible]), max_restarts=0
        ),
        "folder": outcome(problem, journalist=Checkpoints(__file__)),
        "small": outcome(_store(nf.Tree.chain(2), np.zeros(2))),
        "afterwards": outcome(problem),
    }


def killed():
    def die(record):
        if is_last and record.iteration == 15:
            os.kill(os.getpid(), signal.SIGKILL)

    return outcome(MODELS["portfolio"](), journalist=[Checkpoints(folder / "run", 0), die])


def resumed():
    return outcome(MODELS["portfolio"](), warm_start=folder / "run")


if __name__ == "__main__":
    found = {name: globals()[name]() for name in sys.argv[2:]}
    (folder / f"{comm.rank}-of-{comm.size}.pickle").write_bytes(pickle.dumps(found))
