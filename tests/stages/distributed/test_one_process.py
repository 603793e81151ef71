"""What needs no MPI: sums that ignore the split, data by node, and wide trees."""

import math
import pickle
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from tree_models import fan

import nlpfilter as nf
from nlpfilter.distributed import Checkpoints
from nlpfilter.engine.collective import Reductions


def totals_of(parts):
    barrier, board = threading.Barrier(len(parts)), [None] * len(parts)

    def total(rank):
        def everyones(own):
            board[rank] = own
            barrier.wait()
            stacked = np.stack(board)
            barrier.wait()
            return stacked

        with np.errstate(all="ignore"):
            on_host = lambda function, _, array: function(np.asarray(array))
            return float(Reductions(np, everyones, on_host).totals(parts[rank]))

    with ThreadPoolExecutor(len(parts)) as threads:
        return list(threads.map(total, range(len(parts))))


@pytest.mark.parametrize("seed", range(20))
def test_a_sum_has_the_same_bits_however_it_is_split(seed):
    rng = np.random.default_rng(seed)
    terms = rng.normal(size=3000) * 10 ** (rng.uniform(-12, 12, 3000) + rng.uniform(-280, 280))
    terms = np.concatenate([terms, -terms[: seed * 150]])
    found = set()
    for ranks in 1, 2, 5:
        cuts = np.sort(rng.integers(0, len(terms), ranks - 1))
        found.update(totals_of(np.split(rng.permutation(terms), cuts)))
    (total,) = found
    assert total == pytest.approx(math.fsum(terms), rel=1e-15, abs=0)


@pytest.mark.parametrize(
    "terms", [[np.inf, 1], [np.inf, -np.inf], [np.nan, 1], [1e308, -1e307], [5e-324] * 2, [0, 0]]
)
def test_extreme_sums_are_the_plain_ones(terms):
    found = totals_of([np.array([term], float) for term in terms] + [np.zeros(0)])
    np.testing.assert_array_equal(found, sum(terms))


def test_a_wide_fan_has_the_closed_form():
    demands = 1 + np.sin(np.arange(1, 1101))
    assert nf.solve(fan()).x["inputs"][0, 0] == pytest.approx(demands.mean() - 0.05, abs=1e-8)


def next_stock(stock, order, demand, params):
    return stock + order - demand


def order_cost(stock, order, params):
    return order @ order + stock @ stock


def scaled_demand(nodes, params):
    return params["scale"] * np.sin(nodes)


def store(tree, **settings):
    given = {"edge_data": nf.ByNode(scaled_demand), "params": {"scale": 2.0}} | settings
    x0 = {"states": [0.0], "inputs": [0.0]}
    return nf.StageProblem(next_stock, order_cost, x0, tree=tree, initial_state=[1.0], **given)


def test_data_by_node_give_what_arrays_give():
    tree = nf.Tree.regular([[0.3, 0.7]] * 3)
    least = 0.1 * np.arange(tree.inner)[:, None]
    arrays = store(tree, edge_data=3 * np.sin(np.arange(1, tree.nodes)), lower={"inputs": least})
    by_node = store(tree, lower={"inputs": nf.ByNode(lambda nodes: 0.1 * nodes[:, None])})
    assert repr(by_node) == repr(arrays)
    assert nf.solve(by_node, params={"scale": 3.0}).fun == pytest.approx(nf.solve(arrays).fun)


def test_a_problem_by_node_builds_nothing_of_the_size_of_its_tree():
    problem = pickle.loads(pickle.dumps(store(nf.Tree.regular([[0.1] * 10] * 12))))
    assert repr(problem) == "<Problem: 1222222222222 variables, 1111111111111 rows>"


def test_a_function_by_node_is_a_snapshot_too():
    weights, tree = np.array([1.0]), nf.Tree.chain(3)
    problem = nf.StageProblem(
        lambda x, u, push: x + u + push,
        lambda x, u: (u - weights) @ (u - weights),
        {"states": [0.0], "inputs": [0.0]},
        tree=tree,
        initial_state=[0.0],
        edge_data=nf.ByNode(lambda nodes: 0.0 * nodes),
    )
    weights[0] = 5.0
    np.testing.assert_allclose(nf.solve(problem).x["inputs"], 1.0)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: nf.ByNode([1, 2]), "function of node numbers"),
        (lambda: store(nf.Tree.chain(5), edge_data=nf.ByNode(lambda n: 1.0)), "edge_data has sh"),
        (lambda: nf.solve(fan(3), comm="world"), "mpi4py communicator"),
        (lambda: nf.solve(fan(3), journalist=Checkpoints("unused")), "needs a solve with comm"),
        (lambda: nf.solve(lambda x: x @ x, [1.0]).save("unused"), "solve with comm"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_nothing_imports_mpi_without_comm():
    code = """
import sys, nlpfilter as nf, nlpfilter.distributed
from nlpfilter.cli import main
assert main(["solve", "-q", "HS71"]) == 0 and "mpi4py" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
