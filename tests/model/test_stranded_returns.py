"""Returns that no selection lets leave their market, against trying every selection and against the MIP."""

import itertools

import numpy as np
import pytest

import clscn_decomp as clscn
from clscn_decomp._base.options import Options
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime.cancellation import Uncancelled
from support.tables import table, write_tables

CROSSED = [(10, 2), (2, 10), (10, 10)]  # with one scenario dropped: quantiles of 20 in all, but at most 12 together


def network(returned, min_load, probability=None):
    """One market and two products. Each unit collected saves the purchase of a part."""
    sites = [("P", "plant"), ("D", "dc"), ("M", "market"), ("J", "collection"), ("R", "recycling"), ("W", "disposal")]
    lanes = [(origin, destination, 1, 0) for origin, destination in ("PD", "DM", "JR", "RP", "RW")]
    demand = [
        (k, "M", name, 50, units) for k, row in enumerate(returned) for name, units in zip("xy", row, strict=True)
    ]
    probability = [1 / len(returned)] * len(returned) if probability is None else probability
    return {
        "sites": table("site kind", sites),
        "products": table("product weight", [("x", 1), ("y", 1)]),
        "components": table("component weight recyclable_fraction", [("part", 1, 1)]),
        "bom": table("product component quantity", [("x", "part", 1), ("y", "part", 1)]),
        "costs": table("activity item unit_cost", [("purchase", "part", 100)]),
        "lanes": table("origin destination cost_per_ton min_load", [*lanes, ("M", "J", 1, min_load)]),
        "scenarios": table("scenario probability", list(enumerate(probability))),
        "demand": table("scenario market product quantity returned", demand),
    }


def stranded(tables, folder, beta):
    write_tables(tables, folder)
    program = build_model(read_problem(folder), Options(alpha=1, beta=beta), Uncancelled()).program
    return not program.mixing_sets[-1].quantile.any()


@pytest.mark.parametrize(("min_load", "collected"), [(11, 12), (12, 12), (13, 0), (20, 0)])
def test_returns_are_collected_only_if_one_selection_fills_the_lane(min_load, collected, tmp_path):
    tables = network(CROSSED, min_load)
    assert stranded(tables, tmp_path, 0.6) == (collected == 0)
    for method in ("benders", "monolithic"):
        result = clscn.solve(clscn.Instance.from_tables(tables), alpha=1, beta=0.6, gap=1e-6, method=method)
        assert result.objective == pytest.approx(100 * 102 - 97 * collected)


@pytest.mark.slow
def test_no_returns_are_stranded_that_some_selection_could_collect(tmp_path):
    proved = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        returned, probability = rng.integers(1, 20, (7, 2)), rng.dirichlet(np.ones(7)) if seed % 2 else np.ones(7) / 7
        subsets = (np.array(kept) for kept in itertools.product([False, True], repeat=7))
        most = max(int(returned[kept].min(axis=0).sum()) for kept in subsets if probability[kept].sum() >= 0.55)
        for load in (most, most + 1):
            tables = network(returned.tolist(), load, probability.tolist())
            found = stranded(tables, tmp_path, 0.55)
            assert not found or load > most
            proved += found
    assert proved > 5
