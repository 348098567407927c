"""Random network design in which only the arcs cost anything."""

import itertools

import numpy as np

import clscn_decomp as clscn
from support.tables import table


def arcs_to_choose(seed, nodes=4, products=3, scenarios=12):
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
    return clscn.Instance.from_tables(tables)
