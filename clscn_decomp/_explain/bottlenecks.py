"""Limits on what any one plan can deliver, whatever the design and the policy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Bools, Floats
from .._input.findings import EXAMPLES, quoted
from .._problem import Kind
from .supply import Supply
from .wording import NOUNS, at_most, figure, lane_name, named, picked, sites_named


@dataclass(frozen=True, eq=False)
class Bottleneck:
    """In each period, the sum of size × deliveries to these markets is at most `limit`."""

    kind: str
    subject: str  # goes before "at most 5 tons" or, without a unit, says all
    unit: str | None  # None where nothing can be delivered
    remedy: str
    markets: Bools
    size: Floats  # [product]
    limit: Floats | float = 0.0  # [period]
    cumulative: bool = False  # over the periods so far: stock lets plants work ahead, but never catch up

    def load(self, demand: Floats) -> Floats:
        """[..., period], from [..., market, product, period]."""
        load = np.einsum("...mit,i->...t", demand[..., self.markets, :, :], self.size)
        return load.cumsum(axis=-1) if self.cumulative else load


def bottlenecks(supply: Supply) -> Iterator[Bottleneck]:
    for find in (_unmade, _cut_off, _lane_clashes, _plant_time, _plant_lanes, _dc_room, _market_lanes):
        yield from find(supply)


def _all_markets(supply: Supply) -> Bools:
    return np.ones(len(supply.network.markets), dtype=bool)


def _so_far(supply: Supply, rate: float, size: Floats) -> Floats:
    """[period]: the opening stock, and `rate` more in each period."""
    return rate * np.arange(1, len(supply.network.periods) + 1) + supply.stock.sum(axis=0) @ size


def _with_stock(supply: Supply, size: Floats) -> str:
    return ", with the opening stock," if supply.stock.sum(axis=0) @ size > 0 else ""


def _exists(supply: Supply) -> Bools:
    """[product]"""
    return np.asarray(supply.makes.any(axis=0) | supply.stock.any(axis=0))


def _unmade(supply: Supply) -> Iterator[Bottleneck]:
    network = supply.network
    for product in np.flatnonzero(~_exists(supply)):
        name, size = quoted(network.products[product]), np.eye(len(network.products))[product]
        if not any(facility.technology for facility in network.facilities):
            subject = f"nothing makes or supplies {name}, since there is no plant"
            remedy = "Add a plant to sites, with free transport to the DCs if only their places are to be chosen."
        elif np.isnan(network.hours[:, product]).all():
            subject, remedy = f"no technology makes {name}", "Add a row to production, for a technology of a plant."
        else:
            subject, remedy = f"every technology that makes {name} is ruled out", "Check the plants' status in sites."
        yield Bottleneck("not_made", subject, None, remedy, _all_markets(supply), size)


def _alike(missing: Bools) -> Iterator[tuple[Bools, Bools]]:
    """The markets that miss the same products, and those products."""
    for products in np.unique(missing[missing.any(axis=1)], axis=0):
        yield (missing == products).all(axis=1), products


def _goods_to(supply: Supply, markets: Bools, products: Bools) -> str:
    goods = "goods" if products.all() else named("product", picked(supply.network.products, products))
    return f"{goods} to {sites_named(supply.network, Kind.MARKET, markets)}"


def _cut_off(supply: Supply) -> Iterator[Bottleneck]:
    for markets, products in _alike(~supply.reached(supply.forward) & _exists(supply)):
        subject = f"no path of lanes, through sites that may open, brings {_goods_to(supply, markets, products)}"
        remedy = "Add the missing lanes, from a plant to a DC and on to the market, and check the sites' status."
        yield Bottleneck("no_path", subject, None, remedy, markets, products * 1.0)


def _lane_clashes(supply: Supply) -> Iterator[Bottleneck]:
    network, lanes = supply.network, supply.network.lanes
    blocked = supply.reached(supply.forward) & ~supply.reached(supply.forward & ~supply.clashing) & (supply.weight > 0)
    for markets, products in _alike(blocked):
        ends = network.markets[markets]
        on_the_way = np.r_[ends, lanes.origin[supply.forward & np.isin(lanes.destination, ends)]]
        clashes = np.flatnonzero(supply.clashing & np.isin(lanes.destination, on_the_way)).tolist()
        reasons = "; ".join(f"the lane {_clash(supply, lane)}" for lane in clashes[:EXAMPLES])
        if rest := len(clashes[EXAMPLES:]):
            reasons += f"; and likewise on {rest:,} more {'lane' if rest == 1 else 'lanes'}"
        subject = f"load limits block every path that brings {_goods_to(supply, markets, products)}: {reasons}"
        remedy = "Change min_load or max_load in lanes or modes, or add a mode for small loads."
        yield Bottleneck("lane_clash", subject, None, remedy, markets, products * 1.0)


def _clash(supply: Supply, lane: int) -> str:
    network, lanes = supply.network, supply.network.lanes
    if lanes.max_load[lane] == 0:
        return f"{lane_name(network, lane)} has a max_load of 0"
    end = min(lanes.origin[lane], lanes.destination[lane], key=lambda site: supply.tons[site])
    verb = "make" if network.sites[end].kind is Kind.PLANT else "hold"
    return (
        f"{lane_name(network, lane)} has a min_load of {figure(lanes.min_load[lane])} tons but "
        f"{quoted(network.sites[end].name)} can {verb} at most {at_most(supply.tons[end])}"
    )


def _closed_sets(options: Bools) -> Iterator[tuple[Bools, Bools]]:
    """From [user, provider]: some sets of providers, each with the users that have no other."""
    served = options.any(axis=1)
    if served.any():
        for providers in np.unique(np.r_[options[served], options.any(axis=0, keepdims=True)], axis=0):
            yield served & ~(options & ~providers).any(axis=1), providers


def _pooled(supply: Supply, kind: Kind, each: Floats) -> Iterator[tuple[str, str, float]]:
    """The cause's kind, the sites and their total of `each`, [site]: all together, then as many as may be open."""
    own = each[supply.network.sites_of(kind)]
    sites = sites_named(supply.network, kind, own > 0) if own.any() else f"the {NOUNS[kind]}s"
    yield f"{kind}_capacity", sites, float(own.sum())
    if (most := supply.most_open(kind)) < np.count_nonzero(own):
        yield "site_counts", f"{sites}, of which site_counts lets {most:g} open,", np.sort(own)[::-1][: int(most)].sum()


def _remedy(kind: str, remedy: str) -> str:
    return "Raise most in site_counts, or add capacity." if kind == "site_counts" else remedy


def _plant_time(supply: Supply) -> Iterator[Bottleneck]:
    network, remedy = supply.network, "Raise a plant's capacity, or add a plant."
    for product in np.flatnonzero(_exists(supply)):
        size = np.eye(len(network.products))[product]
        for kind, plants, rate in _pooled(supply, Kind.PLANT, supply.by_site(supply.output[:, product])):
            subject, unit = f"{plants}{_with_stock(supply, size)} can supply", f"units of {network.products[product]!r}"
            limit = _so_far(supply, rate, size)
            yield Bottleneck(kind, subject, unit, _remedy(kind, remedy), _all_markets(supply), size, limit, True)
    # Products that share plants are measured in the hours of the fastest technology; a slower one gets less done.
    hours = np.where(supply.makes, network.hours, np.inf)
    for products, _ in _closed_sets(supply.makes.T):
        size = np.where(products, hours.min(axis=0), 0)
        if np.count_nonzero(size) < 2:
            continue
        pace = (size[size > 0] / hours[:, size > 0]).max(axis=1)
        work = supply.by_site(np.where(pace > 0, supply.rated, 0) * pace)
        unit = f"hours for {named('product', picked(network.products, size > 0))}"
        if (np.isfinite(hours) & (hours > size))[:, size > 0].any():
            unit += " (at the pace of the fastest technology)"
        for kind, plants, rate in _pooled(supply, Kind.PLANT, work):
            subject, limit = f"{plants}{_with_stock(supply, size)} can give", _so_far(supply, rate, size)
            yield Bottleneck(kind, subject, unit, _remedy(kind, remedy), _all_markets(supply), size, limit, True)


def _plant_lanes(supply: Supply) -> Iterator[Bottleneck]:
    rate = supply.max_load[supply.are(Kind.PLANT)[supply.network.lanes.origin]].sum()
    if rate > 0:
        subject = f"the lanes out of the plants{_with_stock(supply, supply.weight)} can bring"
        remedy, limit = "Raise max_load on those lanes, or add lanes.", _so_far(supply, rate, supply.weight)
        yield Bottleneck("max_load", subject, "tons", remedy, _all_markets(supply), supply.weight, limit, True)


def _dc_room(supply: Supply) -> Iterator[Bottleneck]:
    """All that a DC ships in a period has been counted against its capacity in that period."""
    network, unit = supply.network, "in volume"
    sources = supply.links(supply.forward).T[network.markets]
    sources[(sources & supply.are(Kind.PLANT)).any(axis=1)] = False  # a direct lane goes round the DCs
    for markets, dcs in _closed_sets(sources):
        served = (
            "the markets" if markets.all() else f"{sites_named(network, Kind.MARKET, markets)}, with no other source,"
        )
        for kind, sites, limit in _pooled(supply, Kind.DC, np.where(dcs, supply.capacity, 0)):
            remedy = _remedy(kind, "Raise a DC's capacity, or add a DC or lanes from another.")
            yield Bottleneck(kind, f"{sites} can send {served}", unit, remedy, markets, supply.volume, limit)
    for index, market in enumerate(network.markets):
        if network.sites[market].single_source and sources[index].sum() > 1:
            subject = f"the market {quoted(network.sites[market].name)} takes a single source, and one DC can send it"
            remedy, alone = "Clear its single_source, or raise a DC's capacity.", network.markets == market
            largest = supply.capacity[sources[index]].max()
            yield Bottleneck("single_source", subject, unit, remedy, alone, supply.volume, largest)


def _market_lanes(supply: Supply) -> Iterator[Bottleneck]:
    network = supply.network
    limits = np.bincount(network.lanes.destination, supply.max_load, len(network.sites))
    for market in network.markets[limits[network.markets] > 0]:
        subject = f"the lanes into the market {quoted(network.sites[market].name)} can carry"
        remedy = "Raise max_load on those lanes, or add lanes."
        yield Bottleneck("max_load", subject, "tons", remedy, network.markets == market, supply.weight, limits[market])
