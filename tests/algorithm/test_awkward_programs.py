"""Programs whose numbers meet the LP solver's tolerances, and programs that the engine must refuse."""

from dataclasses import replace

import highspy
import numpy as np
import pytest
from scipy import sparse

import clscn_decomp as clscn
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import Recourse, Rows, Scenarios, StochasticProgram, Structure
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.solver import Program
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

pytestmark = pytest.mark.usefixtures("without_the_mip")


def supply(costs, rule, most, capacities, unit_costs, demands):
    """The sites keep rule · y ≤ most. Demand is met from their capacity, or bought at the second unit cost."""
    count = len(costs)
    row = sparse.csr_array([rule], dtype=float), np.array([-np.inf]), np.array([float(most)])
    first = Program(np.array(costs, float), np.zeros(count), np.ones(count), *row)
    parts = [[1, 0], [1, 1]], np.zeros((2, 0)), [-np.array(capacities), np.zeros(count)], [[0], [-1]]
    rows = Rows(*(sparse.csr_array(np.array(part, float)) for part in parts), np.array([-np.inf, 0]), np.zeros(2))
    recourse = Recourse.plain(np.array(unit_costs, float), np.full(2, 2.0 * max(demands)), rows)
    scenarios = Scenarios(np.full(2, 0.5), np.array(demands, float)[:, None], {}, np.zeros(2, dtype=int))
    return StochasticProgram(Structure.plain(first, recourse), scenarios)


def solved(program):
    monitor = Monitor(Options(gap=1e-6, time_limit=60))
    solve_program(program, Pool(), monitor)
    return monitor


@pytest.mark.parametrize(
    ("program", "optimum"),
    [
        pytest.param(supply([10, 100], [1, -1e6], 0, [10, 0], [1, 50], [5, 7]), 116, id="a large M in a row"),
        pytest.param(supply([10, 10], [2e6, 2e6], 4e6 - 1, [4, 4], [1, 50], [9, 10]), 289, id="a budget missed by 1"),
        pytest.param(supply([1, 1, 1e7], [0, 0, 0], 0, [0, 0, 6e6], [-1, 0], [5e6, 6e6]), 0, id="costs that cancel"),
    ],
)
def test_the_optimum_keeps_every_row_exactly(program, optimum):
    monitor = solved(program)
    assert (monitor.conclude()[0], monitor.objective) == ("optimal", pytest.approx(optimum, abs=1e-5))
    assert program.first.allows(monitor.incumbent.first)


def test_a_first_stage_that_is_not_binary_is_refused():
    program = supply([10, 100], [0, 0], 0, [10, 0], [1, 50], [5, 7])
    first = replace(program.structure.first.program, upper=np.array([1, 3.0]))
    with pytest.raises(clscn.InstanceError, match="number 2 is not binary"):
        solved(replace(program, structure=Structure.plain(first, program.structure.recourse)))


def test_the_caller_can_still_run_highs_with_other_threads():
    for threads in (2, 3):
        assert solved(supply([10, 100], [0, 0], 0, [10, 0], [1, 50], [5, 7])).objective == pytest.approx(16)
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        highs.addVariable(obj=1)
        assert highs.run() == highspy.HighsStatus.kOk
