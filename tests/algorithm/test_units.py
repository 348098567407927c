"""The optimum does not depend on the units in which quantities and money are given."""

import pytest

import clscn_decomp as clscn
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
