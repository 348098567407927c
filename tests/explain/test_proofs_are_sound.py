"""A proof by arithmetic never contradicts a solve, whatever the network."""

import random
from dataclasses import replace
from functools import cache

import pytest

from clscn_decomp import Instance, read_instance
from clscn_decomp._analysis.explain.proofs import prove_infeasible
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from support.cases import known_cases
from support.random_general import random_general
from support.tables import table


@pytest.mark.parametrize("collection", ["general", "exact", "minimums"])
def test_nothing_is_proved_of_a_known_case_that_has_a_plan(collection):
    read = cache(lambda folder: problem_of(read_instance(folder)))
    for case in known_cases(collection):
        if case.lower is not None:
            assert prove_infeasible(read(case.folder), make_options(**case.keywords)) is None, (case.name, case.flags)


def forward_network(pick):
    """Tiers and cycles of DCs, sources other than plants, lead times and building over time. Only limits that the
    proofs know of can bind, so that a proof that claims too much shows."""
    products, markets, dcs, periods = ("a", "b"), ("M1", "M2"), ("D1", "D2", "D3"), (1, 2, 3)
    sites = [(name, "market", *[None] * 5, pick([None, "yes"])) for name in markets]
    for name in ("P1", "P2", *dcs):
        kind, first = "dc" if name in dcs else "plant", pick([None] * 4 + ["existing", "open"])
        sites.append((name, kind, "old", 10, pick([20, 40, 90]), first, None, None))
        sites.append((name, kind, "new", 30, pick([30, 200]), pick([None, None, "open", "closed"]), pick([2, 3]), None))
    sites += [(name, kind, None, 5, 60, None, None, None) for name, kind in (("S", "supplier"), ("W", "processor"))]
    pairs = [(one, other, 6) for one in ("P1", "P2") for other in dcs]
    pairs += [(one, other, 6) for one in dcs for other in markets]
    pairs += [(one, other, 3) for one in dcs for other in dcs if one != other]
    pairs += [(one, other, 1) for one in ("P1", "S", "W") for other in markets] + [("S", "D1", 2), ("W", "D2", 2)]
    lanes = [
        (one, other, mode, pick([0, 0, 0, 1]), *pick([(None, None)] * 4 + [(None, 15), (45, None)]))
        for one, other, odds in pairs
        for mode in ("road", "sea")
        if pick(range(12)) < odds
    ]
    demand = [
        (f"s{scenario}", market, product, period, pick([0, 4, 9]) * (period > 1 or scenario == 0))
        for scenario in range(4)
        for market in markets
        for product in products
        for period in periods
    ]
    return {
        "sites": table("site kind technology fixed_cost capacity status earliest single_source", sites),
        "products": table(
            "product shortage_cost backorder_cost", [(product, 99, pick([None, 1])) for product in products]
        ),
        "periods": table("period invest length", [(period, "yes", pick([1, 1, 0.5, 2])) for period in periods]),
        "modes": table("mode", [("road",), ("sea",)]),
        "freight": {"unit_cost": [1]},
        "lanes": table("origin destination mode lead_time min_load max_load", lanes),
        "supply": table("site item", [("S", "a")]),
        "processes": table("process site", [("build", "W")]),
        "recipes": table("process item output", [("build", "b", 1)]),
        "opening_stock": table("site item period quantity", [(pick(dcs), pick(products), pick(periods), 15)]),
        "demand": table("scenario market product period quantity", demand),
    }


def assert_least_refuted_has_no_plan(problem, options):
    """Raises demand until there is a proof, and returns whether there was one."""
    problem = problem.as_planned(options.policy)
    scaled = (replace(problem, demand=problem.demand * 1.1**step) for step in range(60))
    refuted = next((one for one in scaled if prove_infeasible(one, options)), None)
    assert refuted is None or Runner().solve(refuted, options).status == "infeasible"
    return refuted is not None


def test_forward_networks_with_the_least_demand_that_is_proved_too_much():
    proofs = 0
    for seed in range(20):
        pick = random.Random(seed).choice
        problem = problem_of(Instance.from_tables(forward_network(pick)))
        flags = {"alpha": pick([0.5, 0.75, 1]), "policy": pick(["static", "adaptive"]), "budget": pick([None, 70, 120])}
        proofs += assert_least_refuted_has_no_plan(problem, make_options(method="monolithic", gap=1e6, **flags))
    assert proofs > 10  # where a supplier and a processor reach every market, the proofs know of no limit


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_general_networks_with_the_least_demand_that_is_proved_too_much(policy):
    proofs = 0
    for seed in range(12):
        tables, flags = random_general(seed, policy)
        options = make_options(**flags | {"method": "monolithic", "gap": 1e6, "alpha": 0.9})
        proofs += assert_least_refuted_has_no_plan(problem_of(Instance.from_tables(tables)), options)
    assert proofs
