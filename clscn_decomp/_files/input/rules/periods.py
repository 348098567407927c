"""The periods, when the design may change, and what the planner has learnt by then."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.chronology import UnorderedError, distinct_dates, in_order, same_date
from clscn_decomp._files.input.findings import quoted, some_names
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import ANSWERS
from clscn_decomp._files.input.table import Table
from clscn_decomp._network.branches import Branches
from clscn_decomp._network.problem import Problem

DEFAULT_PERIOD = "1"


def period_names(labels: Sequence[str], complete: bool = True) -> Names:
    """Periods that can also be found under another spelling of their date."""
    names = Names(labels, "period", "periods", complete)
    names.synonym = partial(same_date, labels=names.labels)
    return names


def read_period_columns(table: Table, periods: Names) -> tuple[Bools, Floats, Floats | None]:
    """[period] each: whether it is an investment period, its budget, and its length if any row gives one."""
    period = periods.find(table, "period")
    invest, budget, length = np.arange(len(periods)) == 0, np.full(len(periods), np.inf), np.ones(len(periods))
    rows = period >= 0
    invest[period[rows & (choices(table, "invest", ANSWERS) == ANSWERS.index("yes"))]] = True
    budget[period[rows]], length[period[rows]] = table.numbers("budget")[rows], table.numbers("length")[rows]
    idle = is_no_investment_period(invest, period) & (table.given("budget") > 0)
    table.warn(idle, "budget", "Nothing can be built in this period.", "Set invest to yes, or leave the cell empty.")
    table.fault(table.given("length") == 0, "length", "A period has no length.", "Give one above 0, or delete the row.")
    return invest, budget, None if np.isnan(table.given("length")).all() else length


def is_no_investment_period(invest: Bools, period: Ints) -> Bools:
    """False where the period is blank or at fault."""
    return np.isin(period, np.flatnonzero(~invest))


def find_investment_periods(table: Table, column: str, periods: Names, invest: Bools) -> Ints:
    """[row]: the period, BLANK or INVALID. One in which the design cannot change is reported."""
    period = periods.find(table, column)
    wrong = is_no_investment_period(invest, period) & table.findings.sound("periods")
    remedy = "Set invest to yes for it in periods, or name a period that has that."
    table.reject(wrong, column, f"{{{column}}} is not an investment period.", remedy)
    return period


def read_periods(table: Table, demand: Table) -> Names:
    if not table.absent:
        listed = Names.declared(table, "period")
        names = period_names(distinct_dates(listed.labels), listed.complete)
        table.reject_repeats([names.find(table, "period")], "period", "Keep one row for each date, in one spelling.")
        return names
    named = Names.declared(demand, "period")
    labels = distinct_dates(named.labels or [DEFAULT_PERIOD])
    try:
        labels = in_order(labels)
    except UnorderedError as error:
        remedy = "Add a table named periods, with a column period that lists them earliest first."
        demand.fault_in_all(f"The periods {some_names(labels)} {error}.", remedy, "period")
    return period_names(labels, named.complete)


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
