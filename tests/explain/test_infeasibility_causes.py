"""Each cause of infeasibility, in a case small enough to work by hand."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from clscn_decomp import Instance, read_instance, solve
from clscn_decomp._analysis.explain.diagnosis import diagnose
from clscn_decomp._analysis.explain.proofs import Levels, prove_infeasible
from clscn_decomp._analysis.explain.trials import Case
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._network.problem import Restriction
from clscn_decomp._network.results.infeasibility import Infeasibility
from support.cases import CASES, exact_case
from support.random_extensions import random_extended
from support.random_network import random_levels, random_tables
from support.tables import table

both_policies = pytest.mark.parametrize("policy", ["static", "adaptive"])
adaptive_in_ci = pytest.mark.parametrize("policy", ["static", pytest.param("adaptive", marks=pytest.mark.slow)])
MILL, DEPOT, TOWN = ("Mill", "plant", 100, None), ("Depot", "dc", 50, None), ("Town", "market", None, None)
PORT = ("Port", "market", None, None)
LOOP = ("Bin", "collection", 0, 3), ("Yard", "recycling", 0, None)
BY_ROAD = [("Mill", "Depot", None, None), ("Depot", "Town", None, None)]


def shop(*sites, more="", markets=("Town",), products=("bike",), seasons=(1,), **tables):
    """Each market wants 10, 20, 30 or 40 of each product, equally likely, times the period's season."""
    columns = f"site kind fixed_cost capacity {more}"
    rows = [(*site, *[None] * (len(columns.split()) - len(site))) for site in sites or (MILL, DEPOT, TOWN)]
    demand = [
        (f"s{size}", market, product, period, size * season)
        for size in (10, 20, 30, 40)
        for market in markets
        for product in products
        for period, season in enumerate(seasons, 1)
    ]
    return {
        "sites": table(columns, rows),
        "products": table("product shortage_cost", [(product, 99) for product in products]),
        "freight": {"unit_cost": [1]},
        "demand": table("scenario market product period quantity", demand),
    } | tables


def lanes(*rows):
    return table("origin destination min_load max_load", rows)


def obliged(*sites, share):
    duty = table("product shortage_cost min_collection", [("bike", 99, share)])
    return shop(MILL, DEPOT, TOWN, *sites, returns={"age": [0], "fraction": [0.5]}) | {"products": duty}


def two_depots(*town, **tables):
    return shop(MILL, ("East", "dc", 50, 25), ("West", "dc", 60, 25), (*TOWN, *town), more="single_source", **tables)


def found_in(tables, **settings):
    result = solve(Instance.from_tables(tables), **{"alpha": 1, "method": "monolithic"} | settings)
    assert result.status == "infeasible"
    assert result.infeasibility["complete"]
    return result.infeasibility


def texts(found):
    return {cause["kind"]: cause["text"] for cause in found["causes"]}


def proof_of(instance, **settings):
    return prove_infeasible(problem_of(instance), make_options(**settings))


def later(*sites, budget=None, **tables):
    """Demand doubles in the second period, in which sites may be built too."""
    periods = table("period invest budget", [(1, "yes", budget), (2, "yes", budget)])
    return shop(*sites, more="earliest", seasons=(1, 2), periods=periods, **tables)


def delayed(*rows, **tables):
    return shop(seasons=(1, 1), lanes=table("origin destination lead_time", rows), **tables)


def bought(capacity=None, most=None, **tables):
    supply, route = table("site item most", [("Mine", "bike", most)]), lanes(("Mine", "Town", None, None))
    return shop(("Mine", "supplier", 0, capacity), TOWN, supply=supply, lanes=route, **tables)


def assembled(capacity=None, most=None, unit_cost=0):
    return shop(
        ("Shed", "processor", 0, capacity),
        TOWN,
        processes=table("process site most unit_cost", [("build", "Shed", most, unit_cost)]),
        recipes=table("process item output", [("build", "bike", 1)]),
        lanes=lanes(("Shed", "Town", None, None)),
    )


# name: the tables, the flags, the one kind of cause, words in it, and the highest alpha
BY_ARITHMETIC = {
    "market without a lane": (
        shop(MILL, DEPOT, TOWN, PORT, markets=("Town", "Port"), lanes=lanes(*BY_ROAD)),
        {},
        ("no_path", "brings goods to the market 'Port'.", 0),
    ),
    "closed DC": (shop(MILL, (*DEPOT, "closed"), TOWN, more="status"), {}, ("no_path", "the market 'Town'", 0)),
    "product that nothing makes": (
        shop(products=("bike", "cart"), production=table("product technology hours", [("bike", "default", 1)])),
        {},
        ("not_made", "No technology makes 'cart'.", 0),
    ),
    "lead times": (
        delayed(("Mill", "Depot", 1), ("Depot", "Town", 0)),
        {},
        ("lead_time", "to the market 'Town' before period '2': the lead_time is 1 from 'Mill' to 'Depot'.", 0),
    ),
    "DC that comes too late": (
        later(MILL, (*DEPOT, 2), TOWN),
        {},
        ("earliest", "'Town' before period '2': the earliest period is '2' at 'Depot'.", 0),
    ),
    "small DC": (
        shop(MILL, ("Depot", "dc", 50, 50), TOWN, seasons=(1, 2)),
        {},
        ("dc_capacity", "at most 50 in volume in period '2', and alpha 1 needs at least 80: at least 30 short", 0.5),
    ),
    "small plant that works ahead": (
        shop(("Mill", "plant", 100, 45), DEPOT, TOWN, seasons=(1, 2, 0)),
        {},
        ("plant_capacity", "at most 90 units of 'bike' by the end of period '2', and alpha 1 needs at least 120", 0.75),
    ),
    "products that share a plant": (
        shop(("Mill", "plant", 100, 45), DEPOT, TOWN, products=("bike", "cart")),
        {},
        ("plant_capacity", "at most 45 hours for the products 'bike', 'cart', and alpha 1 needs at least 80", 0.5),
    ),
    "narrow lane": (
        shop(lanes=lanes(BY_ROAD[0], ("Depot", "Town", None, 15))),
        {},
        ("max_load", "into the market 'Town' can carry at most 15 tons", 0.25),
    ),
    "minimum above a capacity": (
        shop(MILL, ("Depot", "dc", 50, 45), TOWN, lanes=lanes(("Mill", "Depot", 60, None), BY_ROAD[1])),
        {},
        ("lane_clash", "from 'Mill' to 'Depot' has a min_load of 60 tons but 'Depot' can hold at most 45", 0),
    ),
    "budget": (shop(), {"budget": 149}, ("budget", "at least 150: 100 for plants, 50 for DCs", 0)),
    "too few DCs allowed": (
        two_depots(site_counts=table("kind most", [("dc", 1)])),
        {},
        ("site_counts", "lets 1 open, can send the markets at most 25", 0.5),
    ),
    "single source": (two_depots("yes"), {}, ("single_source", "one DC can send it at most 25", 0.5)),
    "take-back without a path": (obliged(share=0.5), {}, ("take_back", "at most 0 can be collected", 0)),
    "service group": (
        shop(MILL, ("Depot", "dc", 50, 35), TOWN, service_groups=table("group market alpha", [("key", "Town", 1)])),
        {"alpha": 0.5},
        ("dc_capacity", "the service group 'key' at alpha 1 needs at least 40: at least 5 short", 0),
    ),
    "stock that does not fit": (
        shop(
            MILL,
            ("Depot", "dc", 50, 45, "open"),
            TOWN,
            more="status",
            opening_stock=table("site item quantity", [("Depot", "bike", 70)]),
        ),
        {},
        ("opening_stock", "a volume of 70 and its capacity is 45", 0),
    ),
}


@both_policies
@pytest.mark.parametrize("name", BY_ARITHMETIC)
def test_a_cause_that_arithmetic_shows(name, policy):
    tables, flags, (kind, words, highest) = BY_ARITHMETIC[name]
    found = found_in(tables, policy=policy, **flags)
    assert list(texts(found)) == [kind]
    assert words in texts(found)[kind]
    assert (found["alpha_at_least"], found["alpha_at_most"]) == (highest or None, highest)
    assert proof_of(Instance.from_tables(tables), **{"alpha": 1, "policy": policy} | flags).alpha_at_most == highest


EMITTING = table("activity unit_cost emissions", [("produce", 2, 2)])
NARROW_SUPPLY = [("Mill", "East", None, 10), ("Mill", "West", None, 99), ("East", "Town", None, None)]
# name: the tables, the flags, the kind of cause, words in it, the least amount that helps, and the highest alpha
BY_TRIAL = {
    "carbon cap": (shop(costs=EMITTING), {"carbon_cap": 65}, ("carbon_cap", "the carbon cap of 65", 15, 0.75)),
    "budget for one DC": (two_depots(), {"budget": 170}, ("budget", "the budget of 170", 40, 0.5)),
    "small collection site": (obliged(*LOOP, share=0.32), {"beta": 0.25}, ("take_back", "of 'bike'", None, 0)),
    "narrow lane upstream": (
        shop(MILL, ("East", "dc", 0, None), ("West", "dc", 0, None), TOWN, lanes=lanes(*NARROW_SUPPLY)),
        {},
        ("max_load", "the max_load from 'Mill' to 'East'.", 30, 0.25),
    ),
    "minimum above the supply": (
        shop(lanes=lanes(("Mill", "Depot", None, 45), ("Depot", "Town", 50, None))),
        {},
        ("min_load", "the min_load from 'Depot' to 'Town'.", None, 0),
    ),
    "site rule": (
        two_depots(site_rules=table("rule site most", [("one depot", "dc", 1), ("harmless", "plant", 1)])),
        {},
        ("site_rule", "without the site rule 'one depot'.", None, 0.5),
    ),
    "flow rule": (
        shop(flow_rules=table("rule origin most", [("port", "Depot", 99), ("port", "Mill", 35)])),
        {},
        ("flow_rule", "without the flow rule 'port' (row 3).", None, 0.75),
    ),
    "budget of a period": (later(budget=120), {}, ("period_budget", "the budget of period '1'.", 30, 0)),
    "second DC that comes too late": (
        later(MILL, ("East", "dc", 50, 35), ("West", "dc", 60, None, 2), TOWN),
        {},
        ("earliest", "the earliest period of 'West'.", None, 0.75),
    ),
    "too little on its way": (
        delayed(
            ("Mill", "Depot", 1),
            ("Depot", "Town", 0),
            opening_stock=table("site item quantity", [("Depot", "bike", 25)]),
        ),
        {},
        ("lead_time", "the lead_time from 'Mill' to 'Depot'.", None, 0.5),
    ),
    "supply": (bought(most=25), {}, ("supply", "on 'bike' from 'Mine'.", 15, 0.5)),
    "small supplier": (bought(capacity=25), {}, ("supplier_capacity", "at 'Mine'.", 15, 0.5)),
    "process that earns": (assembled(most=25, unit_cost=-9), {}, ("process", "on 'build' at 'Shed'.", 15, 0.5)),
    "small processor": (assembled(capacity=25, unit_cost=-9), {}, ("processor_capacity", "at 'Shed'.", 15, 0.5)),
    "disruption": (
        two_depots(disruptions=table("scenario site available", [("s40", "West", 0.5), ("s40", "East", 0.99)])),
        {},
        ("disruption", "the disruptions at 'West'.", None, 0.75),
    ),
    "component in short supply": (
        shop(
            *(MILL, DEPOT, TOWN, ("Mine", "supplier", 0, None)),
            components=table("component", [("frame",)]),
            bom=table("product component quantity", [("bike", "frame", 1)]),
            supply=table("site item most", [("Mine", "frame", 25)]),
        ),
        {},
        ("purchase", "cannot themselves buy 'frame'.", None, 0.5),
    ),
    "one technology at a plant": (
        shop(
            (*MILL, "frames"),
            (*MILL, "wheels"),
            DEPOT,
            TOWN,
            more="technology",
            products=("bike", "cart"),
            production=table("product technology hours", [("bike", "frames", 1), ("cart", "wheels", 1)]),
        ),
        {},
        ("technology", "cannot make 'bike'", None, 0),
    ),
}


@adaptive_in_ci
@pytest.mark.parametrize("name", BY_TRIAL)
def test_a_cause_that_takes_trial_solves(name, policy):
    tables, flags, (kind, words, least, highest) = BY_TRIAL[name]
    if (name, policy) == ("small collection site", "adaptive"):
        highest = 0.25  # returns follow sales, so the site is large enough if the higher demands go short
    assert proof_of(Instance.from_tables(tables), alpha=1, policy=policy, **flags) is None
    found = found_in(tables, policy=policy, **flags)
    assert words in texts(found)[kind]
    assert (found["alpha_at_least"], found["alpha_at_most"]) == (highest or None, highest)
    if least:
        enough, short = re.search(r"Another ([\d.]+) .* is enough, and ([\d.]+) is not", texts(found)[kind]).groups()
        assert 0.97 * least < float(short) < least <= float(enough) < 1.03 * least


# A limit added to a network of many features that has a plan without it: the case, the table, its kind, and its name.
OWN_LIMITS = [
    ("network01", "flow_rules", "rule,destination,most\nembargo,market,1", "flow_rule", "'embargo' (row 2)"),
    ("time02", "site_rules", "rule,site,least\ntoo many,dc,99", "site_rule", "'too many'"),
    ("network03", "disruptions", "site,available\ndc,0\nplant,0\nprocessor,0\nsupplier,0", "disruption", "at '"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "added", "text", "kind", "words"), OWN_LIMITS, ids=[row[3] for row in OWN_LIMITS])
def test_a_limit_added_to_a_general_network_is_named(tmp_path, name, added, text, kind, words):
    folder = shutil.copytree(CASES / "general" / name, tmp_path / name)
    (folder / f"{added}.csv").write_text(text)
    assert words in texts(solve(read_instance(folder), alpha=0.5).infeasibility)[kind]


@both_policies
def test_an_instance_that_is_infeasible_only_for_its_surplus_is_told_so(policy):
    tables = shop(
        seasons=(1, 1), flow_rules=table("rule origin destination least", [("contract", "Depot", "Town", 45)])
    )
    causes = {cause["kind"]: cause for cause in found_in(tables, policy=policy)["causes"]}
    assert causes.keys() == {"surplus", "flow_rule"}
    assert "'bike'" in causes["surplus"]["text"] and "surplus_cost" in causes["surplus"]["remedy"]
    tables["products"]["surplus_cost"] = [0]
    assert solve(Instance.from_tables(tables), policy=policy, alpha=1).status == "optimal"


@pytest.mark.parametrize("kind", ["plant", "dc"])
def test_capacity_is_for_a_unit_of_length(kind):
    sites = [(*site[:3], 20 if site[1] == kind else None) for site in (MILL, DEPOT, TOWN)]
    enough, short = (
        Instance.from_tables(shop(*sites, seasons=(1, 3), periods=table("period length", [(1, 2), (2, length)])))
        for length in (6, 5.9)
    )
    assert proof_of(enough, alpha=1) is None and solve(enough, alpha=1).status == "optimal"
    assert [cause.kind for cause in proof_of(short, alpha=1).causes] == [f"{kind}_capacity"]


def test_take_back_without_a_path_proves_nothing_where_selling_nothing_is_allowed():
    instance = Instance.from_tables(obliged(share=0.5))
    assert proof_of(instance, policy="adaptive", alpha=0) is None
    assert solve(instance, policy="adaptive", alpha=0).objective == pytest.approx(25 * 99)


@both_policies
def test_a_users_rule_is_named(policy):
    def rules(design, plan):
        design.block.harmless = pyo.Constraint(expr=design.open() <= 2)
        plan.block.quota = pyo.Constraint(expr=plan.flow(origin="Mill") <= 35)

    found = found_in(shop(), policy=policy, rules=[rules])
    assert (texts(found), found["alpha_at_most"]) == ({"own_rule": "A plan exists without your rule 'quota'."}, 0.75)


def test_a_design_that_waits_is_explained_along_its_paths():
    tables = shop(MILL, (*DEPOT[:3], 70), TOWN, seasons=(1, 2), periods=table("period invest", [(1, None), (2, "yes")]))
    found = found_in(
        tables | {"flow_rules": table("rule origin most", [("port", "Mill", 50)])}, policy="adaptive", wait="2:2"
    )
    assert ("dc_capacity" in texts(found), found["alpha_at_least"]) == (True, 0.75)


def test_take_back_names_the_site_that_is_too_small():
    found = found_in(obliged(*LOOP, share=0.32), beta=0.25)  # 4 of the 12.5 expected, into a capacity of 3
    assert "collection site capacity at 'Bin'. Another 1" in texts(found)["collection_capacity"]


def test_take_back_can_clash_with_beta():
    found = found_in(obliged(("Bin", "collection", 0, None), LOOP[1], share=0.8), beta=1)
    assert "at least 10 units of 'bike', and at beta 1 at most 5 can be collected." in texts(found)["take_back"]


@both_policies
def test_a_service_group_and_the_period_are_named(policy):
    tables = shop(costs=EMITTING, seasons=(1, 2, 1), service_groups=table("group period alpha", [("launch", 2, 1)]))
    found = found_in(tables, alpha=0.25, carbon_cap=125, policy=policy)
    assert "the carbon cap" in texts(found)["carbon_cap"]
    highest = {"static": 0.5, "adaptive": 0.75}[policy]  # a static plan carries the other periods' 20 units as well
    assert f"the service group 'launch' at {highest} in place of 1" in texts(found)["service_group"]
    assert "The first period that fails is '2'." in texts(found)["period"]


def test_rules_that_help_only_together_are_named_together():
    found = found_in(two_depots(costs=EMITTING), budget=170, carbon_cap=65)
    assert texts(found) == {"several": "A plan exists without the budget of 170; and without the carbon cap of 65."}


def test_a_radius_is_named_and_its_highest_alpha_lies_between_the_scenarios():
    tables = shop(MILL, ("Depot", "dc", 50, 41), TOWN)
    found = found_in(tables, alpha=0.75, radius=0.1)
    assert texts(found)["radius"] == "A plan exists without the radius of 0.1."
    # The slacks are 1/σ and 11/σ, so the risk is 0.25 and the share that makes up the rest of the radius.
    highest = 0.75 - (0.1 * 125**0.5 - 0.25) / 11
    assert found["alpha_at_least"] <= highest <= found["alpha_at_most"] <= found["alpha_at_least"] + 0.0011


def diagnosis_of_design(tables, operates, **settings):
    design = np.array(operates, dtype=bool)[:, None]
    problem = replace(problem_of(Instance.from_tables(tables)), restriction=Restriction(design, design))
    found = diagnose(Case(problem, make_options(alpha=1, **settings)), 300, lambda: False)
    return found.alpha_at_least, {cause.kind: f"{cause.text} {cause.remedy}" for cause in found.causes}


@both_policies
def test_a_given_design_that_is_too_small_can_be_priced(policy):
    reached, causes = diagnosis_of_design(two_depots(), [1, 1, 0], policy=policy)
    assert (reached, list(causes)) == (0.5, ["dc_capacity", "design", "shortage"])
    assert "choice at 'West'." in causes["design"]
    assert "--policy adaptive --alpha 0." in causes["shortage"]


def test_a_given_design_that_breaks_a_rule_cannot_be_priced():
    tables = shop(MILL, DEPOT, ("Spare", "dc", 9, None), TOWN, site_rules=table("rule site most", [("one", "dc", 1)]))
    reached, causes = diagnosis_of_design(tables, [1, 1, 1])
    assert (reached, list(causes)) == (None, ["design_rule", "design"])
    assert "Site rule: one comes to 2" in causes["design_rule"]


def test_a_service_level_of_0_asks_for_nothing():
    nowhere = shop(MILL, (*DEPOT, "closed"), TOWN, more="status")
    assert proof_of(Instance.from_tables(nowhere), alpha=0, policy="adaptive", budget=0) is None
    nowhere["service_groups"] = table("group market alpha", [("spot", "Town", 0)])
    assert proof_of(Instance.from_tables(nowhere), alpha=1, policy="adaptive", budget=0) is None


def crossed_demand():
    """Either market may want 30, but never both."""
    rows = [("a", "Town", 30), ("a", "Port", 5), ("b", "Town", 5), ("b", "Port", 30)]
    return shop(MILL, ("Depot", "dc", 50, 40), TOWN, PORT, demand=table("scenario market quantity", rows))


def test_one_static_plan_needs_more_room_than_any_scenario():
    instance = Instance.from_tables(crossed_demand())
    assert "needs at least 60: at least 20 short" in proof_of(instance, alpha=1).causes[0].text
    assert proof_of(instance, alpha=1, policy="adaptive") is None


def test_limits_that_each_lose_few_scenarios_add_up():
    tables = crossed_demand() | {"lanes": lanes(BY_ROAD[0], ("Depot", "Town", None, 20), ("Depot", "Port", None, 20))}
    proof = proof_of(Instance.from_tables(tables), alpha=0.5)
    assert proof.alpha_at_most == 0
    assert ["a probability of 50%" in cause.text for cause in proof.causes] == [True, True]


@both_policies
def test_nothing_is_proved_of_limits_that_are_just_met(policy):
    exact_fit = shop(
        ("Mill", "plant", 100, 40), ("Depot", "dc", 50, 40), TOWN, lanes=lanes(("Mill", "Depot", 40, 40), BY_ROAD[1])
    )
    assert proof_of(Instance.from_tables(exact_fit), alpha=1, policy=policy, budget=150) is None


@pytest.mark.slow
@both_policies
@pytest.mark.parametrize(("seed", "extended"), [(0, False), (3, False), (6, False), (5, True)])
def test_the_alpha_named_has_a_plan_and_the_next_step_has_none(seed, extended, policy):
    tables, flags = random_extended(seed) if extended else (random_tables(seed), {})
    instance, (alpha, beta) = Instance.from_tables(tables), random_levels(seed)
    flags |= {"beta": beta, "policy": policy, "method": "monolithic", "gap": 0.5}
    found = found_in(tables, alpha=alpha, **flags)
    assert found["causes"]
    highest, probability = found["alpha_at_most"], problem_of(instance).probability
    if highest:
        typed = float(Infeasibility(**found).reach.split()[-1].rstrip("."))
        assert solve(instance, alpha=typed, **flags).service["demand"] == pytest.approx(highest)
    sums = (np.arange(2 ** len(probability))[:, None] >> np.arange(len(probability)) & 1) @ probability
    assert solve(instance, alpha=min(1, sums[sums > highest + 1e-9].min()), **flags).status == "infeasible"


@adaptive_in_ci
def test_the_decomposition_reaches_the_same_alpha(policy, monkeypatch):
    case = exact_case("tiny10", policy)
    flags = {"alpha": case.alpha, "beta": case.beta, "policy": policy}
    whole = solve(read_instance(case.folder), **flags).infeasibility
    monkeypatch.setattr("clscn_decomp._analysis.explain.trials._SMALL", 0)
    assert solve(read_instance(case.folder), **flags).infeasibility == whole
    assert 0 < whole["alpha_at_least"] == whole["alpha_at_most"] < case.alpha


@pytest.mark.parametrize(("seconds", "interrupted"), [(0, False), (60, True)])
def test_without_time_only_what_is_proved_is_said(seconds, interrupted):
    problem = problem_of(Instance.from_tables(shop(costs=EMITTING)))
    found = diagnose(Case(problem, make_options(alpha=1, carbon_cap=25)), seconds, lambda: interrupted)
    assert found == Infeasibility(causes=[], alpha_at_least=None, alpha_at_most=0.75, complete=False)
    assert found.reach == "The highest alpha that can be reached, if any, is at most 0.75."


def test_with_too_many_sums_of_probabilities_a_bound_is_the_level_refuted():
    probability = np.random.default_rng(0).dirichlet(np.ones(40))
    levels = Levels.of(probability)
    assert (levels.below(0.5), levels.below(probability.min())) == (0.5, 0)
    found = Infeasibility(causes=[], alpha_at_least=2 / 3, alpha_at_most=0.667, complete=True)
    assert found.reach.endswith("at least 0.666666 and at most 0.667.")


def test_many_clashing_lanes_are_counted_apart_from_the_figures():
    depots = [(f"D{number}", "dc", 1, 50) for number in range(6)]
    routes = [row for name, *_ in depots for row in (("Mill", name, None, None), (name, "Town", 60, None))]
    found = found_in(shop(MILL, *depots, TOWN, lanes=lanes(*routes)))
    assert "at most 50; and likewise on 2 more lanes." in texts(found)["lane_clash"]
