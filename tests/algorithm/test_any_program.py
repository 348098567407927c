"""The methods know nothing of supply chains."""

import numpy as np
import pytest
from scipy import sparse

from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import ChanceConstraint, MixingSet, RiskBudget
from clscn_decomp._engine.program import Recourse, Rows, Scenarios, StochasticProgram, Structure
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.solver import Program
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.reference import WAYS

pytestmark = pytest.mark.usefixtures("without_the_mip")


def power_plants(demand, probability, level=None):
    """Capacity expansion, from section 1.3 of Birge and Louveaux. Four technologies serve three modes of demand.

    The book's capacities are continuous. Here they are binary numbers of thirds, as those of its optimum are.
    With a `level`, one dispatch must meet demand with that probability.
    """
    investment, running, hours = np.array([10, 7, 16, 6]), np.array([4, 4.5, 3.2, 5.5]), np.array([10, 6, 1])
    capacity = np.kron(np.eye(4), 2.0 ** np.arange(4) / 3)  # [plant, bit]
    limits = sparse.csr_array([investment @ capacity, capacity.sum(axis=0)])  # a budget of 120, and a reserve of 12
    sides = np.array([-np.inf, 12]), np.array([120, np.inf])
    first = Program(investment @ capacity, np.zeros(16), np.ones(16), limits, *sides)
    # Each plant's output fits its capacity, and each mode's demand is met. The outputs are [plant, mode].
    rows = Rows(
        continuous=sparse.csr_array(np.r_[-np.kron(np.eye(4), np.ones(3)), np.tile(np.eye(3), 4)]),
        binary=sparse.csr_array((7, 0)),
        first=sparse.csr_array(np.r_[capacity, np.zeros((3, 16))]),
        random=sparse.csr_array(np.r_[np.zeros((4, 3)), -np.eye(3)]),
        lower=np.zeros(7),
        upper=np.full(7, np.inf),
    )
    structure = Structure.plain(first, Recourse.plain(np.outer(running, hours).ravel(), np.full(12, 7.0), rows))
    values, every = np.array([(peak, 3.0, 2.0) for peak in demand]), np.arange(3)
    scenarios = Scenarios(np.array(probability), values, {"demand": every}, np.zeros(len(values), dtype=int))
    if level is None:
        return StochasticProgram(structure, scenarios)
    chance = ChanceConstraint("demand", RiskBudget.of(scenarios.probability, level), every, every[:0])
    return StochasticProgram(structure, scenarios, (chance,), (MixingSet.of(chance, values),))


def solved(program, way):
    monitor = Monitor(Options(gap=1e-6, **WAYS[way]))
    solve_program(program, Pool(), monitor)
    return monitor


@pytest.mark.parametrize("way", WAYS)
def test_a_textbook_problem_has_its_published_optimum(way):
    found, optimum = solved(power_plants((3, 5, 7), (0.3, 0.4, 0.3)), way), 381.85333
    assert found.bound <= optimum + 1e-4 <= found.objective + 2e-4
    if way == "ph":
        assert (found.bound, found.objective) == pytest.approx((optimum, optimum), rel=0.01)
    else:
        assert found.gap <= 1e-6
        assert found.incumbent.first.reshape(4, 4) @ [1, 2, 4, 8] / 3 == pytest.approx([8 / 3, 4, 10 / 3, 2])


@pytest.mark.parametrize("way", WAYS)
def test_under_a_chance_constraint_it_is_solved_for_the_quantile(way):
    optimum = solved(power_plants((5,), (1.0,)), "big-M").objective
    found = solved(power_plants((3, 5, 7), (0.3, 0.4, 0.3), level=0.7), way)
    assert (found.bound, found.objective) == pytest.approx((optimum, optimum), rel=2e-6)
