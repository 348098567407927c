"""What passes between the points of a sweep stays proved: each point agrees with a solve of its own."""

import itertools

import pytest

from clscn_decomp import Instance, solve, sweep
from clscn_decomp._analysis.sweep.grid import Point
from clscn_decomp._api.result import record_of
from support.cases import PAPER, corner_shop
from support.random_extensions import random_extended
from support.random_general import random_general
from support.random_network import random_tables

GAP = 1e-5


def swept(folder, **settings):
    found = sweep(folder, **{"gap": GAP} | settings)
    points = (Point(*(row[name] for name in Point._fields)) for row in found.rows)
    return dict(zip(points, map(record_of, found.results), strict=True))


def counted(record, name):
    return (record.tables["iterations"].get(name) or [0])[-1] or 0


def assert_never_cheaper_when_harder(records):
    costs = {point: record.summary.objective for point, record in records.items()}
    for (easy, low), (hard, high) in itertools.permutations(costs.items(), 2):
        harder = easy.alpha <= hard.alpha and easy.beta <= hard.beta and easy.cap >= hard.cap
        harder = harder and easy.radius <= hard.radius and easy.risk_weight <= hard.risk_weight
        harder = harder and bool(easy.radius) == bool(hard.radius)  # any radius frees the surplus
        if harder and easy.carbon_price == hard.carbon_price and high is not None:
            assert low <= high + 1e-9 * abs(high)


def assert_like_separate_solves(tables, records, method=None, **shared):
    instance = Instance.from_tables(tables)
    method = method or ("monolithic" if shared["policy"] == "static" else "benders")  # the quicker one
    for point, record in records.items():
        ours, alone = record.summary, solve(instance, **shared | point._asdict(), gap=GAP, method=method)
        assert ours.status == alone.status, point
        if alone.objective is not None:
            slack = 3 * GAP * max(1, abs(alone.objective))
            assert ours.bound <= alone.objective + slack, point
            assert ours.objective == pytest.approx(alone.objective, abs=slack), point
    assert_never_cheaper_when_harder(records)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_service_levels_on_random_networks(write_instance, seed, policy):
    tables, betas = random_tables(seed, most_scenarios=5), [0.3, 0.6, 1.0] if policy == "static" else [0.9]
    records = swept(write_instance(tables), alpha=[0.3, 0.6, 1.0], beta=betas, policy=policy)
    assert_like_separate_solves(tables, records, policy=policy)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize(
    ("setting", "seed"), [("carbon_price", 22), pytest.param("carbon_cap", 39, marks=pytest.mark.slow)]
)
def test_carbon_on_random_networks_with_extensions(write_instance, setting, seed, policy):
    tables, settings = random_extended(seed, most_scenarios=4)
    cap = settings.pop("carbon_cap")
    lists = {setting: [0, 5, 30] if setting == "carbon_price" else [None, cap / 3, cap / 10]}
    records = swept(write_instance(tables), **settings | {"carbon_price": [1]} | lists, alpha=[0.4, 0.8], policy=policy)
    assert_like_separate_solves(tables, records, **settings, policy=policy)


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.slow
def test_radius_and_risk_weight_on_general_networks(seed, policy):
    tables, settings = random_general(seed, policy, scenarios=4, binaries=False)
    tables.pop("service_groups", None)
    lists = {"alpha": [0.3, 0.6]} | (
        {"radius": [0, 0.02, 0.2]} if policy == "static" else {"risk_weight": [0, 0.3, 0.8]}
    )
    if settings.get("carbon_price"):
        lists |= {"alpha": [0.6], "carbon_price": [0, settings["carbon_price"] / 2, settings["carbon_price"]]}
    records = swept(Instance.from_tables(tables), **settings | lists)
    assert_like_separate_solves(tables, records, "monolithic", **settings)


@pytest.mark.parametrize("method", ["benders", "monolithic", "ph"])
def test_credits_make_a_higher_price_cheaper_and_a_price_in_between_needs_no_search(write_instance, method):
    tables = corner_shop() | {
        "costs": {"activity": ["produce", "collect"], "unit_cost": [2, 0], "emissions": [0, -1.5]},
        "returns": {"age": [0], "fraction": [1]},
    }
    for name, values in {"site": ["Bin", "Yard"], "kind": ["collection", "recycling"], "fixed_cost": [0, 0]}.items():
        tables["sites"][name] += values
    records = swept(write_instance(tables), alpha=[0.75], beta=[1], carbon_price=[2, 3, 4], method=method)
    # 270 to serve demand, and 2 - 1.5 × price for each of the 10 units that are sure to come back
    assert [record.summary.objective for record in records.values()] == pytest.approx([260, 245, 230])
    assert [record.summary.bound for record in records.values()] == pytest.approx([260, 245, 230], rel=2 * GAP)
    assert list(list(records.values())[1].tables["iterations"]) == ["seconds", "objective", "bound", "gap"]


def test_a_wide_gap_still_gives_costs_that_never_fall():
    records = swept(PAPER, alpha=[0.8, 0.85, 0.9], beta=[0.7, 0.8, 0.9], gap=0.005)
    assert all(record.summary.status == "optimal" for record in records.values())
    assert_never_cheaper_when_harder(records)


def test_adaptive_scenarios_are_not_solved_again_for_another_alpha():
    records = swept(PAPER, alpha=[0.8, 0.9], beta=[0.8, 0.9], policy="adaptive", gap=0.02)
    first, *others = (counted(record, "scenario_solves") for record in records.values())
    assert first >= 20
    assert sum(others) < 20
