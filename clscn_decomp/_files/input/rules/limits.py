"""The user's limits: on which sites operate together, and on what travels along chosen lanes."""

from typing import Any

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.names import Names, choices
from clscn_decomp._files.input.schema import ANSWERS, BASES, KINDS
from clscn_decomp._files.input.table import BLANK, Table
from clscn_decomp._network.problem import FlowRule, Kind, SiteCount, SiteRule

from .items import Items
from .processes import reject_used_components
from .routes import NO_DISTANCE, Routes
from .sites import Places, Sites

_INFLOW, _DEMAND, _RETURNS = range(len(BASES))
_NO, _YES = range(len(ANSWERS))


def _check_order(table: Table, least: Floats, most: Floats) -> None:
    remedy = "Lower the one or raise the other."
    table.fault(least > most, "least", lambda row: f"least {least[row]:g} is above most {most[row]:g}.", remedy)


def read_site_counts(table: Table, sites: Sites) -> tuple[SiteCount, ...]:
    kind = choices(table, "kind", KINDS)
    least, most = (table.whole_numbers(column, "Give a number of sites.") for column in ("least", "most"))
    usable = table.reject_repeats([kind], "kind", "Keep one row, with both least and most.")
    _check_order(table, least, most)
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
    _check_order(table, np.where(first, least, np.nan), most)
    least, most = np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
    return tuple(
        SiteRule(
            *(names.labels[rule[row]], coefficients[rule[row]], float(least[row]), float(most[row])),
            period=None if np.isnan(when[row]) else int(when[row]),
        )
        for row in np.flatnonzero(first)
    )


def read_flow_rules(
    table: Table, sites: Sites, places: Places, items: Items, periods: Names, routes: Routes
) -> tuple[FlowRule, ...]:
    if not len(table):
        return ()
    origin, destination = places.find(table, "origin"), places.find(table, "destination")
    mode, item = routes.modes.find(table, "mode"), items.names.find(table, "item")
    used, base, period = choices(table, "used", ANSWERS), choices(table, "of", BASES), periods.find(table, "period")
    _check_flow_limits(table, base)
    _check_bases(table, items, base, destination, item, used)
    least, most = np.nan_to_num(table.given("least"), nan=-np.inf), table.numbers("most")
    within, fee, every = table.numbers("within"), table.given("fee"), np.arange(len(periods))
    commodity = np.arange(routes.carries.shape[1])
    is_used, item_of = commodity >= len(items.names), commodity % max(len(items.names), 1)
    rules, unmeasured = {}, {}
    known = np.minimum.reduce([origin, destination, mode, item, used, base, period]) >= BLANK
    for row in np.flatnonzero(known).tolist():
        start, end = places.mask(origin[row]), places.mask(destination[row])
        goods = ((item[row] == BLANK) | (item_of == item[row])) & ((used[row] == BLANK) | (is_used == used[row]))
        counted = np.zeros_like(start)
        if base[row] == _INFLOW:
            counted, start = end, start & ~end
        elif base[row] == _DEMAND:
            counted = end = end & places.market
            goods &= commodity < len(items.products)
        elif base[row] == _RETURNS:
            counted = start = start & places.market
            goods &= is_used
        matches = start[routes.origin] & end[routes.destination] & ((mode[row] == BLANK) | (routes.mode == mode[row]))
        lanes = np.flatnonzero(matches)
        lanes = lanes[(routes.carries[lanes] & goods).any(axis=1)]
        if np.isfinite(within[row]) and len(unknown := lanes[np.isnan(routes.distance[lanes])]):
            unmeasured[row] = f"There is no distance from {routes.describe(unknown[0], sites)} to compare."
        lanes = lanes[~(routes.distance[lanes] > within[row])]
        lead = routes.lead_time[lanes].min() if len(lanes) else 0
        timely = every >= lead if base[row] in (_INFLOW, _DEMAND) else every + lead < len(periods)
        of: Any = (*BASES, None)[base[row]]
        rules[row] = FlowRule(
            *(table.labels("rule")[row] or "", int(table.rows[row]), of, lanes, goods, counted),
            periods=every[timely if period[row] == BLANK else every == period[row]],
            least=float(least[row]),
            most=float(most[row]),
            fee=float(fee[row]),
        )
    if table.findings.sound("sites", "lanes"):
        table.fault(unmeasured, "within", unmeasured.__getitem__, NO_DISTANCE)
    if not table.findings.faults:
        rows = [row for row, rule in rules.items() if not len(rule.lanes)]
        table.warn(rows, "rule", "No lane matches this rule, so its flow is 0.", "Check its places, mode and item.")
        _warn_of_cycles(table, rules, sites, routes)
    return tuple(rules.values())


def _check_flow_limits(table: Table, base: Ints) -> None:
    least, most = table.given("least"), table.given("most")
    unlimited = np.isnan(least) & np.isnan(most) & table.sound
    table.fault(unlimited, "least", "The rule has no limit.", "Give least or most.")
    _check_order(table, least, most)
    problem = "A rule on a share of demand has only a lower limit."
    table.fault((base == _DEMAND) & np.isfinite(most), "most", problem, "Leave the cell empty, or use of = inflow.")
    for column, share in (("least", least), ("most", most)):
        above = (base >= 0) & (share > 1) & np.isfinite(share)
        table.warn(above, column, "With `of` this is a share, and it is above 1.", "Write a share as 0.25 or 25%.")


def _check_bases(table: Table, items: Items, base: Ints, destination: Ints, item: Ints, used: Ints) -> None:
    problem, remedy = "An inflow rule needs a destination.", "Name the place whose inflow this is a share of."
    table.fault((base == _INFLOW) & (destination == BLANK), "destination", problem, remedy)
    reject_used_components(table, items, item, used == _YES)
    problem = "{item} is a component, so it has no returns and no demand."
    table.reject((base >= _DEMAND) & (item >= len(items.products)), "item", problem, "Name a product, or change `of`.")
    contrary = ((base == _DEMAND) & (used == _YES)) | ((base == _RETURNS) & (used == _NO))
    table.fault(contrary, "used", "Demand is for new products, and returns are used ones.", "Leave the cell empty.")


def _warn_of_cycles(table: Table, rules: dict[int, FlowRule], sites: Sites, routes: Routes) -> None:
    """Goods count each time round: toward a lower limit, or toward the inflow that an upper one is a share of."""
    circling, problems = _on_cycles(routes), {}
    for row, rule in rules.items() if circling.any() else ():
        counts = np.isin(np.arange(len(circling)), rule.lanes)
        helps = counts & (rule.least > 0)
        if rule.of == "inflow" and rule.most < 1:
            helps |= ~counts & rule.sites[routes.destination] & ~rule.sites[routes.origin]
        if (helps := helps & circling[:, rule.commodities].any(axis=1)).any():
            lane = routes.describe(int(helps.argmax()), sites)
            problems[row] = f"This rule could be met by sending goods round a cycle, from {lane} and back."
    remedy = "Narrow its origin or destination, or take a lane out of the cycle."
    table.warn(problems, "rule", problems.__getitem__, remedy)


def _on_cycles(routes: Routes) -> Bools:
    """[lane, commodity]: it can come back to the lane's origin unchanged."""
    passes = routes.traffic.sends & routes.traffic.receives
    circling = routes.carries & passes[routes.origin] & passes[routes.destination]
    for commodity in np.flatnonzero(circling.any(axis=0)):
        from scipy.sparse import coo_array, csgraph

        lanes = np.flatnonzero(circling[:, commodity])
        start, end = routes.origin[lanes], routes.destination[lanes]
        graph = coo_array((np.ones(len(lanes)), (start.astype(np.int32), end.astype(np.int32))), (len(passes),) * 2)
        part = csgraph.connected_components(graph, connection="strong")[1]
        circling[lanes, commodity] = part[start] == part[end]
    return np.asarray(circling)
