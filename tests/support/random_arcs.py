"""Random network design: the candidate DCs are the arcs of a complete graph."""

import itertools
from typing import NamedTuple

import numpy as np

import clscn_decomp as clscn
from support.tables import table


def arcs_to_choose(seed, nodes=4):
    """Only the arcs cost anything."""
    return clscn.Instance.from_tables(_tables(seed, nodes))


def arcs_with_everything(seed):
    """Flow costs money and some arcs are disrupted. By the seed, there are also two periods, stock and branches."""
    rng, tables = np.random.default_rng([seed, 1]), _tables(seed, products=2, scenarios=5)
    sites, lanes, scenarios = tables["sites"], tables["lanes"], tables["scenarios"]["scenario"]
    lanes["cost_per_ton"] = rng.uniform(0, 1, len(lanes["origin"])).round(2).tolist()
    tables["products"] |= {"shortage_cost": [0, 2], "volume": [0.6, 1]}
    sites["capacity"][sites["site"].index("S0")] = 150
    hit = [(s, site, rng.uniform(0.5, 1)) for s in scenarios for site in sites["site"] if site[0] == "A"]
    tables["disruptions"] = table("scenario site available", [row for row in hit if rng.random() < 0.5])
    if seed % 3:
        tables["periods"] = table("period invest", [("t1", "yes"), ("t2", "yes" if seed % 3 == 1 else "no")])
        demand = tables["demand"] = {name: 2 * column for name, column in tables["demand"].items()}
        demand["period"] = ["t1"] * (len(demand["market"]) // 2) + ["t2"] * (len(demand["market"]) // 2)
        demand["quantity"] = rng.uniform(5, 50, len(demand["market"])).tolist()
        tables["opening_stock"] = table("site item quantity", [(f"N{rng.integers(4)}", "K1", 30)])
    if seed % 3 == 1:
        tables["branches"] = table("scenario period branch", [(s, "t2", "ab"[k % 2]) for k, s in enumerate(scenarios)])
    return clscn.Instance.from_tables(tables)


class OneProduct(NamedTuple):
    """Two nodes supply what the others demand, and `spare` more each. Arcs differ by scenario in capacity and cost."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray  # [scenario, arc]
    demand: np.ndarray  # [scenario, node]; negative for a supply
    spare: int

    @classmethod
    def random(cls, seed, nodes, arcs, spare=0, scenarios=3):
        rng, pairs = np.random.default_rng(seed), np.array(list(itertools.permutations(range(nodes), 2)))
        demand = rng.integers(6, 20, (scenarios, nodes))
        demand[:, 0] *= -1
        demand[:, 1] -= demand.sum(axis=1)
        return cls(*rng.permutation(pairs)[:arcs].T, rng.integers(15, 40, (scenarios, arcs)), demand, spare)

    def instance(self):
        rng, nodes, supply = np.random.default_rng(0), range(self.demand.shape[1]), self.spare - self.demand[:, :2]
        sites = [(f"N{n}", "dc", None, None, "open") for n in nodes]
        sites += [(f"A{a}", "dc", int(rng.integers(800, 1200)), 40, None) for a in range(len(self.tail))]
        sites += [(f"S{n}", "supplier", None, 128, "open") for n in nodes[:2]]
        sites += [(f"M{n}", "market", None, None, None) for n in nodes[2:]]
        lanes = [(f"N{n}", f"A{a}", 0) for a, n in enumerate(self.tail)] + [(f"S{n}", f"N{n}", 0) for n in nodes[:2]]
        lanes += [(f"A{a}", f"N{n}", 0) for a, n in enumerate(self.head)] + [(f"N{n}", f"M{n}", 0) for n in nodes[2:]]
        available = [(f"s{s}", f"A{a}", room / 40) for (s, a), room in np.ndenumerate(self.capacity)]
        factors = [(scenario, "handle", site, int(rng.integers(2, 8))) for scenario, site, _ in available]
        available += [(f"s{s}", f"S{n}", amount / 128) for (s, n), amount in np.ndenumerate(supply)]
        demand = [(f"s{s}", f"M{n}", int(amount)) for (s, n), amount in np.ndenumerate(self.demand) if n >= 2]
        tables = {
            "sites": table("site kind fixed_cost capacity status", sites),
            "lanes": table("origin destination cost_per_ton", lanes),
            "products": table("product shortage_cost", [("K", 0)]),
            "supply": table("site item", [("S0", "K"), ("S1", "K")]),
            "demand": table("scenario market quantity", demand),
            "costs": table("activity unit_cost", [("handle", 1)]),
            "cost_factors": table("scenario activity site factor", factors),
            "disruptions": table("scenario site available", available),
        }
        return clscn.Instance.from_tables(tables)


def _tables(seed, nodes=4, products=3, scenarios=12):
    """Each product goes from one node to another. Odd seeds have unequal probabilities, and some a service group."""
    rng = np.random.default_rng(seed)
    arcs = list(itertools.permutations(range(nodes), 2))
    ends = [arcs[k] for k in rng.choice(len(arcs), products, replace=False)]
    sites = [(f"N{n}", "dc", None, None, "open") for n in range(nodes)]
    sites += [(f"A{a}{b}", "dc", int(rng.integers(50, 150)), int(rng.integers(20, 60)), None) for a, b in arcs]
    lanes = [lane for a, b in arcs for lane in ((f"N{a}", f"A{a}{b}", 0), (f"A{a}{b}", f"N{b}", 0))]
    for k, (source, sink) in enumerate(ends):
        sites += [(f"S{k}", "supplier", None, None, "open"), (f"M{k}", "market", None, None, None)]
        lanes += [(f"S{k}", f"N{source}", 0), (f"N{sink}", f"M{k}", 0)]
    demand = np.ndenumerate(rng.uniform(5, 50, (scenarios, products)))
    weights = rng.uniform(1, 3, scenarios) if seed % 2 else np.ones(scenarios)
    tables = {
        "sites": table("site kind fixed_cost capacity status", sites),
        "lanes": table("origin destination cost_per_ton", lanes),
        "products": table("product shortage_cost", [(f"K{k}", 0) for k in range(products)]),
        "supply": table("site item", [(f"S{k}", f"K{k}") for k in range(products)]),
        "demand": table("scenario market product quantity", [(f"s{s}", f"M{k}", f"K{k}", q) for (s, k), q in demand]),
        "scenarios": table("scenario probability", [(f"s{s}", p) for s, p in enumerate(weights / weights.sum())]),
    }
    if seed % 3 == 2:
        tables["service_groups"] = table("group product alpha", [("first", "K0", 0.85)])
    return tables
