"""Trees that are never built whole, and their parts, against brute force."""

import pickle
import tracemalloc

import numpy as np
import pytest
from node_sets import entries_of, random_runs, random_spans, runs_of

import nlpfilter as nf
from nlpfilter.engine import fixed_noise
from nlpfilter.stages.runs import Runs, Span, between, copy, length, noise, split


def random_chances(rng):
    chances = [rng.dirichlet(np.ones(count)) for count in rng.integers(1, 4, rng.integers(1, 6))]
    return [shares * rng.choice([1, 1 - 1e-8]) for shares in chances]


def random_tree(seed):
    rng = np.random.default_rng(seed)
    if seed % 2:
        return nf.Tree.regular(random_chances(rng))
    inner = rng.integers(1, 25)
    return nf.Tree(np.repeat(np.arange(inner), rng.integers(1, rng.integers(2, 5), inner)))


def paths_of(tree):
    """For each node, the nodes from the root to it."""
    paths = [(0,)]
    for edge, parent in enumerate(tree.parents):
        paths.append((*paths[parent], edge + 1))
    return paths


def assert_same_runs(runs, numbers):
    for found, expected in zip(runs, runs_of(numbers), strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("seed", range(20))
def test_a_regular_tree_equals_the_one_listed_node_by_node(seed):
    chances = random_chances(np.random.default_rng(seed))
    parents, probabilities, level = [], [1.0], [0]
    for shares in chances:
        first = len(probabilities)
        parents += [node for node in level for _ in shares]
        probabilities += [probabilities[node] * share for node in level for share in shares]
        level = range(first, len(probabilities))
    listed, tree = nf.Tree(parents, probabilities), nf.Tree.regular(chances)
    for each in (tree, pickle.loads(pickle.dumps(tree))):
        for name in ("parents", "children", "first_child", "probabilities", "branches"):
            np.testing.assert_array_equal(getattr(each, name), getattr(listed, name), strict=True)
            assert not getattr(each, name).flags.writeable
        for name in ("nodes", "inner", "leaves", "is_chain", "level_starts"):
            np.testing.assert_array_equal(getattr(each, name), getattr(listed, name))
        assert repr(each) == repr(listed)


@pytest.mark.parametrize("seed", range(30))
def test_answers_for_some_nodes_equal_the_arrays(seed):
    tree = random_tree(seed)
    expected = {
        tree.parents_of: np.array([-1, *tree.parents], np.int64),
        tree.branches_of: np.array([0, *tree.branches]),
        tree.probabilities_of: tree.probabilities,
        tree.levels_of: np.array([len(path) - 1 for path in paths_of(tree)]),
    }
    some = np.random.default_rng(seed).integers(tree.nodes, size=(3, 4), dtype=np.uint32)
    for answer, values in expected.items():
        for nodes in (np.arange(tree.nodes), some, 0, tree.nodes - 1, []):
            np.testing.assert_array_equal(answer(nodes), values[nodes], strict=True)
        for wrong in (-1, tree.nodes):
            with pytest.raises(ValueError, match=f"no node {wrong}"):
                answer([0, wrong])
        with pytest.raises(TypeError, match="whole numbers"):
            answer([0.5])


def test_a_huge_regular_tree_is_split_in_little_memory():
    tracemalloc.start()
    tree = nf.Tree.regular([[0.25, 0.75]] * 40 + [[1]] * 100)
    parts = [split(tree, rank, 3)[0] for rank in range(3)]
    last = np.array([tree.nodes - 1])
    answers = tree.parents_of(last), tree.levels_of(last), tree.probabilities_of(last)
    stored, peak = pickle.dumps(tree), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6 and len(stored) < 1e4
    assert tree.nodes == 102 * 2**40 - 1 == sum(runs.below(tree.nodes) for runs in parts)
    assert [runs.holds(last[0]) for runs in parts] == [False, False, True]
    assert answers == (last - 2**40, 140, np.cumprod([0.75] * 40)[-1])


@pytest.mark.parametrize("levels", [62, 63, 10_000])
def test_a_tree_whose_numbers_would_overflow_is_refused(levels):
    with pytest.raises(ValueError, match=r"more than 2\*\*62 nodes"):
        nf.Tree.regular([[0.5, 0.5]] * levels)


@pytest.mark.parametrize("seed", range(60))
def test_parts_are_intervals_of_the_depth_first_order(seed):
    tree, rng = random_tree(seed), np.random.default_rng(seed)
    paths = sorted(paths_of(tree))

    def check(part, start, stop):
        own = sorted(path[-1] for path in paths[start:stop])
        assert_same_runs(part[0], own)
        assert part[1].tolist() == sorted(set(own) & set().union(*paths[stop:]))

    for start, stop in np.sort(rng.integers(tree.nodes + 1, size=(10, 2))):
        check(between(tree, start, stop), start, stop)
    for ranks in range(1, min(5, tree.nodes // 2) + 1):
        for rank in range(ranks):
            start, stop = rank * tree.nodes // ranks, (rank + 1) * tree.nodes // ranks
            check(split(tree, rank, ranks), start, stop)


def test_long_chains_are_split():
    runs, waiting = split(nf.Tree.chain(999_999), 1, 4)
    assert (runs.firsts.tolist(), runs.ends.tolist()) == ([250_000], [500_000])
    np.testing.assert_array_equal(waiting, runs.numbers)
    fork = nf.Tree.regular([[0.5, 0.5]] + [[1]] * 9_999)
    for tree in (fork, nf.Tree(fork.parents, fork.probabilities)):
        runs, waiting = between(tree, 10_001, tree.nodes)
        assert runs.numbers.tolist() == list(range(2, tree.nodes, 2)) and not waiting.size


def test_impossible_parts_are_refused():
    tree = nf.Tree.chain(4)
    with pytest.raises(ValueError, match=r"5 nodes, too few for 3 ranks.*at most 2"):
        split(tree, 0, 3)
    with pytest.raises(ValueError, match="no rank 2"):
        split(tree, 2, 2)
    with pytest.raises(ValueError, match="no interval"):
        between(tree, 3, 6)
    with pytest.raises(ValueError, match="source has 3 entries, but its nodes have 4"):
        copy([Span(0, 2, 2)], Runs.whole(2), np.ones(3), Runs.whole(2), np.ones(4))


@pytest.mark.parametrize("seed", range(20))
def test_runs_count_their_members(seed):
    members = np.flatnonzero(np.random.default_rng(seed).random(30) < seed / 19)
    runs, numbers = runs_of(members), np.arange(-2, 33)
    below = [int((members < number).sum()) for number in numbers]
    assert runs.numbers.tolist() == members.tolist()
    assert runs.below(numbers).tolist() == [runs.below(int(n)) for n in numbers] == below
    assert runs.holds(numbers).tolist() == [number in members for number in numbers]
    assert_same_runs(Runs.whole(seed), range(seed))


@pytest.mark.parametrize("seed", range(60))
def test_vectors_on_runs_are_parts_of_the_whole(seed):
    rng = np.random.default_rng(seed)
    spans, one, other = random_spans(rng, 30), random_runs(rng, 30), random_runs(rng, 30)
    held, wanted = entries_of(spans, one), entries_of(spans, other)
    whole = fixed_noise(len(held))
    assert length(spans, one) == held.sum()
    np.testing.assert_array_equal(noise(spans, one), whole[held])
    target = np.full(wanted.sum(), 7.0)
    copy(spans, one, whole[held], other, target)
    np.testing.assert_array_equal(target, np.where(held, whole, 7.0)[wanted])
