"""The template, conversions between the forms, and the page that documents the format."""

import csv
import re
import zipfile
from contextlib import suppress

import numpy as np
import pytest
from input_support import LINE, LOOP, read, save_folder

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.input import fingerprint, problem_from_tables, read_problem
from clscn_decomp._files.input.convert import convert, write_example
from clscn_decomp._files.input.example import EXTRA_ROWS, example_tables
from clscn_decomp._files.input.schema import SCHEMAS
from support.cases import ROOT
from support.commands import summary_in
from support.in_process import clscn

NAMES = ("007", "NA", "=1+1", "-x", "-5", "<b>", "<r>&</r>", '"a, b"', "Łódź", "http://example.invalid")


@pytest.mark.parametrize(
    ("target", "form"), [("copy.xlsx", None), ("copy", None), ("copy", "tsv"), ("copy", "csv.gz"), ("copy", "parquet")]
)
def test_a_conversion_keeps_every_name_and_digit(tmp_path, target, form):
    quantities = np.random.default_rng(0).uniform(1, 9, len(NAMES)).tolist()
    rows = "".join(f"\n{name},M,a,{quantity}" for name, quantity in zip(NAMES, quantities, strict=True))
    tables = LOOP | {
        "demand": "scenario,market,product,quantity" + rows,
        "modes": "mode,max_load\nvan,1.234",
        "lanes": "origin,destination,max_load\nP,D,inf\nD,M,",
    }
    (tmp_path / "source").mkdir()
    convert(save_folder(tmp_path / "source", tables), tmp_path / target, form)
    copy = read_problem(tmp_path / target)
    assert copy.scenarios == tuple(name.strip('"') for name in NAMES)
    assert copy.demand[:, 0, 0, 0].tolist() == quantities
    assert fingerprint(copy) == fingerprint(read(tables))


def test_names_are_never_written_as_formulas(tmp_path):
    (tmp_path / "source").mkdir()
    source = save_folder(tmp_path / "source", LINE | {"demand": "scenario,market,quantity\n=1+1,M,1"})
    convert(source, tmp_path / "copy")
    assert (tmp_path / "copy" / "demand.csv").read_text() == "scenario,market,quantity\n'=1+1,M,1\n"
    convert(source, tmp_path / "copy.xlsx")
    with zipfile.ZipFile(tmp_path / "copy.xlsx") as archive:
        assert not any(b"<f>" in archive.read(name) for name in archive.namelist())


def test_nothing_is_overwritten_unasked_and_no_old_table_is_left(tmp_path):
    example, line = tmp_path / "example", tmp_path / "line"
    write_example(example)
    (example / "notes.txt").write_text("mine")
    line.mkdir()
    save_folder(line, LINE)
    with pytest.raises(InstanceError, match="--force"):
        convert(line, example)
    with pytest.raises(InstanceError, match="itself"):
        convert(line, line, force=True)
    convert(line, example, "tsv", force=True)
    assert sorted(path.name for path in example.iterdir()) == ["demand.tsv", "freight.tsv", "notes.txt", "sites.tsv"]


def test_the_template_has_a_note_on_every_column(tmp_path):
    assert not write_example(tmp_path / "book.xlsx").warnings
    with zipfile.ZipFile(tmp_path / "book.xlsx") as archive:
        notes = "".join(archive.read(name).decode() for name in archive.namelist() if name.startswith("xl/comments"))
    assert notes.count("<comment ") == sum(len(schema.columns) for schema in SCHEMAS.values())
    convert(tmp_path / "book.xlsx", tmp_path / "folder")
    assert {path.stem for path in (tmp_path / "folder").iterdir()} == set(example_tables())


def test_each_table_has_a_sample_row_in_the_template():
    without = set(SCHEMAS) - {*example_tables(), *EXTRA_ROWS}
    assert without == {"scenarios", "site_counts", "service_groups"}, "Add a row to EXTRA_ROWS in example.py."


@pytest.mark.parametrize("target", ["book.xlsx", "folder"])
def test_the_sample_rows_extend_the_template_and_survive_converting(tmp_path, target):
    tables = example_tables()
    for name, rows in EXTRA_ROWS.items():
        old = tables.get(name, {})
        count = max(map(len, old.values()), default=0)
        tables[name] = {
            column.name: old.get(column.name, [None] * count) + [(*row, *[None] * 12)[at] for row in rows]
            for at, column in enumerate(SCHEMAS[name].columns)
        }
    problem = problem_from_tables(tables)
    assert not problem.warnings and problem.network.flow_rules and problem.disruptions
    (tmp_path / "source").mkdir()
    for name, columns in tables.items():
        with (tmp_path / "source" / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["A title"], [], columns, *zip(*columns.values(), strict=True)])
    convert(tmp_path / "source", tmp_path / target)
    assert fingerprint(read_problem(tmp_path / "source")) == fingerprint(problem)
    assert fingerprint(read_problem(tmp_path / target)) == fingerprint(problem)
    convert(tmp_path / target, tmp_path / "back")
    assert "dear vans,modes,mode=van,cost_per_ton_km,,1.5" in (tmp_path / "back" / "cases.csv").read_text()


@pytest.mark.parametrize("name", sorted(set(example_tables()) - {"sites", "demand", "products"}))
def test_no_row_of_the_template_silently_applies_to_other_data(name):
    own = {
        "sites": {"site": ["P", "D", "M"], "kind": ["plant", "dc", "market"], "lat": [1, 2, 3], "lon": [1, 2, 3]},
        "products": {"product": ["flour"]},
        "demand": {"market": ["M"], "period": ["2026"], "quantity": [1]},
        "freight": {"unit_cost": [1]},
    }
    assert not problem_from_tables(own).warnings
    columns = example_tables()[name]
    for row in zip(*columns.values(), strict=True):
        left = {column: [cell] for column, cell in zip(columns, row, strict=True)}
        with suppress(InstanceError):
            assert problem_from_tables(own | {name: left}).warnings, row


@pytest.mark.slow
def test_the_template_goes_through_every_step_unchanged(tmp_path):
    clscn("init", cwd=tmp_path)
    assert "--force" in clscn("init", cwd=tmp_path, code=2).stderr
    clscn("convert", "instance.xlsx", "tables", "--format", "parquet", cwd=tmp_path)
    assert "No faults" in clscn("check", "tables", cwd=tmp_path).stdout
    clscn("solve", "tables", "--out", "plan", cwd=tmp_path)
    clscn("calibrate", "tables", "--out", "safe", cwd=tmp_path)
    clscn("report", "instance.xlsx", "safe", "--compare", "plan", cwd=tmp_path)
    page = (tmp_path / "safe" / "report.html").read_text(encoding="utf-8")
    assert "Calibrating took" in page and "Gap of each search" in page and "best possible" not in page
    summary = summary_in(tmp_path / "plan")
    assert summary["status"] == "optimal"
    assert summary["instance_sha256"] == fingerprint(read_problem(tmp_path / "instance.xlsx"))


def test_the_manual_lists_every_table_and_column():
    page = (ROOT / "docs" / "format.md").read_text(encoding="utf-8")
    sections = re.findall(r"^### `(\w+)`\n\n(.*?)\n\n", page, re.MULTILINE | re.DOTALL)
    listed = {name: re.findall(r"(\*\*)?`(\w+)`", text) for name, text in sections}
    assert listed == {
        name: [("**" * column.required, column.name) for column in schema.columns] for name, schema in SCHEMAS.items()
    }
