"""What is written is what is read, and a damaged folder says what is wrong with it."""

import csv
import json
import math
import pickle
import shutil
import subprocess
import sys

import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from worked_example import contents, example_plan, example_problem, example_record, plan_rows, record_of

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._base.status import Status
from clscn_decomp._files.store import read_record, write_record
from clscn_decomp._files.store.plans_file import EncodedPlans, encode, write_plans
from clscn_decomp._files.store.table_file import read_table, write_table
from clscn_decomp._network.results import outcome
from clscn_decomp._network.results.record import Labels
from clscn_decomp._verify import verify, why_unverifiable

PROBLEM = example_problem()
PLANS = "scenario_plans/plans.parquet"


def edit(path, old, new):
    assert old in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_awkward_names_and_all_digits_come_back(policy, tmp_path):
    names = {
        "P1": "007",
        "D1": "NA",
        "M": "a,b",
        "C": "=1+1",
        "R": "Łódź 東京",
        "X": "''@x",
        "old": "-x",
        "road": 'a"b',
    }
    problem = example_problem(names=names | {"A": "+A1", "low": "1e3"})
    third = {("purchase", "P1", "K", "2"): 4 + 1 / 3, ("hold_component", "P1", "K", "2"): 1 / 3}
    record = record_of(problem, policy, example_plan(PROBLEM, policy, third))
    write_record(record, tmp_path / "new" / "plan")
    back = read_record(tmp_path / "new" / "plan")
    assert contents(back) == contents(record)
    assert verify(problem, back) == []
    with (tmp_path / "new/plan/design.csv").open(encoding="utf-8-sig") as file:
        assert {row["site"] for row in csv.DictReader(file)} == {"007", "P2", "NA", "D2", "'=1+1", "Łódź 東京", "'''@x"}


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(st.text("'=+-@ \t\r\n\",1.a"), st.floats(allow_nan=False))
@example("-1", 1e-300)
def test_any_text_comes_back_and_none_is_a_formula(tmp_path_factory, text, quantity):
    path = tmp_path_factory.getbasetemp() / "operations.csv"
    table = {"activity": [text], "site": [text], "item": [text], "period": [text], "quantity": [quantity]}
    write_table(table, path)
    assert read_table("operations", path) == table
    with path.open(encoding="utf-8-sig", newline="") as file:
        cell = next(csv.DictReader(file))["site"]
    if cell.lstrip().startswith(tuple("=+-@")):
        assert math.isfinite(float(cell))


@pytest.mark.parametrize(("limit", "stored"), [(None, None), (math.inf, "inf"), (60.0, 60)])
def test_the_summary_is_strict_json(limit, stored, tmp_path):
    record = record_of(PROBLEM, "static", None, status=Status.TIME_LIMIT, bound=-math.inf, time_limit=limit)
    write_record(record, tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert (summary["format"], summary["bound"], summary["options"]["time_limit"]) == (1, None, stored)
    assert "highspy" in summary["versions"]
    assert (tmp_path / "flows.csv").read_text(
        encoding="utf-8"
    ) == "\ufefforigin,destination,mode,item,period,quantity,used,distance,transport_cost\n"
    assert contents(read_record(tmp_path)) == contents(record)


def test_later_keys_and_columns_are_tolerated(tmp_path):
    record = example_record("static")
    record.tables["design"]["emissions"] = ["0"] * 8
    write_record(record, tmp_path)
    edit(tmp_path / "summary.json", b'"service": {', b'"water": 3, "service": {"regions": {"north": 1},')
    edit(tmp_path / "summary.json", b'"cost": {', b'"cost": {"fees": 0,')
    assert verify(PROBLEM, read_record(tmp_path)) == []


def test_scenario_plans_are_verified_but_not_written_on_request(tmp_path):
    record = example_record("adaptive", scenario_plans=False)
    assert why_unverifiable(record) is None
    write_record(record, tmp_path)
    assert not (tmp_path / "scenario_plans").exists()
    assert why_unverifiable(read_record(tmp_path))


def test_scenario_plans_stream_by_batch_and_survive_being_saved_again(tmp_path, monkeypatch):
    monkeypatch.setattr(outcome, "BATCH_ROWS", 1)
    record = example_record("adaptive")
    write_record(record, tmp_path)
    assert [len(batch.quantity) for batch in read_record(tmp_path).scenario_plans] == [14, 8]
    pq.write_table(pq.read_table(tmp_path / PLANS), tmp_path / PLANS, row_group_size=3)
    assert plan_rows(read_record(tmp_path)) == plan_rows(record)
    assert verify(PROBLEM, read_record(tmp_path)) == []


@pytest.mark.parametrize("count", [0, 1, 15])
def test_plans_that_were_encoded_apart_make_one_ordinary_parquet_file(count, tmp_path):
    (batch,) = example_record("adaptive").scenario_plans
    names = [[f"{name}{at}" for name in batch.scenario.names] for at in range(count)]
    batches = [batch._replace(scenario=Labels(some, batch.scenario.codes)) for some in names]
    plans = EncodedPlans()
    for one in batches:
        plans.add(pickle.loads(pickle.dumps(encode(one))))
    plans.finish()
    write_plans(plans, path := tmp_path / "plans.parquet")
    table = pq.read_table(path, page_checksum_verification=True)
    assert (pq.read_metadata(path).num_rows, pq.read_metadata(path).num_row_groups) == (22 * count, count)
    assert table["quantity"].to_pylist() == batch.quantity.tolist() * count
    assert len(pq.read_table(path, filters=[("scenario", "==", f"mid{count - 1}")])) == 14 * bool(count)


def test_a_result_can_be_written_over_its_own_source(tmp_path):
    record = example_record("adaptive")
    write_record(record, tmp_path)
    write_record(read_record(tmp_path), tmp_path)
    assert contents(read_record(tmp_path)) == contents(record)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "no result here"),
        (lambda at: (at / "summary.json").write_text('{"format": 1, "sta'), "summary.json: This is not a whole"),
        (lambda at: (at / "summary.json").write_text('{"format": 2}'), "format 2, and this release .* Upgrade"),
        (lambda at: edit(at / "summary.json", b'"optimal"', b'"great"'), r"summary.json: .*\$.status"),
        (lambda at: (at / "flows.csv").unlink(), "flows.csv: The file cannot be read"),
        (lambda at: (at / "flows.csv").write_bytes(b"\xff\xfe\x00"), "flows.csv: The file is not CSV"),
        (lambda at: edit(at / "flows.csv", b"quantity", b"amount"), "flows.csv, row 1: The header lacks quantity"),
        (lambda at: edit(at / "outcomes.csv", b"260.0", b"lots"), r"row \d, column cost: 'lots' is not a number"),
        (lambda at: edit(at / "outcomes.csv", b",260.0", b""), r"row \d: The row has 5 values for 6 columns"),
        (lambda at: (at / PLANS).write_bytes((at / PLANS).read_bytes()[:-20]), "plans.parquet: .* as Parquet"),
        (lambda at: edit(at / PLANS, b"road", b"rood"), "plans.parquet: .* as Parquet"),
        (lambda at: pq.write_table(pq.read_table(at / PLANS).drop("item"), at / PLANS), "lacks the columns item"),
    ],
)
def test_damage_is_named(damage, message, tmp_path):
    write_record(example_record("adaptive"), tmp_path / "plan")
    damage(tmp_path / "plan")
    with pytest.raises(InstanceError, match=message):
        verify(PROBLEM, read_record(tmp_path / "plan"))


def test_a_static_result_loads_neither_pyarrow_nor_a_solver(tmp_path):
    write_record(example_record("static"), tmp_path)
    script = """
import sys
import clscn_decomp._network.results.accounts, clscn_decomp._verify
from clscn_decomp._files.store import read_record, write_record
write_record(read_record(sys.argv[1]), sys.argv[1])
sys.exit(str({"pyarrow", "pyomo", "highspy"} & set(sys.modules) or "") or 0)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, timeout=60)
