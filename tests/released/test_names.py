"""The commands, flags, files and Python names that the docs of release 0.1.0 show are still there."""

import shlex
from pathlib import Path

import pytest
import released_runs as runs

import clscn_decomp as clscn
from clscn_decomp import mpisppy_model

STORED = Path(__file__).parent / "0.1.0"
NAMES = runs.read_json(STORED / "names.json")


def missing(released, found):
    return sorted(set(released) - set(found))


def test_python_names_and_their_arguments():
    found = runs.python_names()
    assert missing(NAMES["python"], found) == []
    for name, parameters in NAMES["python"].items():
        assert missing(parameters, found[name]) == [], name
        assert [new for new in missing(found[name], parameters) if "=" not in new and "*" not in new] == [], name
    assert issubclass(clscn.InstanceError, ValueError)
    assert issubclass(clscn.SolverError, RuntimeError)


def test_the_members_of_faults_and_iterations():
    with pytest.raises(clscn.InstanceError) as caught:
        clscn.Instance.from_tables({"sites": {"site": ["P"], "kind": ["palace"]}})
    fault = next(fault for fault in caught.value.faults if fault.column == "kind")
    assert fault.table == "sites"
    assert fault.row is not None
    assert fault.problem in str(fault)
    assert fault.remedy in str(fault)
    seen = []
    result = clscn.solve(clscn.read_instance(runs.EXTENDED), on_iteration=seen.append)
    last = seen[-1]
    assert isinstance(last, clscn.Iteration)
    assert last.objective == pytest.approx(result.objective, rel=1e-3)
    assert min(last.seconds, last.bound, last.gap, len(last.counts)) >= 0


@pytest.mark.parametrize("command", NAMES["flags"])
def test_commands_and_their_flags(command):
    assert missing(NAMES["flags"][command], runs.flags_of(command)) == []


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released runs")
    runs.prepare(folder)
    return folder


@pytest.mark.parametrize("name", runs.RUNS)
def test_a_run_writes_the_same_files_keys_and_columns(name, inputs):
    runs.perform(name, inputs)
    assert missing(runs.names_in(STORED / name), runs.names_in(inputs / name)) == []
    for path in (STORED / name).rglob("summary.json"):
        stored, found = runs.read_json(path), runs.read_json(inputs / path.relative_to(STORED))
        for key in ("format", "policy", "method"):
            assert found[key] == stored[key]
        if name == "defaults":
            assert {key: found["options"][key] for key in stored["options"]} == stored["options"]
        assert (found["objective"] is None) == (stored["objective"] is None)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("--version", 0),
        ("verify shop {stored}/static-benders", 1),
        ("solve shop --alpha 2", 2),
        ("check nowhere", 2),
        ("check extended --budget 0", 3),
        ("solve extended --time-limit 1e-9 --out late", 4),
        ("verify extended {stored}/infeasible", 4),
    ],
)
def test_exit_codes(arguments, code, inputs):
    """tests/cli and tests/cluster have those of signals and failures: 70, 75, 130 and 143."""
    runs.run(arguments.format(stored=shlex.quote(str(STORED))), inputs, code=code)


def test_the_model_for_mpi_sppy():
    assert mpisppy_model.scenario_names_creator(2, start=1) == ["scen1", "scen2"]
    model = mpisppy_model.scenario_creator("scen1", runs.EXTENDED)
    plants, others = [("P1", "old"), ("P1", "new"), ("P2", "old")], ["=D1", "Köln Süd", "C", "R", "X"]
    assert list(model.open) == plants + [(site, "") for site in others]
    assert model.served.is_binary()
    assert model.served_group1.is_binary()
