"""Progressive hedging, alone and before Benders, against known optima and the monolithic MIP."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._analysis import methods as _methods
from clscn_decomp._base.options import Options
from clscn_decomp._engine.hedging import bundles, worker
from clscn_decomp._files.input import read_problem
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.cases import corner_shop, exact_case
from support.random_extensions import random_extended
from support.random_network import random_levels

POLICIES = ["static", "adaptive"]


def solve_case(case, **settings):
    instance = clscn.read_instance(case.folder)
    return clscn.solve(instance, alpha=case.alpha, beta=case.beta, policy=case.policy, **settings)


def counts(result, name):
    return result.tables["iterations"][name][-1]


def assert_near(case, result):
    assert case.lower - 0.1 <= result.objective <= 1.01 * case.upper
    assert result.bound <= case.upper + 0.1
    assert result.status == ("optimal" if result.gap <= 1e-3 else "stalled")
    assert result.service["demand"] >= case.alpha - 1e-9
    assert result.service["returns"] >= case.beta - 1e-9


@pytest.mark.parametrize(("name", "policy"), [("tiny04", "static"), ("tiny04", "adaptive")])
def test_hedging_stops_by_itself_near_the_optimum_and_prints_nothing(name, policy, capfd):
    result = solve_case(case := exact_case(name, policy), method="ph")
    assert_near(case, result)
    assert counts(result, "bundles") == 4
    assert counts(result, "nodes") == 0  # Benders did not help
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("policy", [pytest.param("static", marks=pytest.mark.slow), "adaptive"])
def test_the_bound_holds_where_large_bundles_are_relaxed(policy, monkeypatch):
    monkeypatch.setattr(bundles, "_MOST_COLUMNS", 1)
    monkeypatch.setattr(worker, "_MOST_BINARIES", 0)
    assert_near(case := exact_case("tiny09", policy), solve_case(case, method="ph", bundles=2))


def shop():
    tables = corner_shop() | {"products": {"product": ["product"], "shortage_cost": [1]}}
    return clscn.Instance.from_tables(tables)


@pytest.mark.parametrize(("policy", "optimum"), [("static", 270), ("adaptive", 150 + (4 * 60 + 40) / 4)])
def test_one_bundle_is_exact_and_serves_what_alpha_asks_although_shortage_is_cheaper(policy, optimum):
    result = clscn.solve(shop(), alpha=0.75, policy=policy, method="ph", bundles=1)
    assert (result.status, result.objective, result.service["demand"]) == ("optimal", pytest.approx(optimum), 0.75)


def test_the_weights_raise_the_bound_above_that_of_bundles_on_their_own():
    # On its own each scenario of 10 to 40 units would be the one given up, for 150 + 25 in all.
    result = clscn.solve(shop(), alpha=0.75, policy="adaptive", method="ph", bundles=99)
    assert counts(result, "bundles") == 4
    assert result.objective == pytest.approx(220)
    assert 200 < result.bound <= 220 + 1e-6


@pytest.mark.parametrize("policy", POLICIES)
def test_an_infeasible_instance_is_proved_so(policy):
    case = exact_case("tiny10", policy)
    options = Options(alpha=case.alpha, beta=case.beta, policy=policy, method="ph")
    assert _methods.solve(read_problem(case.folder), Pool(), Monitor(options)).status == "infeasible"


@pytest.mark.parametrize("policy", POLICIES)
def test_a_single_scenario(policy):
    case = exact_case("surplus-parts", policy)
    case.assert_solved(solve_case(case, method="ph").summary)


@pytest.mark.parametrize("seed", [4, pytest.param(33, marks=pytest.mark.slow)])  # feasible, and with service groups
@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.slow
def test_the_optional_rules_hold_under_hedging(seed, policy):
    tables, settings = random_extended(seed)
    instance, (alpha, beta) = clscn.Instance.from_tables(tables), random_levels(seed)
    settings |= {"alpha": alpha, "beta": beta, "policy": policy, "gap": 1e-5}
    whole = clscn.solve(instance, method="monolithic", strengthen=True, **settings)
    alone, before = clscn.solve(instance, method="ph", **settings), clscn.solve(instance, hedging_rounds=4, **settings)
    assert (before.status, whole.status, "service_groups" in tables) == ("optimal", "optimal", True)
    slack = 2e-5 * abs(whole.objective)
    assert alone.bound - slack <= whole.objective <= alone.objective + slack
    assert before.objective == pytest.approx(whole.objective, abs=slack)


@pytest.mark.parametrize("policy", POLICIES)
def test_hedging_rounds_before_benders_keep_the_optimum(policy):
    result = solve_case(case := exact_case("tiny04", policy), hedging_rounds=4, bundles=2, gap=1e-4)
    case.assert_solved(result.summary, gap=1e-4)
    assert counts(result, "hedging_rounds") == 4


def test_a_snapshot_holds_the_weights_and_a_later_run_starts_from_them():
    case = exact_case("tiny04", "adaptive")
    problem, options = read_problem(case.folder), Options(alpha=case.alpha, policy="adaptive", method="ph")
    first = _methods.Solve(problem, Pool(), Monitor(options))
    first.run()
    saved, seen = first.snapshot(), []
    assert saved["weights"].any()

    def after_one_round():
        if again.monitor.counts["hedging_rounds"] == 1:
            seen.append(again.snapshot()["weights"])
        return bool(seen)

    again = _methods.Solve(problem, Pool(), Monitor(options, interrupted=after_one_round))
    again.run(restored=saved)
    assert np.array_equal(seen[0], saved["weights"])


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"bundles": 2}, "bundles has no meaning without progressive hedging"),
        ({"method": "ph", "bundles": 0}, "bundles cannot be 0"),
        ({"method": "ph", "hedging_rounds": 2}, "hedging_rounds has no meaning for the method ph"),
        ({"hedging_rounds": -1}, "hedging_rounds cannot be -1"),
    ],
)
def test_options_that_make_no_sense_are_refused(settings, complaint):
    with pytest.raises(clscn.InstanceError, match=complaint):
        clscn.solve(shop(), **settings)
