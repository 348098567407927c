import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import clscn_decomp as clscn
from support.cases import ROOT, corner_shop, exact_case
from support.commands import python


@pytest.fixture
def instance():
    return clscn.Instance.from_tables(corner_shop())


def test_every_public_name_exists():
    assert all(hasattr(clscn, name) for name in clscn.__all__)
    assert not hasattr(clscn, "Problem")


def test_a_result_survives_writing_and_reading(instance, out):
    iterations = []
    result = clscn.solve(instance, alpha=np.float32(0.75), seed=np.int64(3), on_iteration=iterations.append)
    assert (result.status, result.open) == ("optimal", {"Mill": "default", "Depot": None})
    assert result.objective == pytest.approx(270)
    assert result.bound == pytest.approx(270, rel=1e-3)
    assert (result.cost["fixed"], result.service) == (150, {"demand": 0.75, "returns": 1})
    assert result.tables["flows"]["quantity"] == pytest.approx([30, 30])
    assert iterations[-1].objective == pytest.approx(270)

    result.write(out)
    stored = clscn.read_result(out)
    assert (stored.summary, stored.tables) == (result.summary, result.tables)
    assert clscn.verify(instance, stored) == clscn.verify(instance, out) == []
    stored.tables["flows"]["quantity"][0] -= 1
    assert clscn.verify(instance, stored)


def test_a_result_can_leave_a_worker_process_with_plans_that_were_on_disk(out):
    instance = clscn.Instance.from_tables(corner_shop() | {"products": {"product": ["x"], "shortage_cost": [9]}})
    for _ in range(2):  # the second solve leaves its plans in the checkpoint's file
        result = clscn.solve(instance, policy="adaptive", checkpoint=out, resume=True)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy.summary, clscn.verify(instance, copy)) == (result.summary, [])


def test_solves_in_threads_leave_standard_output_alone(shop):
    source = """
import sys, clscn_decomp as clscn
from concurrent.futures import ThreadPoolExecutor
instance = clscn.read_instance(sys.argv[1])
print(*ThreadPoolExecutor(3).map(lambda alpha: clscn.solve(instance, alpha=alpha, method="ph").status, (0.5, 0.75, 1)))
"""
    assert python(source, shop).stdout == "optimal optimal optimal\n"


def test_data_frames_are_tables():
    instance = clscn.Instance.from_tables({name: pd.DataFrame(table) for name, table in corner_shop().items()})
    assert (instance.sites, instance.scenarios) == (("Mill", "Depot", "Town"), ("a", "b", "c", "d"))
    assert clscn.solve(instance, alpha=1, method="monolithic").objective == pytest.approx(310)


def test_infeasibility_is_a_status_and_does_not_verify():
    case = exact_case("tiny10")
    instance = clscn.read_instance(case.folder)
    result = clscn.solve(instance, alpha=case.alpha, beta=case.beta, method="monolithic")
    assert (result.status, result.objective, result.open) == ("infeasible", None, None)
    assert "no plan" in str(clscn.verify(instance, result)[0])


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("alpha", [0, 1.01, math.nan, "0.9", True, None, np.array([0.8, 0.9])]),
        ("beta", [-0.5, 90]),
        ("gap", [-1e-9, math.inf, math.nan]),
        ("time_limit", [0, -1, math.nan, "60"]),
        ("seed", [-1, 2**31, 1.5]),
        ("threads", [0, 2.0]),
        ("policy", ["Static", None]),
        ("method", ["simplex"]),
        ("solver_options", [["presolve"], {"presolve": None}, {"mip_abs_gap": math.nan}]),
        ("strengthen", [True]),
        ("solver", ["cbc"]),
    ],
)
def test_a_bad_option_is_named(instance, name, values):
    for value in values:
        with pytest.raises(clscn.InstanceError, match=f"option {name} ") as raised:
            clscn.solve(instance, **{name: value})
        assert len(raised.value.faults) == 1


def test_a_path_in_place_of_an_instance_is_explained(shop):
    with pytest.raises(TypeError, match="read_instance"):
        clscn.solve(shop)


def test_the_library_is_silent_and_leaves_the_process_alone(shop):
    source = """
import os, signal, sys
def state():
    return signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM), os.environ.get("OMP_NUM_THREADS")
os.environ = {name: value for name, value in os.environ.items() if "THREADS" not in name}
before = state()
import clscn_decomp as clscn
for method in ("benders", "monolithic"):
    assert clscn.solve(clscn.read_instance(sys.argv[1]), method=method).status == "optimal"
assert state() == before
assert "mpi4py.MPI" not in sys.modules
"""
    done = python(source, shop)
    assert done.stdout == done.stderr == ""


def test_the_manuals_first_example_prints_what_it_says(tmp_path):
    manual = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    source, printed = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", manual, re.DOTALL).groups()
    assert python(source, cwd=tmp_path).stdout == printed
