"""The mean-value search, pricing, repair and the substitution of modes, forced to work on small networks."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders import integer_recourse, master, mean_value, search, subproblem
from clscn_decomp._engine.benders.integer_recourse import IntegerRecourse
from clscn_decomp._engine.benders.mean_value import MeanValueLp
from clscn_decomp._engine.solver import lp
from clscn_decomp._engine.strategy import ALL_LINKS, FIX_AND_OPTIMISE, MEAN_VALUE
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.commands import summary_in
from support.in_process import clscn as command
from support.random_extensions import random_extended
from support.random_general import random_general
from support.random_network import random_levels, random_tables
from support.reference import assert_agree
from support.strategies import AS_IF_LARGE
from support.tables import table

pytestmark = pytest.mark.usefixtures("without_the_mip")


def adaptive_program(tables, **settings):
    instance = clscn.Instance.from_tables(tables | {"products": table("product shortage_cost", [("x", 100)])})
    options = Options(policy="adaptive", **settings)
    return build_model(problem_of(instance), options, Uncancelled()).program, Monitor(options)


def paper_network(seed, policy):
    (tables, flags), (alpha, beta) = random_extended(seed, most_scenarios=3), random_levels(seed)
    return tables, {"alpha": alpha, "beta": beta, "policy": policy, **flags}


def with_capacities(tables):
    """Without them there is no mean-value search."""
    pairs = zip(tables["sites"]["kind"], tables["sites"]["capacity"], strict=True)
    tables["sites"]["capacity"] = [None if kind == "market" else capacity or 5000 for kind, capacity in pairs]
    return clscn.Instance.from_tables(tables)


@pytest.fixture
def all_links(monkeypatch, strategy):
    """Switches the first-order method on, and lists the bounds before and after each of its runs."""
    bounds, run = [], MeanValueLp._with_all_links

    def recorded(lp, weak, *rest):
        found = run(lp, weak, *rest)
        bounds.append((weak.solution.bound, found.solution.bound))
        return found

    monkeypatch.setattr(MeanValueLp, "_with_all_links", recorded)
    strategy(on=[MEAN_VALUE, ALL_LINKS])
    return bounds


@pytest.mark.parametrize(("policy", "gap"), [("static", 1e-4), pytest.param("adaptive", 1e-2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("draw", [paper_network, random_general])
def test_a_search_as_on_a_large_network_agrees_with_the_mip(draw, policy, gap, monkeypatch, strategy):
    """With and without links as rows. Pools and LPs are made to forget at once what they do not need."""
    for module, name, value in (
        (subproblem, "_CHEAPEST_IN_ROW", 1),
        (master, "_POOL_LIMIT", 12),
        (integer_recourse, "_ALL_BINARIES_BELOW", 0),
        (lp, "_IDLE_SOLVES", 2),
        (mean_value, "_PATIENCE", 2),
    ):
        monkeypatch.setattr(module, name, value)
    steps = []
    for seed in range(2, 8):
        tables, asked = draw(seed, policy)
        instance = with_capacities(tables)
        mip = clscn.solve(instance, method="monolithic", gap=gap, **asked)
        for link_rows in (False, True):
            strategy(**AS_IF_LARGE, link_rows=link_rows)
            assert_agree(clscn.solve(instance, gap=gap, on_iteration=steps.append, **asked), mip)
    assert max(step.counts.get("mean_value_solves", 0) for step in steps) > 5


@pytest.mark.parametrize(("policy", "gap"), [("static", 1e-4), pytest.param("adaptive", 1e-2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("draw", [paper_network, random_general])
def test_cuts_from_rough_duals_agree_with_the_mip(draw, policy, gap, all_links):
    for seed in range(8, 14):
        tables, asked = draw(seed, policy)
        instance = with_capacities(tables)
        assert_agree(*(clscn.solve(instance, method=way, gap=gap, **asked) for way in ("benders", "monolithic")))
    assert all_links


def test_all_links_bring_the_root_near_the_optimum_of_a_location_problem(all_links):
    """Any one DC could serve all markets, so that without the links the LP opens a sliver of each."""
    rng = np.random.default_rng(0)
    dcs, markets = rng.uniform(0, 100, (12, 2)), rng.uniform(0, 100, (40, 2))
    sites = [("P", "plant", 0, 400), *((f"D{d}", "dc", 1500, 400) for d in range(12))]
    lanes = [(f"D{d}", f"M{m}", np.hypot(*(dcs[d] - markets[m]))) for d, m in np.ndindex(12, 40)]
    tables = {
        "sites": table("site kind fixed_cost capacity", sites + [(f"M{m}", "market", None, None) for m in range(40)]),
        "lanes": table("origin destination cost_per_ton", lanes + [("P", f"D{d}", 1) for d in range(12)]),
        "demand": table("market quantity", [(f"M{m}", 10) for m in range(40)]),
    }
    optimum = clscn.solve(clscn.Instance.from_tables(tables), gap=1e-4).objective
    weak, linked = all_links[0]
    assert weak < 0.9 * optimum and 0.98 * optimum < linked <= optimum * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "teams"), [("static", (1, 5)), ("adaptive", (1, 2))])
def test_several_ranks_share_the_search_of_a_regional_network(policy, teams, tmp_path):
    command("generate", "regional", tmp_path / "in", "--scenarios", 10, "--demand", "lognormal")
    for ranks in teams:
        command(
            "solve", tmp_path / "in", "--policy", policy, "--gap", 0.02, "--out", tmp_path / str(ranks), ranks=ranks
        )
    found = [summary_in(tmp_path / str(ranks)) for ranks in teams]
    assert {summary["status"] for summary in found} == {"optimal"}
    assert max(summary["bound"] for summary in found) <= min(summary["objective"] for summary in found)


@pytest.mark.parametrize("seed", range(4, 7))
def test_heuristics_on_the_master_in_the_middle_of_the_roots_cuts(seed, monkeypatch, strategy):
    """Their candidates may split the partition's groups."""
    monkeypatch.setattr(search, "_HEAD_START", 0)
    strategy(on=[FIX_AND_OPTIMISE])
    instance, (alpha, beta) = clscn.Instance.from_tables(random_tables(seed)), random_levels(seed)
    asked = {"alpha": alpha, "beta": beta, "policy": "adaptive", "gap": 0.01}
    assert_agree(clscn.solve(instance, **asked), clscn.solve(instance, method="monolithic", **asked))


def test_rounding_finds_a_solution_wherever_a_shortage_is_allowed(tmp_path):
    """Every mode has a minimum load, so that many sets of rounded lanes do not fit together."""
    command("generate", "paper", tmp_path / "in", "--scenarios", 200, "--demand", "lognormal", "--seed", 6)
    program = build_model(
        problem_of(clscn.read_instance(tmp_path / "in")), Options(policy="adaptive"), Uncancelled()
    ).program
    recourse = IntegerRecourse(program.structure, Uncancelled(), {})
    at_first = recourse.subproblem.at(program.structure.first.largest)
    for values in program.scenarios.values[:40]:
        solved = recourse.solve(recourse.subproblem.given(at_first, values), 0, 0)
        assert solved.bound <= solved.cost < np.inf


def test_a_repair_opens_only_the_cheapest_site_that_helps():
    """The open DC holds 25 of the 30 needed. A second plant would not help, nor would a DC with no lane onward."""
    sites = [("P", "plant", 1, 99), ("Q", "plant", 1, 99), ("M", "market", None, None)]
    sites += [("open", "dc", 5, 25), ("dear", "dc", 9, 25), ("cheap", "dc", 6, 25), ("astray", "dc", 1, 25)]
    lanes = [(plant, dc, 1) for plant in "PQ" for dc in ("open", "dear", "cheap", "astray")]
    tables = {
        "sites": table("site kind fixed_cost capacity", sites),
        "lanes": table("origin destination cost_per_ton", lanes + [(dc, "M", 1) for dc in ("open", "dear", "cheap")]),
        "demand": table("scenario market quantity", [("a", "M", 10), ("b", "M", 30)]),
    }
    (program, monitor), pool = adaptive_program(tables, alpha=1), Pool()
    names = np.array([label.key[0] for label in program.labels.first()])
    with pool.checking(monitor):
        repaired = search.Search(program, pool, monitor).decomposition.repair(np.isin(names, ["P", "open"]))
    assert set(names[repaired]) == {"P", "open", "cheap"}


@pytest.mark.parametrize(
    ("van_limit", "cap", "cost", "at_once"), [(None, None, 40, True), (5, None, 60, False), (None, 45, 50, False)]
)
def test_a_short_load_goes_by_van_unless_that_breaks_a_rule(van_limit, cap, cost, at_once):
    """Ten tons, on two legs. A truck costs 1 a ton but takes 30 or more. A van costs 2, and emits 3 a ton."""
    modes = [("truck", 1, 30, None, 0), ("van", 2, 0, van_limit, 3)]
    tables = {
        "sites": table("site kind", [("P", "plant"), ("D", "dc"), ("M", "market")]),
        "modes": table("mode cost_per_ton_km min_load max_load emissions_per_ton_km", modes),
        "lanes": table("origin destination distance", [("P", "D", 1), ("D", "M", 1)]),
        "demand": table("market quantity", [("M", 10)]),
    }
    program, monitor = adaptive_program(tables, carbon_cap=cap)
    recourse = IntegerRecourse(program.structure, monitor, {})
    fixing = recourse.subproblem.given(recourse.subproblem.at(np.ones(2)), program.scenarios.values[0])
    assert (recourse.solve(fixing, np.inf, 0).cost == pytest.approx(40) and not recourse._mattered.any()) == at_once
    assert recourse.solve(fixing, 0, 100).cost == pytest.approx(cost)
