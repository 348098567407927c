"""The tree and the scheduler, on problems that are worked by hand or by enumeration."""

import itertools
import math

import numpy as np
import pytest

from clscn_decomp._engine.scheduler import LEAST_SHARE, Scheduler, payoff_of
from clscn_decomp._engine.tree import Node, Tree, at_most


@pytest.mark.parametrize("plunge", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_trees_bound_holds_after_every_node_and_ends_at_the_optimum(seed, plunge):
    """The cheapest set of items that weighs at least 15."""
    cost, weight = np.random.default_rng(seed).integers(1, 10, (2, 8))
    optimum = min(cost @ taken for taken in itertools.product((0, 1), repeat=8) if weight @ taken >= 15)
    best = math.inf

    def explore(node):
        nonlocal best
        if weight[: len(node.region)] @ node.region >= 15:
            best = min(best, node.bound)
        elif len(node.region) < 8:
            return [Node(node.bound + take * cost[len(node.region)], (*node.region, take)) for take in (1, 0)]
        return []

    tree = Tree([Node(0, ())], plunge)
    while tree.lowest < best:
        tree.search(explore, lambda: best, at_most(1))
        assert min(tree.bound, best) <= optimum
    assert best == optimum


def test_a_node_that_was_taken_counts_until_it_is_replaced_and_can_be_taken_back():
    tree = Tree([Node(1, "a"), Node(2, "b")])
    assert (tree.take(math.inf).region, tree.bound, tree.lowest, len(tree)) == ("a", 1, 2, 1)
    tree.take_back()
    tree.replace(tree.take(math.inf), [Node(3, "c")])
    assert (tree.bound, [node.region for node in tree.nodes]) == (2, ["c", "b"])
    assert tree.take(aim=4).region == "b"  # the child is half of the way to the aim, which is too far for a plunge


@pytest.mark.parametrize(("payoff", "share"), [(0, LEAST_SHARE), (1, 0.5), (9, 0.5)])
def test_a_part_gets_the_share_of_the_work_that_its_payoff_earns(payoff, share):
    scheduler, turns = Scheduler(), 0
    scheduler.add("dive", most=0.5)
    while scheduler.now < 10_000:
        due = scheduler.due("dive")
        scheduler.now += 1
        if due:
            turns += 1
            scheduler.record("dive", payoff)
    assert turns / 10_000 == pytest.approx(share, rel=0.01)
    assert not scheduler.due("a part that was never added")


def test_payoffs():
    assert [payoff_of(*pair) for pair in [(0, 5), (math.nan, 5), (1, math.inf)]] == [0, 0, math.inf]
    assert payoff_of(3, 10) == pytest.approx(2)
