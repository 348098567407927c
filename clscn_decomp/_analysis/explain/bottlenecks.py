"""Limits on what any one plan can deliver, whatever the network, the design and the policy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._files.input.findings import EXAMPLES, quoted, some
from clscn_decomp._network.problem import Kind

from .capability import Capability
from .wording import NOUNS, at_most, figure, lane_name, named, sites_named


@dataclass(frozen=True, eq=False)
class Bottleneck:
    """In each period, the sum of size × deliveries to these markets is at most `limit`."""

    kind: str
    subject: str  # goes before "at most 5 tons" or, without a unit, says all
    unit: str | None  # None where nothing can be delivered
    remedy: str
    size: Floats  # [product]
    limit: Floats | float = 0.0  # [period]
    markets: Bools | None = None  # None for all markets. The sum then has the earlier periods too

    def load(self, demand: Floats) -> Floats:
        """[..., period], from [..., market, product, period]."""
        if self.markets is None:
            return np.asarray(np.einsum("...mit,i->...t", demand, self.size).cumsum(axis=-1))
        return np.asarray(np.einsum("...mit,i->...t", demand[..., self.markets, :, :], self.size))


def bottlenecks(can: Capability) -> list[Bottleneck]:
    return [one for find in (_unmade, _out_of_reach, _plant_time, _dc_room, _lane_loads) for one in find(can)]


def _unmade(can: Capability) -> Iterator[Bottleneck]:
    network = can.network
    for product in np.flatnonzero(~can.exists):
        name, size = quoted(network.products[product]), np.eye(len(network.products))[product]
        if Kind.PLANT not in can.kinds:
            subject = f"nothing makes or supplies {name}, since there is no plant"
            remedy = "Add a plant to sites, or a supplier with a row in supply and lanes, and check the sites' status."
        elif np.isnan(network.hours[:, product]).all():
            subject, remedy = f"no technology makes {name}", "Add a row to production, for a technology of a plant."
        else:
            subject, remedy = f"every technology that makes {name} is ruled out", "Check the plants' status in sites."
        yield Bottleneck("not_made", subject, None, remedy, size)


# Why goods cannot arrive, each with its wording and its remedy. Each kind heeds one more limit than the one before.
_DELAYS = {
    "no_path": (
        "no path of lanes, through sites that may open, brings",
        "Add the missing lanes on the way to the market, and check the sites' status.",
    ),
    "lane_clash": (
        "load limits block every path that brings",
        "Change min_load or max_load in lanes or modes, or add a mode for small loads.",
    ),
    "lead_time": ("no path brings", "Add opening_stock for the goods that are already on their way, or a faster lane."),
    "earliest": ("no path brings", "Move an earliest forward in sites, or add a site that can operate sooner."),
}


def _out_of_reach(can: Capability) -> Iterator[Bottleneck]:
    network, periods = can.network, can.network.periods
    before = np.where(can.exists, 0, len(periods))
    for heeded, (kind, (subject, remedy)) in enumerate(_DELAYS.items()):
        first = (
            can.first_arrival(loads=heeded > 0, lead_times=heeded > 1, earliest=heeded > 2)
            .clip(max=len(periods))
            .astype(int)
        )
        for period in np.unique(first[first > before]):
            late = (first == period) & (first > before)
            for products in np.unique(late[late.any(axis=1)], axis=0):
                markets = (late == products).all(axis=1)
                goods = "goods" if products.all() else named("product", network.products, products)
                when = f" before period {quoted(periods[period])}" if period < len(periods) else ""
                text = f"{subject} {goods} to {sites_named(network, Kind.MARKET, markets)}{when}"
                text += f": {_on_the_way(can, markets, kind)}" if heeded else ""
                most = np.where(np.arange(len(periods)) < period, 0, np.inf)
                yield Bottleneck(kind, text, None, remedy, products * 1.0, most, markets)
        before = first


def _on_the_way(can: Capability, markets: Bools, kind: str) -> str:
    """The limits of this kind on the paths to the markets."""
    network, lanes = can.network, can.network.lanes
    upstream, senders = np.isin(np.arange(len(can.kinds)), network.markets[markets]), can.senders(can.forward)
    while (further := upstream @ senders & ~upstream).any():
        upstream |= further
    feeds = can.forward & upstream[lanes.destination]
    if kind == "lead_time":
        slow = np.flatnonzero(feeds & (lanes.delay > 0)).tolist()
        return "the lead_time is " + some((f"{lanes.delay[at]} {lane_name(network, at)}" for at in slow), len(slow))
    if kind == "earliest":
        first = can.least_by_site(can.earliest)
        late = np.flatnonzero(upstream & (first > 0) & np.isfinite(first))
        starts = (f"{quoted(network.periods[int(first[at])])} at {quoted(network.sites[at].name)}" for at in late)
        return f"the earliest period is {some(starts, len(late))}"
    reasons, clashes = [], np.flatnonzero(can.clashing & feeds).tolist()
    for lane in clashes[:EXAMPLES]:
        end = min(lanes.origin[lane], lanes.destination[lane], key=lambda site: can.tons[site])
        reason = "a max_load of 0"
        if lanes.max_load[lane] > 0:
            most = f"{'make' if can.kinds[end] == Kind.PLANT else 'hold'} at most {at_most(can.tons[end])}"
            name = quoted(network.sites[end].name)
            reason = f"a min_load of {figure(lanes.min_load[lane])} tons but {name} can {most}"
        reasons.append(f"the lane {lane_name(network, lane)} has {reason}")
    rest = len(clashes[EXAMPLES:])
    return "; ".join(reasons + [f"and likewise on {rest:,} more lane{'s' * (rest > 1)}"] * (rest > 0))


def _closed_sets(options: Bools) -> Iterator[tuple[Bools, Bools]]:
    """`options` is [user, provider]. Yields pairs: the users that depend on a set of providers alone, and that set."""
    if (served := options.any(axis=1)).any():
        for providers in np.unique(np.r_[options[served], options.any(axis=0, keepdims=True)], axis=0):
            yield served & ~(options & ~providers).any(axis=1), providers


def _pooled(can: Capability, kind: Kind, each: Floats) -> Iterator[tuple[str, str, str, float]]:
    """Sum a capacity, `each` [site], over the sites of a kind, and then over as many as site_counts lets open.

    Each total comes after the kind of its cause, the words for its sites and its remedy.
    """
    sizes, noun = each[can.kinds == kind], NOUNS[kind]
    sites = sites_named(can.network, kind, sizes > 0) if sizes.any() else f"the {noun}s"
    remedy = f"Raise a {noun}'s capacity, or add a {noun}{' or lanes from another' * (kind is Kind.DC)}."
    yield f"{kind}_capacity", sites, remedy, float(sizes.sum())
    most = min((count.most for count in can.network.site_counts if count.kind is kind), default=np.inf)
    if most < np.count_nonzero(sizes):
        sites, remedy = f"{sites}, of which site_counts lets {most:g} open,", "Raise that most, or add capacity."
        yield "site_counts", sites, remedy, np.sort(sizes)[::-1][: int(most)].sum()


def _with_stock(can: Capability, rate: Floats | float, size: Floats) -> tuple[str, Floats]:
    """Words for the opening stock, if any, and [period]: that stock so far, with `rate` more in each period."""
    stock = size @ can.stock.sum(axis=0)
    return ", with the opening stock," * bool(stock.any()), (stock + rate).cumsum()


def _plant_time(can: Capability) -> Iterator[Bottleneck]:
    """Only for the products that no supplier or processor sends."""
    network, names = can.network, can.network.products
    measures = [
        (np.eye(len(names))[product], can.output[:, product], "supply", f"units of {quoted(names[product])}")
        for product in np.flatnonzero(can.exists & can.plants_only)
    ]
    # Products that share plants are measured in the hours of the fastest technology; a slower one gets less done.
    hours = np.where(can.makes, network.hours, np.inf)
    for products, _ in _closed_sets((can.makes & can.plants_only).T):
        if np.count_nonzero(size := np.where(products, hours.min(axis=0), 0)) > 1:
            pace = (size[size > 0] / hours[:, size > 0]).max(axis=1)
            unit = f"hours for {named('product', names, size > 0)}"
            if (np.isfinite(hours) & (hours > size))[:, size > 0].any():
                unit += " (at the pace of the fastest technology)"
            measures.append((size, can.by_site(np.where(pace > 0, can.rated, 0) * pace), "give", unit))
    for size, each, verb, unit in measures:
        for kind, plants, remedy, rate in _pooled(can, Kind.PLANT, each):
            stock, limit = _with_stock(can, rate * can.length_share, size)
            yield Bottleneck(kind, f"{plants}{stock} can {verb}", unit, remedy, size, limit)


def _dc_room(can: Capability) -> Iterator[Bottleneck]:
    """All that a DC ships in a period counts against its capacity in that period.

    Only for markets that DCs alone supply, with no lead time: otherwise shipments of two periods can arrive together.
    """
    network, lanes, unit = can.network, can.network.lanes, "in volume"
    others = can.senders(can.forward & ((can.kinds[lanes.origin] != Kind.DC) | (lanes.delay > 0)))
    sources = (can.senders(can.forward) & ~others.any(axis=1, keepdims=True))[network.markets]
    for markets, dcs in _closed_sets(sources):
        to = "the markets" if markets.all() else f"{sites_named(network, Kind.MARKET, markets)}, with no other source,"
        for kind, sites, remedy, limit in _pooled(can, Kind.DC, np.where(dcs, can.capacity, 0)):
            yield Bottleneck(
                kind, f"{sites} can send {to}", unit, remedy, can.volume, limit * can.length_share, markets
            )
    for market, dcs in zip(network.markets, sources, strict=True):
        if network.sites[market].single_source and dcs.sum() > 1:
            subject = f"the market {quoted(network.sites[market].name)} takes a single source, and one DC can send it"
            remedy, alone = "Clear its single_source, or raise a DC's capacity.", network.markets == market
            largest = can.capacity[dcs].max() * can.length_share
            yield Bottleneck("single_source", subject, unit, remedy, can.volume, largest, alone)


def _lane_loads(can: Capability) -> Iterator[Bottleneck]:
    network, lanes, remedy = can.network, can.network.lanes, "Raise max_load on those lanes, or add lanes."
    if rate := can.max_load[can.kinds[lanes.origin] == Kind.PLANT].sum():
        stock, limit = _with_stock(can, rate, size := can.weight * can.plants_only)
        yield Bottleneck("max_load", f"the lanes out of the plants{stock} can bring", "tons", remedy, size, limit)
    limits = np.bincount(lanes.destination, can.max_load, len(network.sites))
    for market in network.markets[limits[network.markets] > 0]:
        subject = f"the lanes into the market {quoted(network.sites[market].name)} can carry"
        yield Bottleneck("max_load", subject, "tons", remedy, can.weight, limits[market], network.markets == market)
