"""A user's rules under every method: by hand, against the same rule as a table, and against a MIP with crude bounds."""

import re

import numpy as np
import pyomo.environ as pyo
import pytest

import clscn_decomp as clscn
from support.random_waiting import random_waiting
from support.reference import WAYS, assert_agree, seeds, solve_crudely
from support.tables import parsed, table

pytestmark = pytest.mark.usefixtures("without_the_mip")

# Demand is 10 or 20. Nothing has a capacity, presolve would drop the van, and the DC is of no use by itself.
SHOP = {
    "sites": "site,kind,fixed_cost\nP,plant,100\nD,dc,7\nM,market,",
    "products": "product,shortage_cost\nx,50",
    "modes": "mode,cost_per_ton_km,emissions_per_ton_km\ntruck,1,1\nvan,3,2",
    "lanes": "origin,destination,distance\nP,M,1\nP,D,2",
    "demand": "scenario,market,quantity\nlow,M,10\nhigh,M,20",
}


def truck_limit(design, plan):
    plan.block.limit = pyo.Constraint(expr=plan.flow(mode="truck") <= 12)


def far_beyond_demand(design, plan):
    """What the market does not want must be held at the DC."""
    plan.block.least = pyo.Constraint(expr=plan.flow() >= 5000)


def quota_with_a_fee(design, plan):
    plan.block.missed = pyo.Var(within=pyo.NonNegativeReals)
    plan.block.quota = pyo.Constraint(expr=plan.flow(mode="van") + plan.block.missed >= 0.3 * plan.flow())
    plan.pay(1.5 * plan.block.missed)


def share_that_multiplies_the_flow(design, plan):
    plan.block.share = pyo.Constraint(expr=plan.flow(destination="M") <= 1e-3 * plan.flow())


def whole_pallets(design, plan):
    plan.block.pallets = pyo.Var(within=pyo.NonNegativeIntegers)
    plan.block.fit = pyo.Constraint(expr=plan.flow() <= 8 * plan.block.pallets)
    plan.pay(4 * plan.block.pallets)


def licence_for_trucks(design, plan):
    design.block.licence = pyo.Var(within=pyo.Binary)
    design.block.needs_dc = pyo.Constraint(expr=design.block.licence <= design.open(site="dc"))
    plan.block.licensed = pyo.Constraint(expr=plan.flow(mode="truck") <= 20 * design.block.licence)
    design.pay(25 * design.block.licence + 2)


def deviation_from_a_target(design, plan):
    """Neither variable has a bound that follows from the row."""
    plan.block.off = pyo.Var(["over", "under"], within=pyo.NonNegativeReals)
    plan.block.target = pyo.Constraint(expr=plan.flow() - plan.block.off["over"] + plan.block.off["under"] == 14)
    plan.pay(plan.block.off["over"] + 0.5 * plan.block.off["under"])


def signed_balance(design, plan):
    plan.block.balance = pyo.Var()
    plan.block.defined = pyo.Constraint(expr=plan.block.balance == plan.flow(destination="M") - 18)
    plan.pay(0.5 * plan.block.balance - 2 * plan.demand() + 3)


def reward_for_emissions(design, plan):
    plan.block.least = pyo.Constraint(expr=plan.emissions() >= 1.2 * plan.flow())


def capped_bonus_for_stock(design, plan):
    plan.block.counted = pyo.Var(bounds=(0, 300))
    plan.block.held = pyo.Constraint(expr=plan.block.counted <= plan.quantity("hold_product", site="D"))
    plan.pay(-3 * plan.block.counted)


BY_HAND = [  # the optimum under static, and under adaptive
    (truck_limit, 100 + 12 + 3 * 8, 100 + (10 + 12 + 3 * 8) / 2),
    (far_beyond_demand, 107 + 20 + 2 * 4980, 107 + 15 + 2 * 4985),
    (quota_with_a_fee, 100 + 20 * 1.45, 100 + 15 * 1.45),
    (share_that_multiplies_the_flow, 107 + 20 * (1 + 2 * 999), 107 + 15 * (1 + 2 * 999)),
    (whole_pallets, 120 + 4 * 3, 115 + 4 * 2.5),
    (licence_for_trucks, 102 + 32 + 20, 102 + 3 * 15),
    (deviation_from_a_target, 120 + 6, 115 + (6 + 2) / 2),
    (signed_balance, 120 + 1 - 30 + 3, 115 - 1.5 - 30 + 3),
    (reward_for_emissions, 100 + 20 * 1.4, 100 + 15 * 1.4),
    (capped_bonus_for_stock, 127 - 300, 122 - 300),
]


def shop(**changes):
    return clscn.Instance.from_tables(parsed(SHOP | changes))


@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize(("rule", "static", "adaptive"), BY_HAND, ids=[rule.__name__ for rule, *_ in BY_HAND])
def test_a_rule_has_the_optimum_worked_out_by_hand(rule, static, adaptive, policy):
    optimum = {"static": static, "adaptive": adaptive}[policy]
    for way, keywords in WAYS.items():
        result = clscn.solve(shop(), alpha=1, policy=policy, gap=1e-7, rules=[rule], **keywords)
        assert result.bound <= optimum + 1e-4 <= result.objective + 2e-4, way
        assert way == "ph" or result.objective == pytest.approx(optimum), way


def tables_and_function(tables, settings, seed):
    """Three rules with fees, which go into `tables`, and the function that states the same."""
    periods = tables["periods"]["period"]
    lengths = tables["periods"].get("length", [1] * len(periods))
    worth = [(1 + settings.get("discount_rate", 0)) ** -sum(lengths[:t]) for t in range(len(periods))]
    share, least = 0.2 + 0.1 * (seed % 5), 40 * (1 + seed % 7)
    stated = table(
        "rule origin destination mode of least most fee",
        [
            ("contract", "plant1", None, None, None, least, None, 90),
            ("first mode", None, None, "mode1", None, None, 100, 2),
            ("dual", "dc1", "market1", None, "inflow", None, share, 30),
        ],
    )

    def rules(design, plan):
        plan.block.missed = pyo.Var(range(3), periods, within=pyo.NonNegativeReals)
        plan.block.rows = pyo.ConstraintList()
        for period, factor in zip(periods, worth, strict=True):
            missed = [plan.block.missed[k, period] for k in range(3)]
            plan.block.rows.add(plan.flow(origin="plant1", period=period) + missed[0] >= least)
            plan.block.rows.add(plan.flow(mode="mode1", period=period) - missed[1] <= 100)
            inflow = plan.flow(destination="market1", period=period)
            plan.block.rows.add(plan.flow("dc1", "market1", period=period) - missed[2] <= share * inflow)
            plan.pay(factor * (90 * missed[0] + 2 * missed[1] + 30 * missed[2]))
        design.block.two = pyo.Constraint(periods, rule=lambda _, t: design.open(site="dc", period=t) <= 2)

    limit = {"rule": ["two"], "site": ["dc"], "most": [2]}
    return tables | {"flow_rules": stated, "site_rules": limit}, rules


@pytest.mark.parametrize("seed", seeds(range(4), range(4, 30)))
def test_a_rule_as_a_function_agrees_with_the_same_rule_as_a_table(seed):
    tables, settings = random_waiting(seed, ("static", "adaptive")[seed % 2], binaries=False)
    tables = {name: columns for name, columns in tables.items() if not name.endswith("_rules")}
    # The table counts an inflow by the period of arriving, and no subsidy is left without its limit.
    for name in ("lanes", "modes"):
        del tables[name]["lead_time"]
    costs = tables["costs"]
    costs |= {column: [one and max(one, 0) for one in costs[column]] for column in ("unit_cost", "emissions")}
    settings["gap"] = 1e-5
    with_tables, rules = tables_and_function(tables, settings, seed)
    reference = solve_crudely(clscn.Instance.from_tables(with_tables), **settings)
    for way in ("benders", "strengthened"):
        assert_agree(clscn.solve(clscn.Instance.from_tables(tables), rules=[rules], **settings, **WAYS[way]), reference)


def random_rules(seed):
    """A few rows on any totals, with either sign. Each may be missed at a fee, or be lifted by a binary."""
    rng = np.random.default_rng([seed, 7])

    def rules(design, plan):
        def pick(names):
            return names[rng.integers(len(names))] if rng.random() < 0.6 else None

        def total():
            site, period = pick(plan.sites), pick(plan.periods)
            activity = str(rng.choice(["purchase", "produce", "hold_component", "hold_product", "process"]))
            return (
                plan.flow(origin=site, mode=pick(plan.modes), period=period),
                plan.flow(destination=site, item=pick(plan.products + plan.components), used=pick([True, False])),
                plan.quantity(activity, period=period),
                plan.emissions(period),
                plan.demand(period=period),
                50 * design.open(site=site),
            )[rng.integers(6)]

        design.block.exempt = pyo.Var(within=pyo.Binary)
        design.pay(800 * design.block.exempt)
        plan.block.missed = pyo.Var(range(3), within=pyo.NonNegativeReals)
        plan.block.rows = pyo.ConstraintList()
        for missed in plan.block.missed.values():
            body = sum(float(rng.choice([-1, -0.3, 0.5, 1])) * total() for _ in range(2))
            plan.block.rows.add(body + missed + 100 * design.block.exempt >= float(rng.choice([0, 150, 600])))
            plan.pay(float(rng.choice([5, 200])) * missed)

    return rules


@pytest.mark.parametrize("seed", seeds(range(700, 704), range(704, 750)))
def test_the_bounds_and_presolve_leave_the_optimum_under_any_rule(seed):
    tables, settings = random_waiting(seed, ("static", "adaptive")[seed % 2], binaries=seed % 5 == 0)
    instance, settings = clscn.Instance.from_tables(tables), settings | {"gap": 1e-5}
    reference = solve_crudely(instance, 1e5, rules=[random_rules(seed)], **settings)
    way = WAYS["benders" if seed % 3 else "strengthened"]
    assert_agree(clscn.solve(instance, rules=[random_rules(seed)], **settings, **way), reference)


def adding(stage, name, make):
    def rules(design, plan):
        (design if stage == "design" else plan).block.add_component(name, make(design, plan))

    return rules


def endless_reward(design, plan):
    plan.block.prize = pyo.Var(within=pyo.NonNegativeReals)
    plan.pay(-plan.block.prize)


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        (adding("plan", "square", lambda _, plan: pyo.Constraint(expr=plan.flow() ** 2 <= 4)), "square is not linear"),
        (
            adding("plan", "scaled", lambda _, plan: pyo.Constraint(expr=plan.demand() * plan.flow() <= 4)),
            "scaled is not linear",
        ),
        (adding("design", "size", lambda *_: pyo.Var(bounds=(0, 1))), "size of the design is not binary"),
        (adding("design", "early", lambda _, plan: pyo.Constraint(expr=plan.flow() <= 4)), "early counts something"),
        (adding("plan", "goal", lambda _, plan: pyo.Objective(expr=plan.flow())), "goal is of the type Objective"),
        (lambda design, plan: plan.flow(mode="trucks"), "Did you mean 'truck'?"),
        (lambda design, plan: plan.quantity("production"), "the activity 'production'"),
        (lambda design, plan: design.open(site="M"), "matches no row"),
        (lambda design, plan: design.pay(plan.flow()), "design.pay counts something"),
        (lambda design, plan: plan.pay(-5 * plan.flow()), "the cost of the rules"),
        (endless_reward, "prize"),
    ],
)
def test_what_the_methods_cannot_take_is_refused_by_name(rules, said):
    with pytest.raises(clscn.InstanceError, match=re.escape(said)):
        clscn.solve(shop(), alpha=1, rules=[rules])


def test_a_second_function_cannot_replace_a_component_of_the_first():
    with pytest.raises(clscn.InstanceError, match="component called least"):
        clscn.solve(shop(), rules=[far_beyond_demand, reward_for_emissions])


def test_a_binary_of_the_design_is_the_same_on_all_paths():
    """Trucks save 20 in the slump and 80 in the boom, and the licence for them costs 30."""
    waiting = shop(
        sites="site,kind\nP,plant\nM,market",
        lanes="origin,destination,distance\nP,M,1",
        periods="period,invest\n1,\n2,yes",
        demand="scenario,market,period,quantity\nlow,M,2,10\nhigh,M,2,40",
        branches="scenario,period,branch\nlow,2,slump\nhigh,2,boom",
    )

    def licence(design, plan):
        design.block.licence = pyo.Var(within=pyo.Binary)
        plan.block.licensed = pyo.Constraint(expr=plan.flow(mode="truck") <= 40 * design.block.licence)
        design.pay(30 * design.block.licence)

    for way in ("benders", "big-M"):
        assert clscn.solve(waiting, policy="adaptive", rules=[licence], **WAYS[way]).objective == pytest.approx(55)
