"""The optimum does not depend on the units in which quantities and money are given."""

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.subproblem import Subproblem
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.reference import WAYS
from support.tables import table


def depots(units, money):
    """Quantities are multiplied by `units`, and all costs by `money`. Three DCs differ little in price."""
    sites = [("P", "plant", 100 * money, None), *((f"M{k}", "market", None, None) for k in range(3))]
    sites += [(f"D{k}", "dc", (3 + k) * money, 35 * units) for k in range(3)]
    lanes = [("P", f"D{k}", (1 - k / 10) * money / units) for k in range(3)]
    lanes += [(f"D{k}", f"M{m}", (1 + (k + 2 * m) % 3 / 5) * money / units) for k in range(3) for m in range(3)]
    demand = [(f"s{s}", f"M{m}", (10 + 7 * (s + m * s + m) % 11) * units) for s in range(4) for m in range(3)]
    return clscn.Instance.from_tables(
        {
            "sites": table("site kind fixed_cost capacity", sites),
            "products": table("product shortage_cost", [("x", 3 * money / units)]),
            "lanes": table("origin destination cost_per_ton", lanes),
            "demand": table("scenario market quantity", demand),
        }
    )


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("policy", ["static", "adaptive"])
@pytest.mark.parametrize(("units", "money"), [(1e7, 0.001), (1e6, 1e10)])
def test_the_optimum_in_other_units(units, money, policy, way):
    asked = {"alpha": 0.75, "policy": policy, "gap": 1e-6}
    optimum = money * clscn.solve(depots(1, 1), method="monolithic", **asked).objective
    result = clscn.solve(depots(units, money), **asked, **WAYS[way])
    assert result.bound <= optimum * (1 + 1e-7)
    if way != "ph":
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=2e-6))


@pytest.mark.parametrize(("noise", "left"), [(1e-7, 0.0), (2e-9, 2e-9)])
def test_rounding_errors_beside_huge_quantities_are_dropped_where_they_break_a_row(noise, left, monkeypatch):
    """A plant that is not used makes `noise` units, for which it would need 40 times as many parts."""
    tables = {
        "sites": table("site kind", [("near", "plant"), ("far", "plant"), ("D", "dc"), ("M", "market")]),
        "lanes": table("origin destination cost_per_ton", [("near", "D", 1), ("far", "D", 9), ("D", "M", 1)]),
        "products": table("product shortage_cost", [("bike", 100)]),
        "components": table("component", [("cell",)]),
        "bom": table("product component quantity", [("bike", "cell", 40)]),
        "demand": table("scenario market product quantity", [("s", "M", "bike", 1e7)]),
    }
    problem = problem_of(clscn.Instance.from_tables(tables))
    program = build_model(problem, Options(policy="adaptive"), Uncancelled()).program
    sub = Subproblem(program.structure, Uncancelled(), {}, binaries=True)
    sub.solve(fixing := sub.given(sub.at(program.structure.first.program.upper), program.scenarios.values[0]))
    exact = sub.lp.values()
    made = next(
        k for k, (family, key, _) in enumerate(program.labels.columns()) if (family, key[0]) == ("produce", "far")
    )
    assert exact[made] == 0
    monkeypatch.setattr(sub.lp, "values", lambda: exact + noise * (np.arange(len(exact)) == made))
    found = sub.solution(fixing)
    assert found[made] == left
    assert np.delete(found, made) == pytest.approx(np.delete(exact[sub.x], made))
