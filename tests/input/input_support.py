"""Small instances to vary, and ways to save and to read them."""

import csv

import pytest
import xlsxwriter

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._files.input import problem_from_tables, read_problem

LOOP = {
    "sites": """site,kind,technology,fixed_cost,capacity,status,lat,lon
        P,plant,old,100,,,,
        P,plant,new,150.5,40,,,
        D,dc,,20,,,,
        E,dc,,30,,,,
        M,market,,,,,,
        J,collection,,5,,,,
        R,recycling,,6,,,,
        W,disposal,,7,,,,""",
    "products": "product,weight\na,2\nb,3",
    "components": "component,recyclable_fraction\nn,0.5",
    "bom": "product,component,quantity\na,n,4",
    "returns": "product,age,fraction\n,0,0.25",
    "freight": "unit_cost\n1",
    "demand": "scenario,market,product,period,quantity\ns1,M,a,1,10\ns1,M,b,2,20\ns2,M,a,1,30\ns2,M,b,2,40.5",
}
LINE = {"sites": "site,kind\nP,plant\nD,dc\nM,market", "freight": "unit_cost\n1", "demand": "market,quantity\nM,10"}


def rows_of(text):
    return list(csv.reader(line.strip() for line in text.splitlines()))


def columns_of(text):
    return {name: list(cells) for name, *cells in zip(*rows_of(text), strict=True)}


def read(base=LOOP, **changes):
    """Tables are given as CSV text or as objects; None removes one."""
    tables = base | changes
    return problem_from_tables({name: columns_of(t) if isinstance(t, str) else t for name, t in tables.items()})


def faults(base=LOOP, **changes):
    with pytest.raises(InstanceError) as caught:
        read(base, **changes)
    return caught.value.faults


def faults_at(path):
    with pytest.raises(InstanceError) as caught:
        read_problem(path)
    return caught.value.faults


def place(fault):
    return fault.table, fault.row, fault.column


def save_folder(folder, base=LOOP, files=None):
    """`files` maps file names to their exact content, and replaces the tables of the same names."""
    files = files or {}
    replaced = {name.split(".")[0].lower() for name in files}
    for name, text in base.items():
        if name not in replaced:
            (folder / f"{name}.csv").write_text("\n".join(map(str.strip, text.splitlines())), encoding="utf-8")
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def save_workbook(path, base=LOOP, edit=lambda book: None):
    with xlsxwriter.Workbook(path, {"strings_to_numbers": True}) as book:
        for name, text in base.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows_of(text)):
                sheet.write_row(number, 0, row)
        edit(book)
    return path


def lane(problem, origin, destination, mode=0):
    network = problem.network
    names = [site.name for site in network.sites]
    keys = list(zip(network.lanes.origin, network.lanes.destination, network.lanes.mode, strict=True))
    return keys.index((names.index(origin), names.index(destination), mode))
