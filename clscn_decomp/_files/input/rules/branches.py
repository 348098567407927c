"""The branches table: what the planner learns about each scenario, and when."""

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._files.input.names import Names
from clscn_decomp._files.input.table import Table
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Problem

from .periods import find_investment_periods


def read_branches(
    table: Table, scenarios: Names, periods: Names, invest: Bools, known: Branches | None = None
) -> Branches | None:
    """None if the table has no rows. A label that the `known` branches have is spelt as it is there."""
    spellings = [label for path in (known.labels if known else ()) for label in path if label]
    names = Names([*spellings, *table.labels("branch").distinct()], "branch", "branches")
    scenario, period = scenarios.find(table, "scenario"), find_investment_periods(table, "period", periods, invest)
    branch = names.find(table, "branch")
    names.warn_of_twins(table, branch)
    slashed = np.isin(branch, [at for at, name in enumerate(names.labels) if "/" in name])
    table.reject(slashed, "branch", "{branch} holds a /, which joins the labels of a path.", "Use another sign.")
    remedy = "Name a later investment period, or make each branch a case of its own."
    table.fault(period == 0, "period", "Nothing has been learnt yet at the start of the first period.", remedy)
    rows = np.flatnonzero(table.reject_repeats([scenario, period], "scenario and period"))
    if not len(rows) or not table.sound:
        return None
    named, entry = np.unique(period[rows], return_inverse=True)
    labels = np.full((len(scenarios), len(named)), "", dtype=object)
    labels[scenario[rows], entry] = np.array([*names.labels, "", ""], dtype=object)[branch[rows]]
    return Branches.from_labels(named.tolist(), labels.tolist(), len(periods))


def warn_of_foresight(table: Table, problem: Problem) -> None:
    """Point out a branch that parts scenarios between which nothing has differed so far."""
    if not (branches := problem.branches):
        return
    for depth, period in enumerate(branches.periods.tolist()):
        first_with: dict[tuple[tuple[str, ...], bytes], int] = {}
        paths = [branches.labels[path] for path in branches.of_scenario]
        for scenario, path in enumerate(paths):
            other = first_with.setdefault((path[:depth], _seen_before(problem, scenario, period)), scenario)
            if paths[other][depth] != path[depth]:
                one, two = (quoted(problem.scenarios[at]) for at in (other, scenario))
                when = quoted(problem.network.periods[period])
                text = f"The scenarios {one} and {two} part in period {when}, but their data are the same until then."
                remedy = "The planner would need some other signal, such as a law. Without one, give them one label."
                table.note(text, remedy, "branch")
                break


def _seen_before(problem: Problem, scenario: int, period: int) -> bytes:
    """All of a scenario's data in the periods before this one."""
    by_period = problem.demand, problem.returned, problem.disruptions.available if problem.disruptions else None
    seen = [values[scenario, ..., :period] for values in by_period if values is not None]
    if factors := problem.cost_factors:
        seen.append(factors.factor[scenario, factors.period < period])  # a factor for all periods has the period -1
    return b"".join(values.tobytes() for values in seen)
