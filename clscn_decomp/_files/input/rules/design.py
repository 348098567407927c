"""Limits on which sites operate together."""

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import KINDS
from clscn_decomp._files.input.table import BLANK, Table
from clscn_decomp._network.problem import Kind, SiteCount, SiteRule

from .sites import Places, Sites


def check_limits(table: Table, least: Floats, most: Floats) -> None:
    remedy = "Lower the one or raise the other."
    table.fault(least > most, "least", lambda row: f"least {least[row]:g} is above most {most[row]:g}.", remedy)


def read_site_counts(table: Table, sites: Sites) -> tuple[SiteCount, ...]:
    kind = choices(table, "kind", KINDS)
    least, most = (table.whole_numbers(column, "Give a number of sites.") for column in ("least", "most"))
    usable = table.reject_repeats([kind], "kind", "Keep one row, with both least and most.")
    check_limits(table, least, most)
    if table.findings.sound("sites"):
        available = np.unique([one.site for one in sites.facilities if one.status != "closed"]).astype(int)
        present, may_open = ((among[:, None] == kind).sum(axis=0) for among in (sites.kind, sites.kind[available]))
        wanting = usable & (least > may_open)
        remedy = "Lower it, or add candidates to sites."
        table.fault(wanting & (present == 0), "least", lambda row: f"There is no {KINDS[kind[row]]} site.", remedy)

        def too_few(row: int) -> str:
            return f"Only {may_open[row]} of the {KINDS[kind[row]]} sites can open, so no design has {least[row]:g}."

        table.warn(wanting & (present > 0), "least", too_few, remedy)
    rows = np.flatnonzero(usable & ((least > 0) | np.isfinite(most)))
    return tuple(SiteCount(Kind(KINDS[kind[row]]), float(least[row]), float(most[row])) for row in rows)


def read_site_rules(table: Table, sites: Sites, places: Places, periods: Names) -> tuple[SiteRule, ...]:
    names = Names.declared(table, "rule")
    rule, place = names.find(table, "rule"), places.find(table, "site")
    names.warn_of_twins(table, rule)
    technology, period = sites.technologies.find(table, "technology"), periods.find(table, "period")
    when = table.one_value_each("rule", rule, "period", np.where(period < 0, np.nan, period))
    least, most = (table.one_value_each("rule", rule, column, table.given(column)) for column in ("least", "most"))
    coefficients, idle = np.zeros((len(names), len(sites.facilities))), np.zeros(len(table), dtype=bool)
    for row, coefficient in enumerate(table.numbers("coefficient")):
        if min(rule[row], place[row], technology[row]) >= BLANK:
            matches = places.mask(place[row])[sites.facility_site]
            matches &= (technology[row] == BLANK) | (sites.facility_technology == technology[row])
            coefficients[rule[row]] += coefficient * matches
            idle[row] = not matches.any()
    problem = "No row of sites matches this one, markets aside, so it adds nothing to its rule."
    table.warn(idle, "site", problem, "Correct the site or the technology, or delete the row.")
    first = np.isin(np.arange(len(table)), np.unique(rule, return_index=True)[1]) & (rule >= 0)
    unlimited = first & np.isnan(least) & np.isnan(most) & table.sound
    table.reject(unlimited, "least", "The rule {rule} has no limit.", "Give least or most in one of its rows.")
    check_limits(table, np.where(first, least, np.nan), most)
    least, most = np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
    return tuple(
        SiteRule(
            *(names.labels[rule[row]], coefficients[rule[row]], float(least[row]), float(most[row])),
            period=None if np.isnan(when[row]) else int(when[row]),
        )
        for row in np.flatnonzero(first)
    )
