"""What holds on random networks with lead times, rules and shocks. `simulate` itself verifies every plan."""

import numpy as np
import pytest
from simulation_cases import folder_of, plan_rows

import clscn_decomp as clscn
from clscn_decomp._analysis.simulation import planner
from support.random_general import random_general
from support.tables import table

SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 20))]


def solved(seed, gap, **size):
    """The first random network from this seed on that has a plan."""
    for attempt in range(seed, 10_000, 1000):
        tables, keywords = random_general(attempt, "adaptive", **size)
        keywords = {name: value for name, value in keywords.items() if not name.startswith("risk")}
        instance = clscn.Instance.from_tables(tables)
        if (result := clscn.solve(instance, method="monolithic", gap=gap, **keywords)).objective is not None:
            return tables, instance, result
    raise AssertionError("no network has a plan")


@pytest.mark.parametrize("seed", SEEDS)
def test_with_one_known_scenario_the_planner_reaches_the_optimum(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(planner, "_WHOLE_BELOW", 0)
    tables, instance, result = solved(seed, 1e-7, scenarios=1, binaries=seed % 2)
    found = clscn.simulate(instance, result, demand=folder_of(tables, tmp_path / "same"))
    assert found.cost == pytest.approx(result.objective, rel=1e-5)
    assert (found.broken_rules, found.waiting) == ({}, 0)


@pytest.mark.parametrize("seed", SEEDS)
def test_surprises_change_nothing_that_came_before(seed, tmp_path):
    tables, instance, result = solved(seed, 0.1, scenarios=3, binaries=seed % 4 == 0)
    rng, periods, demand = np.random.default_rng(seed), list(instance.periods), tables["demand"]
    places = [
        site
        for site, kind in zip(*(tables["sites"][name] for name in ("site", "kind")), strict=True)
        if kind != "market"
    ]
    cells = dict.fromkeys(zip(demand["market"], demand["product"], map(str, demand["period"]), strict=True))
    usual, rows, outages, factors = {cell: rng.uniform(0, 1.5 * max(demand["quantity"])) for cell in cells}, [], [], []
    for parting in range(len(periods) + 1):  # the scenario of this name goes its own way from that period
        later = periods[parting:]
        rows += [
            (parting, *cell, units * (rng.uniform(0, 2) if cell[2] in later else 1)) for cell, units in usual.items()
        ]
        outages += [(parting, site, t, 0) for t in later for site in sorted(set(places)) if rng.random() < 0.2]
        factors += [(parting, t, rng.uniform(1, 2)) for t in later]
    replayed = {
        "demand": table("scenario market product period quantity", rows),
        "disruptions": table("scenario site period available", outages),
        "cost_factors": table("scenario period factor", factors),
    }
    found = clscn.simulate(instance, result, demand=folder_of(replayed, tmp_path / "new"), out=tmp_path)
    assert found.scenarios == len(periods) + 1
    plans = plan_rows(tmp_path)

    def before(period, scenario):
        return [
            row | {"scenario": ""}
            for row in plans
            if row["scenario"] == str(scenario) and row["period"] in periods[:period]
        ]

    for parting in range(len(periods)):
        assert before(parting, parting) == before(parting, len(periods))


@pytest.mark.parametrize("seed", SEEDS[:4] + SEEDS[8:])
def test_cutting_the_futures_short_changes_no_cost(seed, monkeypatch):
    _, instance, result = solved(seed, 0.1, scenarios=4, binaries=False)
    whole = clscn.simulate(instance, result)
    monkeypatch.setattr(planner, "_WHOLE_BELOW", 0)
    assert clscn.simulate(instance, result).cost == pytest.approx(whole.cost, rel=1e-4)
