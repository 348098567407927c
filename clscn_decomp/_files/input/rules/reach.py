"""What a plan could use, and hence what needs a cost.

Goods are followed along the lanes from where they arise. Demand plays no part, so the answer also holds for other
scenarios, unless they state returns where the instance has none. A cost may be left out only where no plan can
incur it, or where a plan gains nothing by the activity even at no cost.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._network.problem import Kind, Processes, Supply

from .items import Items
from .routes import Routes
from .sites import Sites, may_operate


@dataclass(frozen=True, eq=False)
class Reach:
    lanes: Bools  # [lane, item, period of leaving]
    activities: dict[str, Bools]  # [site, item, period]; for produce, [facility, product, period]
    only: dict[str, Bools]  # where an activity exists at all, if that is not at every site and item of the right kind


def find_reach(
    sites: Sites,
    items: Items,
    routes: Routes,
    hours: Floats,
    may_return: Bools,
    stock: Floats,
    purchasable: Bools,
    supply: Supply | None,
    processes: Processes | None,
) -> Reach:
    """`may_return` is [market, product, period], `stock` [site, item, period], `purchasable` by component."""
    count, periods, owner = len(sites.names), stock.shape[2], sites.facility_site
    new, parts = slice(len(items.products)), slice(len(items.products), len(items.names))
    used = slice(len(items.names), None)
    plant, dc, market, collection, recycling, disposal = (
        sites.are(kind)[:, None, None]
        for kind in (Kind.PLANT, Kind.DC, Kind.MARKET, Kind.COLLECTION, Kind.RECYCLING, Kind.DISPOSAL)
    )
    running = may_operate(sites.facilities, periods)[:, None]
    operates = _any_by(owner, running, count) | market
    timely = operates[routes.origin, 0]  # [lane, period of leaving]
    for lead in np.unique(routes.lead_time).tolist():
        later = np.pad(operates[:, 0, lead:], ((0, 0), (0, min(lead, periods))))
        timely &= later[routes.destination] | (routes.lead_time != lead)[:, None]
    # A recycling site sends its scrap to disposal and the rest elsewhere, so each site has these two outlets.
    outlet = routes.origin + count * disposal[routes.destination, 0, 0]
    live = routes.carries & timely.any(axis=1)[:, None]
    ships = _any_by(outlet, live, 2 * count)[:, :, None] & _any_by(outlet, timely, 2 * count)[:, None]
    arrived, collected, stocked = np.zeros((3, count, routes.carries.shape[1], periods), dtype=bool)
    stocked[:, : len(items.names)] = stock > 0
    lanes, sent = np.zeros((len(outlet), *stock.shape[1:]), dtype=bool), np.zeros_like(ships)
    while True:
        held = np.logical_or.accumulate(arrived | stocked, axis=2) & operates
        lacking = (items.bom > 0) @ ~(held[:, parts] | np.logical_or.accumulate(purchasable & operates, axis=2))
        produce = ~np.isnan(hours)[:, :, None] & running & (~lacking & ships[:count, new])[owner]
        made = _any_by(owner, produce, count)
        goods = (held & dc) | (arrived & (collection | sites.are(Kind.PROCESSOR)[:, None, None]))
        goods[:, new] |= made
        goods[market[:, 0, 0], used] = may_return
        if supply is not None:
            goods[:, : len(items.names)] |= supply.most > 0
        if processes is not None:
            runs = (processes.most > 0) & running & ~((processes.inputs > 0) @ ~goods)[owner]
            goods |= (processes.outputs > 0).T @ _any_by(owner, runs, count)
            chained = (goods & ~arrived & sites.are(Kind.PROCESSOR)[:, None, None]).any()
            arrived |= goods & sites.are(Kind.PROCESSOR)[:, None, None]  # one process may feed the next
        offered = np.array([goods, goods])
        for side, share in enumerate((items.recyclable_fraction, 1 - items.recyclable_fraction)):
            offered[side, :, parts] |= (items.bom * share > 0).T @ (arrived[:, used] & recycling)
        offered = offered.reshape(ships.shape) & ships
        fresh: Bools = offered & ~sent
        sent = offered
        if not fresh.any() and (processes is None or not chained):
            break
        changed = np.asarray(fresh.any(axis=(1, 2)))[outlet] & (routes.lead_time < periods)
        for lead, good in product(np.unique(routes.lead_time[changed]), np.flatnonzero(fresh.any(axis=(0, 2)))):
            chosen = np.flatnonzero(changed & (routes.lead_time == lead) & routes.carries[:, good])
            moving = sent[:, good][outlet[chosen]] & timely[chosen]
            lanes[chosen, good % len(items.names)] |= moving
            ends, moving = routes.destination[chosen], moving[:, : periods - lead]
            arrived[:, good, lead:] |= _any_by(ends, moving, count)
            returning = market[routes.origin[chosen], 0, 0]
            collected[:, good, lead:] |= _any_by(ends[returning], moving[returning], count)
    needed, buyable, recovered = np.zeros((3, *stock.shape), dtype=bool)
    needed[:, parts] = np.logical_or.accumulate(((items.bom > 0).T @ made)[:, :, ::-1], axis=2)[:, :, ::-1] & operates
    buyable[:, parts], recovered[:, parts] = purchasable, sent[:count, parts] & recycling
    activities = {
        "purchase": needed & buyable,
        "produce": produce,
        "hold_component": (needed & np.logical_or.accumulate(buyable, axis=2)) | items.of_commodities(held & plant),
        "hold_product": items.of_commodities(held & dc),
        "collect": items.of_commodities(collected & collection & (ships[:count] | ships[count:])),
        "recycle": recovered,
        "dispose": items.of_commodities(arrived & disposal),
        "handle": items.of_commodities(arrived & dc),
    }
    disposable = items.of_commodities(_any_by(routes.destination, routes.carries, count))
    disposable[:, parts] = True
    return Reach(lanes, activities, {"purchase": buyable, "dispose": disposable[:, :, None]})


def _any_by(index: Ints, marked: Bools, count: int) -> Bools:
    """[count, ...]: whether any of the entries with that index is marked."""
    order, result = np.argsort(index, kind="stable"), np.zeros((count, *marked.shape[1:]), dtype=bool)
    present, first = np.unique(index[order], return_index=True)
    result[present] = np.logical_or.reduceat(marked[order], first)
    return result
