"""What the planner does, on networks that are worked out by hand."""

import pyomo.environ as pyo
import pytest
from simulation_cases import air_conditioners, chain, demand_of, multistage_optimum, rows, simulated

from support.tables import table

OUTAGES = "scenario site period available"


def test_the_textbook_optimum_is_62500():
    assert multistage_optimum(0.5, (0.5, 0.5)) == 62_500


@pytest.mark.parametrize("shortage_cost", [10_000, 0])
@pytest.mark.parametrize(
    ("second", "third"),
    [
        (0.5, (0.5, 0.5)),
        (0.2, (0.2, 0.2)),
        (0.1, (0.3, 0.3)),
        (0.15, (0.9, 0.1)),
        (0.8, (0.05, 0.95)),
        (0.24, (0.24, 0.7)),
    ],
)
def test_air_conditioners_cost_the_multistage_optimum(tmp_path, second, third, shortage_cost):
    tables = air_conditioners(second, third, shortage_cost)
    found, _ = simulated(tables, tmp_path, {name: tables[name] for name in ("demand", "scenarios")})
    assert found.cost == pytest.approx(multistage_optimum(second, third), rel=1e-9)
    assert found.foresight.cost < found.cost
    assert (found.service.demand, found.fill_rate, found.broken_rules, found.warnings) == (1, 1, {}, ())


def test_a_scenario_is_hidden_from_its_own_planner(tmp_path):
    found, plans = simulated(chain({"calm": (0, 100), "rush": (0, 160)}), tmp_path)
    assert plans["calm"]["hold_product", "Depot", 1] == 60
    assert ("hold_product", "Depot", 1) not in plans["rush"]
    assert found.cost == pytest.approx((1060 + 1000 + 60 * 50) / 2)
    assert (found.service.demand, found.fill_rate) == (0.5, pytest.approx(200 / 260))
    assert (found.foresight.cost, found.foresight.service.demand) == (pytest.approx((1000 + 1660) / 2), 1)


@pytest.mark.parametrize(("futures", "first", "stock"), [(1, 12, 0), (1, 18, 60), (10, 10.1, 0), (10, 19, 60)])
def test_the_futures_fit_the_history(tmp_path, futures, first, stock):
    tables, replayed = chain({"calm": (10, 100), "rush": (20, 160)}), {"demand": demand_of({"new": (first, 100)})}
    _, plans = simulated(tables, tmp_path, replayed, futures=futures)
    assert plans["new"].get(("hold_product", "Depot", 1), 0) == stock


@pytest.mark.parametrize(("chance", "stock"), [(0.02, 0), (0.03, 40)])
def test_it_stocks_up_for_an_outage_only_if_that_pays(tmp_path, chance, stock):
    """A unit in stock costs 1, and saves 50 - 10 in an outage."""
    risks = {
        "demand": demand_of({"up": (40, 40), "down": (40, 40)}),
        "scenarios": table("scenario probability", [("up", 1 - chance), ("down", chance)]),
        "disruptions": rows(OUTAGES, "down,Mill,2,0"),
    }
    found, plans = simulated(chain({"": (0, 0)}, **risks), tmp_path, risks)
    assert [plan.get(("hold_product", "Depot", 1), 0) for plan in plans.values()] == [stock] * 2
    assert found.cost == pytest.approx(800 + min(40, chance * 1600))
    assert found.foresight.cost == pytest.approx(800 + chance * 40)


def test_a_cost_shock_is_seen_in_its_period_and_no_sooner(tmp_path):
    replayed = {
        "demand": demand_of({"early": (10, 10), "late": (10, 10)}),
        "cost_factors": rows("scenario activity period factor", "early,produce,1,0.5", "late,produce,2,3"),
    }
    found, plans = simulated(chain({"usual": (10, 10)}), tmp_path, replayed)
    assert (plans["early"]["produce", "Mill", 1], plans["late"]["produce", "Mill", 1]) == (20, 10)
    assert (found.cost, found.foresight.cost) == pytest.approx(((110 + 400) / 2, (110 + 210) / 2))


def test_a_cost_on_arrival_is_not_seen_when_the_goods_leave(tmp_path):
    costs = rows("activity unit_cost", "produce,10", "hold_product,1", "handle,5")
    replayed = {
        "demand": demand_of({"new": (0, 0, 10)}),
        "cost_factors": rows("activity period factor", "handle,2,0.1"),
    }
    found, _ = simulated(chain({"usual": (0, 0, 10)}, lead_time=1, costs=costs), tmp_path, replayed)
    assert (found.cost, found.foresight.cost) == pytest.approx((150, 115))


@pytest.mark.parametrize(("alpha", "cost", "fill_rate"), [(0.5, 400, 1), (0, 80, 0)])
def test_demand_is_met_at_a_loss_unless_its_level_is_0(tmp_path, alpha, cost, fill_rate):
    found, _ = simulated(chain({"a": (10, 20), "b": (20, 30)}, shortage_cost=2), tmp_path, alpha=alpha)
    assert (found.cost, found.fill_rate) == pytest.approx((cost, fill_rate))


@pytest.mark.parametrize(("available", "waiting"), [(0, 80), (0.25, 30)])
def test_goods_that_a_site_cannot_receive_wait_and_are_handled_later(tmp_path, available, waiting):
    tables = chain(
        {"usual": (0, 80, 0, 0)},
        lead_time=1,
        sites=rows("site kind capacity status", "Mill,plant,100,open", "Depot,dc,200,open", "Shop,market,,"),
        costs=rows("activity period unit_cost", "produce,,10", "hold_product,,1", "handle,,2", "handle,3,7"),
    )
    replayed = {"demand": demand_of({"new": (0, 80, 0, 80)}), "disruptions": rows(OUTAGES, f",Depot,2,{available}")}
    found, plans = simulated(tables, tmp_path, replayed)
    assert {key: units for key, units in plans["new"].items() if key[0] == "wait"} == {("wait", "Mill", 2): waiting}
    assert found.cost == pytest.approx(
        800 + 2 * (80 - waiting) + 7 * waiting + waiting + 50 * 80
    )  # what waited is held for period 4
    assert (found.waiting, found.broken_rules) == (1, {})


def test_stock_that_is_trapped_in_a_closing_site_is_discarded(tmp_path):
    sites = "Mill,plant,100,open,", "Depot,dc,,existing,5", "Shop,market,,,"
    tables = chain(
        {"usual": (0, 150, 0)},
        sites=rows("site kind capacity status running_cost", *sites),
        periods=rows("period invest", "1,", "2,", "3,yes"),
    )
    found, plans = simulated(tables, tmp_path, {"demand": tables["demand"], "disruptions": rows(OUTAGES, ",Depot,2,0")})
    assert plans["usual"]["discard", "Depot", 2] == 50
    assert (found.broken_rules, found.cost) == ({"discarded_stock": 1}, pytest.approx(10 + 550 + 150 * 50))


def test_emissions_so_far_count_toward_the_cap(tmp_path):
    costs = rows("activity unit_cost emissions", "produce,10,1", "hold_product,1,")
    replayed = {"demand": demand_of({"new": (70, 70)})}
    found, plans = simulated(chain({"usual": (50, 50)}, costs=costs), tmp_path, replayed, carbon_cap=100)
    assert (plans["new"]["produce", "Mill", 1], plans["new"]["produce", "Mill", 2], found.broken_rules) == (70, 30, {})


def test_a_rule_that_cannot_be_kept_is_listed_and_missed_by_little(tmp_path):
    tables = chain({"usual": (50, 50)}, flow_rules=rows("rule origin least", "contract,Mill,40"))
    replayed = {"demand": demand_of({"a": (50, 0), "b": (50, 0)}), "disruptions": rows(OUTAGES, "b,Mill,2,0.3")}
    found, plans = simulated(tables, tmp_path, replayed)
    assert (found.broken_rules, found.foresight.cost) == ({"contract": 0.5}, None)
    assert (plans["a"]["ship", "Mill", 2], plans["b"]["ship", "Mill", 2]) == (40, 30)


def test_a_minimum_load_is_planned_for_in_later_periods_too(tmp_path):
    tables = chain({"usual": (40, 40)}, lanes=rows("origin destination min_load", "Mill,Depot,70", "Depot,Shop,"))
    found, _ = simulated(tables, tmp_path, {"demand": tables["demand"]})
    assert found.cost == pytest.approx(840)


def test_goods_under_way_bind_a_single_source_market(tmp_path):
    sites = "Mill,plant,100,open,", "Depot,dc,,open,", "Shop,market,,,yes"
    tables = chain(
        {"usual": (0, 30)},
        sites=rows("site kind capacity status single_source", *sites),
        costs=rows("activity unit_cost", "produce,10", "handle,5"),
        lanes=rows("origin destination lead_time", "Mill,Depot,0", "Depot,Shop,0", "Mill,Shop,1"),
    )
    found, plans = simulated(tables, tmp_path, {"demand": demand_of({"new": (0, 50)})})
    assert plans["new"] == {("produce", "Mill", 1): 30, ("ship", "Mill", 1): 30}
    assert found.fill_rate == pytest.approx(0.6)


def test_only_what_was_sold_comes_back(tmp_path):
    """Half of the sales return a period later, and each earns 4. An outage leaves 30 of the first 100 unsold."""
    sites = "Mill,plant,100,open", "Depot,dc,,open", "Shop,market,,", "Bin,disposal,,open"
    tables = chain(
        {"usual": (100, 0)},
        sites=rows("site kind capacity status", *sites),
        lanes=rows("origin destination", "Mill,Depot", "Depot,Shop", "Shop,Bin"),
        costs=rows("activity unit_cost", "produce,10", "hold_product,1", "dispose,-4"),
        returns=rows("age fraction", "1,0.5"),
    )
    found, plans = simulated(
        tables, tmp_path, {"demand": tables["demand"], "disruptions": rows(OUTAGES, ",Mill,1,0.7")}
    )
    assert plans["usual"]["ship", "Shop", 2] == 35
    assert found.cost == pytest.approx(700 + 30 * 50 - 35 * 4)


@pytest.mark.parametrize(("surplus_cost", "broken"), [("", {"surplus": 1}), (3, {})])
def test_goods_under_way_that_a_market_does_not_want_are_a_surplus(tmp_path, surplus_cost, broken):
    tables = chain(
        {"usual": (0, 80)},
        lanes=rows("origin destination lead_time", "Mill,Depot,0", "Depot,Shop,1"),
        products=rows("product shortage_cost surplus_cost", f"unit,50,{surplus_cost}"),
    )
    found, plans = simulated(tables, tmp_path, {"demand": demand_of({"new": (0, 50)})})
    assert (plans["new"]["surplus", "Shop", 2], found.broken_rules) == (30, broken)
    assert found.cost == pytest.approx(800 + 30 * (surplus_cost or 0))


def test_a_long_period_has_more_capacity_and_discounts_the_next_by_more(tmp_path):
    tables = chain({"usual": (150, 50)}, periods=rows("period length", "1,2", "2,1"))
    found, _ = simulated(tables, tmp_path, {"demand": tables["demand"]}, discount_rate=0.25)
    assert (found.cost, found.fill_rate) == pytest.approx((1500 + 500 / 1.25**2, 1))


@pytest.mark.parametrize(("share", "available", "late"), [(1, 1, 30), (0.5, 1, 15), (1, 0.6, 10), (1, 0.5, 0)])
def test_a_back_order_is_delivered_after_the_next_demand_or_else_is_lost(tmp_path, share, available, late):
    products = rows("product shortage_cost backorder_cost backorder_share", f"unit,50,2,{share}")
    replayed = {"demand": demand_of({"new": (130, 50)}), "disruptions": rows(OUTAGES, f",Mill,2,{available}")}
    found, plans = simulated(chain({"usual": (50, 50)}, products=products), tmp_path, replayed)
    assert (plans["new"].get(("late", "Shop", 1), 0), found.broken_rules) == (late, {})
    assert (found.cost, found.fill_rate) == pytest.approx((1500 + 12 * late + 50 * (30 - late), 150 / 180))


def waiting_mill(**tables):
    """Annex can open in period 2, for 300. It does where demand starts high, and so goes on to 200."""
    sites = "Mill,plant,100,open,,", "Annex,plant,100,,300,2", "Depot,dc,,open,,", "Shop,market,,,,"
    return chain(
        {"low": (10, 50), "high": (100, 200)},
        sites=rows("site kind capacity status fixed_cost earliest", *sites),
        periods=rows("period invest", "1,", "2,yes"),
        lanes=rows("origin destination", "plant,Depot", "Depot,Shop"),
        **tables,
    )


def test_a_new_scenario_gets_the_design_of_the_path_that_the_thresholds_give_it(tmp_path):
    replayed = {"demand": demand_of({"below": (55, 200), "above": (56, 200)})}
    found, plans = simulated(waiting_mill(), tmp_path, replayed, wait="2:2")
    assert plans["above"]["produce", "Annex", 2] == 100 and ("produce", "Annex", 2) not in plans["below"]
    assert found.cost == pytest.approx(((1550 + 100 * 50) + (2560 + 300)) / 2)


def test_the_planner_does_not_know_its_path_before_the_branch(tmp_path):
    """Both have the same demand. Only without the annex would it pay to make 100 ahead."""
    branches = rows("scenario period branch", "low,2,stay", "high,2,grow")
    replayed = {"demand": demand_of({"low": (0, 200), "high": (0, 200)}), "branches": branches}
    _, plans = simulated(waiting_mill(branches=branches), tmp_path, replayed)
    assert [plan.get(("hold_product", "Depot", 1), 0) for plan in plans.values()] == [0, 0]
    assert plans["high"]["produce", "Annex", 2] == 100


@pytest.mark.parametrize(("quantity", "money"), [(5e5, 1), (1e7, 1e-7), (1, 1e6)])
def test_the_units_of_quantity_and_money_change_nothing(tmp_path, quantity, money):
    def cost(units, price, name):
        paths = {
            f"s{k}": [units * size for size in path]
            for k, path in enumerate([(30, 140, 20), (45, 60, 150), (35, 20, 90)])
        }
        tables = chain(
            paths,
            shortage_cost=50 * price,
            sites=rows(
                "site kind capacity status", f"Mill,plant,{100 * units},open", "Depot,dc,,open", "Shop,market,,"
            ),
            costs=table("activity unit_cost", [("produce", 10 * price), ("hold_product", price)]),
            lanes=rows("origin destination min_load", f"Mill,Depot,{40 * units}", "Depot,Shop,"),
        )
        (tmp_path / name).mkdir()
        return simulated(tables, tmp_path / name, method="monolithic")[0].cost / units / price

    assert cost(quantity, money, "scaled") == pytest.approx(cost(1, 1, "plain"), rel=1e-4)


def test_a_users_rule_over_the_horizon_counts_what_was_done_so_far(tmp_path):
    def quota(design, plan):
        plan.block.over = pyo.Var(within=pyo.NonNegativeIntegers, bounds=(0, 2))
        plan.block.quota = pyo.Constraint(expr=plan.quantity("produce") <= 100 + 10 * plan.block.over)
        plan.pay(7 * plan.block.over)

    replayed = {"demand": demand_of({"new": (70, 70)})}
    found, plans = simulated(chain({"usual": (50, 50)}), tmp_path, replayed, rules=[quota])
    assert (plans["new"]["produce", "Mill", 2], found.broken_rules) == (50, {})
    assert found.cost == pytest.approx(1200 + 14 + 20 * 50)


def test_a_users_rule_that_cannot_be_kept_is_listed_like_the_same_rule_in_a_table(tmp_path):
    def contract(design, plan):
        plan.block.contract = pyo.Constraint(["1", "2"], rule=lambda _, t: plan.flow(origin="Mill", period=t) >= 40)

    replayed = {"demand": demand_of({"a": (50, 0), "b": (50, 0)}), "disruptions": rows(OUTAGES, "b,Mill,2,0.3")}
    found, plans = simulated(chain({"usual": (50, 50)}), tmp_path, replayed, rules=[contract])
    assert found.broken_rules == {"contract": 0.5}
    assert (plans["a"]["ship", "Mill", 2], plans["b"]["ship", "Mill", 2]) == (40, 30)
