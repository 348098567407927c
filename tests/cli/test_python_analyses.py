"""What the commands do, called from Python."""

import json
import pickle

import highspy
import numpy as np
import pandas as pd
import pytest

import clscn_decomp as clscn
from support.cases import corner_shop
from support.commands import python


@pytest.fixture
def instance(tmp_path, monkeypatch, capfd):
    """No call may print, or write anywhere but where it is told to."""
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    yield clscn.Instance.from_tables(corner_shop())
    assert (tuple(capfd.readouterr()), list(here.iterdir())) == (("", ""), [])


def demand(quantities):
    return {"scenario": [f"s{n}" for n in range(len(quantities))], "market": ["Town"] * len(quantities)} | {
        "quantity": list(quantities)
    }


def test_evaluate_takes_a_frame_or_a_file_and_a_result_or_its_folder(instance, tmp_path):
    result, frame = clscn.solve(instance, alpha=0.75), pd.DataFrame(demand([5, 30, 31, 54]))
    found = clscn.evaluate(instance, result, demand=frame)
    assert isinstance(found, clscn.Evaluation)
    assert (found.service.demand, found.fill_rate) == (0.5, pytest.approx(95 / 120))
    weights = {"scenario": frame["scenario"].tolist(), "probability": [0.7, 0.1, 0.1, 0.1]}
    assert clscn.evaluate(instance, result, demand=frame, probabilities=weights).service.demand == 0.8

    result.write(plan := tmp_path / "plan")
    frame.to_csv(tmp_path / "new.csv", index=False)
    assert clscn.evaluate(instance, plan, demand=tmp_path / "new.csv", out=plan).service == found.service
    assert json.loads((plan / "evaluation.json").read_text())["service"]["demand"] == 0.5


def test_evaluate_warns_and_refuses(instance):
    result, heard = clscn.solve(instance), []
    found = clscn.evaluate(instance, result, demand=demand([10, 20, 30, 40]), on_progress=heard.append)
    assert (found.own_scenarios, found.warnings) == (4, tuple(fault.problem for fault in heard))
    assert "instance's own" in found.warnings[0]
    for table, text in [(demand([1]) | {"market": ["Atlantis"]}, "Atlantis"), (None, "no rows"), (5, "int")]:
        with pytest.raises(clscn.InstanceError, match=text):
            clscn.evaluate(instance, result, demand=table)
    with pytest.raises(clscn.InstanceError, match="no plan"):
        clscn.evaluate(instance, clscn.solve(instance, budget=1), demand=demand([1]))


def test_calibrate(instance):
    sample, heard = clscn.Instance.from_tables(corner_shop() | {"demand": demand(np.linspace(10, 40, 200))}), []
    result = clscn.calibrate(sample, alpha=0.8, confidence=0.9, on_progress=heard.append)
    assert (result.summary["certificate"]["confidence"], clscn.verify(sample, result)) == (0.9, [])
    assert result.service["demand"] > 0.8 and "Searching on 100 scenarios" in heard[0]
    with pytest.raises(clscn.Uncertified, match="at least"):
        clscn.calibrate(instance)
    with pytest.raises(clscn.InstanceError, match="confidence cannot be 95"):
        clscn.calibrate(sample, confidence=95)
    with pytest.raises(TypeError, match="alfa"):
        clscn.calibrate(sample, alfa=0.8)


def test_sweep_in_memory_and_in_a_folder(instance, tmp_path):
    found = pickle.loads(pickle.dumps(clscn.sweep(instance, alpha=np.array([1, 0.5, 0.75]), beta=0.8)))
    assert (found.varied, found.table["alpha"]) == (["alpha"], [0.5, 0.75, 1])
    assert found.table["objective"] == pytest.approx([230, 270, 310])
    assert [clscn.verify(instance, result) for result in found.results] == [[]] * 3
    (first,) = clscn.sweep(instance, alpha=0.5, out=tmp_path / "sweep").results
    kept, new = clscn.sweep(instance, alpha=[0.5, 1], out=tmp_path / "sweep", resume=True).results
    assert (kept.summary, new.objective) == (first.summary, pytest.approx(310))
    for keywords in ({"alpha": []}, {"alpha": "0.9"}, {"alpha": [[0.9]]}, {"resume": True}):
        with pytest.raises(clscn.InstanceError):
            clscn.sweep(instance, **keywords)


def test_compare(instance):
    found = clscn.compare(instance, alpha=0.75, strengthen=True)
    assert (found.verdict, found.monolithic.summary["options"]["strengthen"]) == ("agree", True)
    assert [found.decomposition.objective, found.monolithic.objective] == pytest.approx([270, 270])


def test_report_and_export(instance, tmp_path):
    lean, full = (clscn.solve(instance, alpha=alpha) for alpha in (0.5, 1))
    files = clscn.report(instance, full, out=tmp_path / "page.html", compare=lean, xlsx=True)
    assert ">80 more<" in files.page.read_text(encoding="utf-8") and files.workbook.is_file()
    with pytest.raises(clscn.InstanceError, match="out="):
        clscn.report(instance, full)
    (highs := highspy.Highs()).silent()
    highs.readModel(str(clscn.export(instance, tmp_path / "model.mps", alpha=0.75)))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(270)


ON_TWO_RANKS = """
import sys
from mpi4py import MPI
import clscn_decomp as clscn

comm = MPI.COMM_WORLD
instance = clscn.read_instance(sys.argv[1]) if comm.rank == 0 else None
swept = clscn.sweep(instance, alpha=[0.5, 1], policy="adaptive", comm=comm)
new = {"scenario": ["a", "b"], "market": ["Town"] * 2, "quantity": [5, 15]}
cost = clscn.evaluate(instance, swept.results[0], demand=new, comm=comm).expected_cost
seen = [round(swept.results[1].objective), round(cost), clscn.compare(instance, comm=comm).verdict]
for call in (
    lambda: clscn.calibrate(instance, comm=comm),
    lambda: clscn.sweep(instance, alpha=[0.5, 1], comm=comm, on_progress=lambda line: 1 / ("optimal" not in line)),
):
    try:
        call()
    except Exception as error:
        seen.append(type(error).__name__)
if everyone := comm.gather([*seen, bool(swept.results[0].tables)]):
    print(everyone)
"""


def test_every_rank_gets_the_same_answer_or_the_same_error(write_instance):
    folder = write_instance(corner_shop() | {"products": {"product": ["tea"], "shortage_cost": [50]}})
    shared = [250, 190, "agree", "Uncertified", "ZeroDivisionError"]
    assert python(ON_TWO_RANKS, folder, ranks=2).stdout.strip() == str([[*shared, True], [*shared, False]])
