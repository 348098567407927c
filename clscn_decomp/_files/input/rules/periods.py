"""The periods, in order, and when the design may change."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.chronology import UnorderedError, distinct_dates, in_order, same_date
from clscn_decomp._files.input.findings import some_names
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import ANSWERS
from clscn_decomp._files.input.table import Table

DEFAULT_PERIOD = "1"


def period_names(labels: Sequence[str], complete: bool = True) -> Names:
    """Periods that can also be found under another spelling of their date."""
    names = Names(labels, "period", "periods", complete)
    names.synonym = partial(same_date, labels=names.labels)
    return names


def read_period_columns(table: Table, periods: Names) -> tuple[Bools, Floats, Ints, Floats | None]:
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
