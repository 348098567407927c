"""The periods, in order, and when the design may change."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault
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


def read_investment(table: Table, periods: Names) -> tuple[Bools, Floats]:
    """[period] each: whether it is an investment period, and its budget."""
    period = periods.find(table, "period")
    invest, budget = np.arange(len(periods)) == 0, np.full(len(periods), np.inf)
    invest[period[(period >= 0) & (choices(table, "invest", ANSWERS) == ANSWERS.index("yes"))]] = True
    budget[period[period >= 0]] = table.numbers("budget")[period >= 0]
    idle = ~np.append(invest, [True, True])[period] & (table.given("budget") > 0)
    table.warn(idle, "budget", "Nothing can be built in this period.", "Set invest to yes, or leave the cell empty.")
    return invest, budget


def read_lengths(table: Table, periods: Names) -> Floats | None:
    """[period]; None if no row gives a length."""
    if np.isnan(table.given("length")).all():
        return None
    table.fault(table.given("length") == 0, "length", "A period has no length.", "Give one above 0, or delete the row.")
    period, lengths = (
        np.array([periods.position(table.labels("period")[row]) for row in range(len(table))]),
        np.ones(len(periods)),
    )
    lengths[period[period >= 0]] = table.numbers("length")[period >= 0]
    return lengths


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
        problem = f"The periods {some_names(labels)} {error}."
        remedy = "Add a table named periods, with a column period that lists them earliest first."
        table.findings.faults.append(Fault(problem, remedy, "demand", column="period"))
    return period_names(labels, named.complete)
