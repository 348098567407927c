"""What the blocks say of each reverse, against its MIP, on small random networks with every feature mixed."""

import math
from dataclasses import replace

import pytest

from clscn_decomp import Instance
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.studies.by_blocks import ByBlocks
from clscn_decomp._analysis.studies.decisions import decisions
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from support.random_waiting import random_waiting
from support.reference import seeds


@pytest.mark.parametrize("policy", ["adaptive", "static"])
@pytest.mark.parametrize("seed", seeds([6], [2]))
def test_the_bound_of_a_reverse_holds_and_its_design_reverses_the_decision(seed, policy):
    tables, settings = random_waiting(seed, policy, scenarios=4, binaries=seed % 3 == 0)
    problem, runner = problem_of(Instance.from_tables(tables)).as_planned(policy, {}), Runner()
    options = make_options(**settings, gap=1e-4)

    def least_cost(restriction):
        plan = runner.solve(replace(problem, restriction=restriction), options.changed(method="monolithic")).plan
        return plan.cost if plan else math.inf

    best = runner.solve(problem, options).plan
    blocks, proved = ByBlocks(problem, options, runner), 0
    assert blocks.start_at(best.operates)
    for decision in decisions(problem.network, best.operates):
        cost, design = least_cost(decision.reverse), blocks.best_under(decision.reverse, [])
        assert design is None or decision.reversed_by(design)
        bound = blocks.bound_under(decision.reverse, [], min(cost, 1e12) - 1e-3 * abs(best.cost))
        assert bound <= cost + 1e-6 * abs(best.cost)
        proved += bound > best.cost
    assert proved
