"""What it costs to serve each product and each market, by following the goods.

A *node* is a commodity, or a process, at a site. Each cost is put on the node where it arises, and passed on with
the expected tons that leave the node until it reaches a market. A cost that ends elsewhere, as at a disposal site, is
passed back the way that its goods came, to the market that returned them. Investment and shortages are not traced.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._network.problem import Kind, Network
from clscn_decomp._network.results.by_path import designs
from clscn_decomp._network.results.entries import Entries
from clscn_decomp._network.results.outcome import Activity
from clscn_decomp._network.results.readback import WrittenPlan

from .links import common_unit
from .money import CAPITAL, UNPAID
from .money import entries as account_entries

_GOODS, _LOGISTICS, _UPKEEP = range(3)
_COLUMNS = {"transport": _LOGISTICS, "handle": _LOGISTICS, "hold": _LOGISTICS, "running": _UPKEEP}  # all else: goods
_NOT_TRACED = (*CAPITAL, *UNPAID, "shortage", "backorders", "surplus")
_LEAK = 1e-12  # of what a node passes on, so that goods which only go round a cycle cannot make the system singular


class Served(NamedTuple):
    """Expected figures over the whole horizon, undiscounted."""

    market: str
    product: str
    sold: float
    goods: float  # buying, making and processing, the recovery and disposal of returns, and carbon
    logistics: float  # transport, handling and stock
    upkeep: float  # the running costs of the sites
    total: float


def cost_to_serve(plan: WrittenPlan, sold: Floats) -> list[Served]:
    """`sold` is [market, product, period]. Only the pairs that sell or cost something are listed."""
    network, graph = plan.problem.network, _Graph(plan)
    forward = _absorbed(graph.tons, _costs(plan, graph))
    market, product = np.indices(sold.shape[:2]).reshape(2, -1)
    delivered, returned = (graph.node(network.markets[market], product + used) for used in (0, len(network.items)))
    traced = forward[delivered]
    forward[delivered] = 0
    traced += _absorbed(graph.tons.T.tocsr(), forward)[returned]
    names = [network.sites[site].name for site in network.markets]
    return [
        Served(names[at], network.products[item], units, goods, logistics, upkeep, goods + logistics + upkeep)
        for at, item, units, (goods, logistics, upkeep) in zip(
            market.tolist(), product.tolist(), sold.sum(axis=2).ravel().tolist(), traced.tolist(), strict=True
        )
        if units or goods or logistics or upkeep
    ]


def summed(rows: list[Served], by: str, network: Network) -> list[tuple[str, Floats]]:
    """The figures of `Served` for each "product" or each "market", the dearest first.

    A market's sales are in the common unit of the products.
    """
    sizes = dict(zip(network.products, common_unit(network)[1].tolist(), strict=True))
    totals = defaultdict[str, Floats](lambda: np.zeros(5))
    for row in rows:
        totals[getattr(row, by)] += row.sold * (sizes[row.product] if by == "market" else 1), *row[3:]
    return sorted(totals.items(), key=lambda pair: -pair[1][-1])


def _absorbed(tons: sparse.csr_array, costs: Floats) -> Floats:
    """[node, column]: what ends at each node that passes nothing on."""
    leaving = tons.sum(axis=1)
    shares = sparse.diags_array((1 - _LEAK) / np.where(leaving > 0, leaving, 1.0)) @ tons
    passing = splu(sparse.csc_array(sparse.eye_array(len(leaving)) - shares.T)).solve(costs)
    return np.asarray(passing * (leaving == 0)[:, None])


class _Graph:
    """The expected tons that pass from node to node over the whole horizon."""

    def __init__(self, plan: WrittenPlan) -> None:
        network, used = plan.problem.network, np.flatnonzero(plan.expected)
        # With branches, the rates of any one of a site's facilities will do: they only share out its booked costs.
        self.entries = entries = Entries(plan.arcs.under(designs(plan).max(axis=0)), used)
        self.quantity = quantity = plan.expected.ravel()[used]
        commodities, products = len(network.item_of), len(network.products)
        self.width = commodities + len(network.process_names)
        weight = network.weight[network.item_of]
        weight = np.where(weight > 0, weight, weight[weight > 0].min(initial=1.0))
        run, shipped = entries.activity == Activity.PROCESS, entries.shipped
        self.start = self.node(entries.site, entries.commodity + commodities * run)
        self.end = np.where(shipped, self.node(entries.destination, entries.commodity), self.start)
        edges = [
            (self.start[shipped], self.end[shipped], (quantity * weight.take(entries.commodity, mode="clip"))[shipped])
        ]

        def convert(at: Ints, recipes: Floats, *, inputs: bool) -> None:
            """Join the entries `at` to the commodities of their `recipes`, which are [entry, commodity] per unit."""
            row, commodity = np.nonzero(recipes)
            whole, tons = self.end[at[row]], quantity[at[row]] * recipes[row, commodity] * weight[commodity]
            part = self.node(whole // self.width, commodity)
            edges.append((part, whole, tons) if inputs else (whole, part, tons))

        parts = np.pad(network.bom, ((0, 0), (products, products)))  # [product, commodity]
        made, taken_apart = (
            np.flatnonzero(entries.activity == Activity.PRODUCE),
            np.flatnonzero(entries.into(Kind.RECYCLING)),
        )
        convert(made, parts[entries.item[made]], inputs=True)
        convert(taken_apart, parts[entries.item[taken_apart]], inputs=False)
        if processes := network.processes:
            convert(np.flatnonzero(run), processes.inputs[entries.commodity[run]], inputs=True)
            convert(np.flatnonzero(run), processes.outputs[entries.commodity[run]], inputs=False)
        origin, destination, tons = map(np.concatenate, zip(*edges, strict=True))
        self.tons = sparse.csr_array((tons, (origin, destination)), (len(network.sites) * self.width,) * 2)

    def node(self, site: Ints, commodity: Ints) -> Ints:
        return site * self.width + commodity


def _costs(plan: WrittenPlan, graph: _Graph) -> Floats:
    """[node, column]. The accounts give each site's cost of each kind, which is shared out among its nodes."""
    network, flows, nodes = plan.problem.network, plan.record.tables["flows"], graph.tons.shape[0]
    costs, sites = np.zeros((nodes, 3)), {site.name: index for index, site in enumerate(network.sites)}
    transport = plan.summed(flows, flows["transport_cost"]).ravel()[graph.entries.numbers]
    costs[:, _LOGISTICS] = np.bincount(graph.end, transport, nodes)
    keys: dict[str, Floats] = {}  # by kind of cost: what each node would pay at the usual rates
    for charge in graph.entries.charges():
        at = charge.entries
        node = np.where(graph.start[at] // graph.width == charge.site, graph.start[at], graph.end[at])
        kind = "hold" if charge.activity.startswith("hold") else charge.activity
        for name, rate in ((kind, charge.cost), ("carbon", charge.emissions)):
            keys[name] = keys.get(name, 0.0) + np.bincount(node, rate * graph.quantity[at], nodes)
    # A cost that has no rate goes by the tons that leave the site, or else by those that it receives.
    shipped = graph.entries.shipped
    tons = (graph.quantity * network.weight[graph.entries.item])[shipped]
    by_tons = [np.bincount(end[shipped], tons, nodes) for end in (graph.start, graph.end)]
    for _, site, kind, amount in account_entries(plan):
        if site is not None and kind not in (*_NOT_TRACED, "transport"):
            at_site = slice(sites[site] * graph.width, (sites[site] + 1) * graph.width)
            for key in [keys[kind], *by_tons] if kind in keys else by_tons:
                if total := key[at_site].sum():
                    costs[at_site, _COLUMNS.get(kind, _GOODS)] += amount * key[at_site] / total
                    break
    return costs
