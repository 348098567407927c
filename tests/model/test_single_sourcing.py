"""The tabu search over single sources, where DCs hold little more than the markets need."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.integer_recourse import IntegerRecourse
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.reference import assert_agree
from support.tables import table


def packed(seed, markets, dcs, spare, scenarios=1):
    """The DCs hold `spare` more than a hidden assignment of the first scenario's demand needs."""
    rng = np.random.default_rng(seed)
    demand = (
        rng.uniform(10, 60, markets) * np.r_[np.ones((1, markets)), rng.uniform(0.8, 1.1, (scenarios - 1, markets))]
    )
    capacity = np.bincount(np.arange(markets) % dcs, demand[0]) * (1 + spare)
    sites = [("P", "plant", 0, None, None), *((f"D{d}", "dc", 20, capacity[d], None) for d in range(dcs))]
    lanes = [(f"D{d}", f"M{m}", rng.uniform(1, 5)) for d in range(dcs) for m in range(markets)]
    tables = {
        "sites": table(
            "site kind fixed_cost capacity single_source",
            sites + [(f"M{m}", "market", None, None, "yes") for m in range(markets)],
        ),
        "lanes": table("origin destination cost_per_ton", lanes + [("P", f"D{d}", 1) for d in range(dcs)]),
        "products": table("product shortage_cost", [("x", 100)]),
        "demand": table("scenario market quantity", [(f"s{s}", f"M{m}", q) for (s, m), q in np.ndenumerate(demand)]),
    }
    return clscn.Instance.from_tables(tables)


@pytest.mark.parametrize("seed", range(5))
def test_with_no_branching_a_tight_packing_is_found_near_the_optimum(seed):
    instance = packed(seed, markets=20, dcs=4, spare=0.02)
    program = build_model(problem_of(instance), Options(policy="adaptive", alpha=1), Uncancelled()).program
    recourse, first = IntegerRecourse(program.structure, Uncancelled(), {}), program.structure.first
    fixing = recourse.subproblem.given(recourse.subproblem.at(np.ones(len(first))), program.scenarios.values[0])
    fixing.upper[program.chance[0].slacks] = 0
    solved = recourse.solve(fixing, 0, 0)
    optimum = clscn.solve(instance, policy="adaptive", alpha=1, method="monolithic", gap=1e-6).objective
    assert solved.bound < optimum - first.cost.sum() <= solved.cost * (1 + 1e-6) <= 1.03 * (optimum - first.cost.sum())


@pytest.mark.usefixtures("without_the_mip")
@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize("seed", range(3))
def test_benders_agrees_with_the_mip(seed, policy):
    instance, asked = packed(seed, markets=8, dcs=3, spare=0.1, scenarios=4), {"policy": policy, "alpha": 0.75}
    assert_agree(
        clscn.solve(instance, gap=1e-4, **asked), clscn.solve(instance, method="monolithic", gap=1e-4, **asked)
    )
