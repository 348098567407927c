"""Rounded cut-set inequalities on networks whose DCs are the arcs of a graph."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.cut_sets import CutSets, _Rows
from clscn_decomp._engine.chance import RiskBudget
from clscn_decomp._engine.extensive import extensive_form
from clscn_decomp._engine.program import FlowGraph
from clscn_decomp._engine.solver import solve_mip
from clscn_decomp._runtime.monitor import Monitor
from support.random_arcs import arcs_with_everything
from support.reference import assert_agree, seeds


@pytest.mark.parametrize("seed", seeds([0, 2, 3], [1, 4, 5]))
def test_no_feasible_design_breaks_a_cut(seed, monkeypatch, without_the_mip):
    found, separate = [], CutSets.cuts_at

    def recording(self, point, tolerance):
        cuts = separate(self, point, tolerance)
        found.extend((self._program, cut) for cut in cuts)
        return cuts

    monkeypatch.setattr(CutSets, "cuts_at", recording)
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
    rng, starts, arcs = np.random.default_rng(0), 3000, np.arange(6)
    graph = FlowGraph(0 * arcs, 0 * arcs + 1, arcs, None, None, None, np.array([1]), np.zeros((1, 2), dtype=bool))
    capacity, load, certain = rng.integers(5, 70, (starts, 6)) * 1.0, 36.99996, np.ones((starts, 1), dtype=bool)
    complemented, priority = rng.random((starts, 6)) < 0.5, rng.random((starts, 6))
    rows = _Rows(graph, RiskBudget.of(np.ones(1), 1), np.array([[load]]), certain, capacity, complemented, priority)
    coefficients, least = rows.rounded(np.tile([False, True], (starts, 1, 1)), arcs)
    choices = np.array(list(itertools.product((0, 1), repeat=6))).T
    kept = coefficients[:, 0] @ choices >= least - 1e-9
    assert kept[capacity @ choices >= load].all()
    assert not kept[:, 0].all()
