"""Cut sets, partition inequalities and rerouting, on networks whose DCs are the arcs of a graph."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._base.options import Options
from clscn_decomp._engine import strategy
from clscn_decomp._engine.benders import heuristics, search
from clscn_decomp._engine.benders.connectivity import partitions, terminals_to_connect
from clscn_decomp._engine.benders.cut_sets import CutSets, rounded
from clscn_decomp._engine.extensive import extensive_form
from clscn_decomp._engine.program import FlowGraph
from clscn_decomp._engine.solver import solve_mip
from clscn_decomp._runtime.cancellation import Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from support.random_arcs import OneProduct, arcs_with_everything
from support.reference import assert_agree, seeds


def recorded_cuts(monkeypatch):
    found, separate = [], CutSets.cuts_at

    def recording(self, point, tolerance):
        cuts = separate(self, point, tolerance)
        found.extend((self._program, cut) for cut in cuts)
        return cuts

    monkeypatch.setattr(CutSets, "cuts_at", recording)
    return found


@pytest.mark.parametrize("seed", seeds([0, 2, 3], [1, 4, 5]))
def test_no_feasible_design_breaks_a_cut(seed, monkeypatch, without_the_mip):
    found = recorded_cuts(monkeypatch)
    instance, asked = arcs_with_everything(seed), {"policy": "adaptive", "alpha": (1, 0.7)[seed % 2], "gap": 1e-3}
    assert_agree(clscn.solve(instance, **asked), clscn.solve(instance, method="monolithic", **asked))

    monitor = Monitor(Options())
    form = extensive_form(found[0][0], monitor, strong=False)
    for index in np.random.default_rng(seed).choice(len(found), 3):
        cut, mip = found[index][1], form.program()
        cost = np.bincount(form.first, cut.first, len(mip.cost))
        assert solve_mip(replace(mip, cost=cost), monitor, {}).values @ cost >= cut.least - 1e-4


def test_rounding_keeps_every_choice_of_arcs_that_has_room():
    """Six parallel arcs. Those that can each take the whole load make terms cancel, up to a rounding error."""
    rng, rows, load = np.random.default_rng(0), 3000, 36.99996
    capacity = rng.integers(5, 70, (rows, 6)) * 1.0
    coefficients, least = rounded(capacity, np.full((rows, 1), load), capacity[:, :1], rng.random((rows, 6)) < 0.5)
    choices = np.array(list(itertools.product((0, 1), repeat=6))).T
    kept = coefficients @ choices >= least[:, None] - 1e-9
    assert kept[capacity @ choices >= load].all()
    assert not kept[:, 0].all()


@pytest.mark.parametrize(("seed", "spare"), [(0, 0), (1, 0), (2, 15)])
def test_every_cut_holds_for_every_design_that_can_route_all_scenarios(seed, spare, monkeypatch):
    """By Gale's theorem those are the designs with room for what each set of nodes lacks, so all can be listed."""
    network, found = OneProduct.random(seed, nodes=5, arcs=14, spare=spare), recorded_cuts(monkeypatch)
    clscn.solve(network.instance(), policy="adaptive", alpha=1, gap=1e-4)
    designs = np.array(list(itertools.product((0, 1), repeat=14)))
    for inside in map(np.array, itertools.product((False, True), repeat=5)):
        room = network.capacity * (inside[network.head] & ~inside[network.tail])
        designs = designs[
            (designs @ room.T >= network.demand @ inside - spare * (network.demand[0] < 0) @ inside).all(1)
        ]
    arcs = found[0][0].first.cost > 0
    assert len(designs)
    assert all((designs @ cut.first[arcs] + cut.first[~arcs].sum() >= cut.least - 1e-6).all() for _, cut in found)


@pytest.mark.parametrize(
    ("loads", "supplies", "connected"),
    [
        ([[5, 7], [6, 6]], [[5, 7], [8, 4]], True),
        ([[5, 7], [6, 4]], [[5, 7], [6, 4]], False),  # each market has a supplier that fits it in both scenarios
        ([[5, 7], [6, 6]], [[5, 12], [8, 12]], False),  # the first supplier is not needed
    ],
)
def test_terminals_must_be_connected_only_if_no_halves_supply_themselves(loads, supplies, connected):
    tail, head, sinks, sources = np.array([0, 0]), np.array([1, 2]), np.array([3, 4]), np.zeros((2, 6), dtype=bool)
    graph = FlowGraph(tail, head, None, None, None, None, sinks, sources)
    terminals = terminals_to_connect(graph, 1.0 * np.array(loads), 1.0 * np.array(supplies), Uncancelled())
    assert np.flatnonzero(terminals).tolist() == [1, 2, 3, 4] * connected


def test_a_partition_rules_out_two_triangles_that_are_not_joined():
    tail, head = np.array([1, 2, 3, 4, 5, 6, 3]), np.array([2, 3, 1, 5, 6, 4, 4])
    graph = FlowGraph(tail, head, None, None, None, None, None, np.zeros((0, 7), dtype=bool))
    y = np.array([0.8] * 6 + [0.3])
    crossing, fewest = partitions(graph, np.arange(7) > 0, y, np.random.default_rng(0))
    assert (fewest - crossing @ y).max() == pytest.approx(0.7)


def test_rerouting_improves_a_poor_design(monkeypatch):
    """The dive is made to offer all arcs, which rerouting must thin out."""
    monkeypatch.setattr(strategy, "MANY_VARIABLES", 10)
    monkeypatch.setattr(search, "_HEAD_START", 0.0)
    monkeypatch.setattr(
        heuristics, "_dive", lambda box, best, explorer: explorer.propose(explorer.integers.first.largest)
    )
    closed, reroute = [], heuristics._reroute

    def recording(best, box, explorer):
        found = reroute(best, box, explorer)
        closed.extend(best.sum() - first.sum() for first, _ in explorer.nodes.found if np.array_equal(first, found))
        return found

    monkeypatch.setattr(heuristics, "_reroute", recording)
    instance, asked = OneProduct.random(3, nodes=6, arcs=24).instance(), {"policy": "adaptive", "alpha": 1, "gap": 1e-4}
    assert_agree(clscn.solve(instance, **asked), clscn.solve(instance, method="monolithic", **asked))
    assert max(closed) > 0
