"""What calamine does not show of an .xlsx worksheet: hidden rows and columns, and formulas that were never calculated.

It reads such a formula as 0 or as a blank, and a blank capacity is unlimited.
"""

import re
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from posixpath import join, normpath
from xml.etree.ElementTree import Element, fromstring, iterparse
from zipfile import ZipFile

from xlsxwriter.utility import xl_cell_to_rowcol

from clscn_decomp._files.input.limits import MAX_COLUMNS

# Excel's Solver keeps its settings in the sheet's far corner, which would make a grid of 17 billion cells.
_SOLVER_SETTING = re.compile(rb'<c r="(XFD1048\d{3})"[^>]*?(?:/>|>.*?</c>)', re.DOTALL)


@dataclass
class Unseen:
    """Positions count from 0."""

    rows: list[int] = field(default_factory=list)
    columns: list[int] = field(default_factory=list)
    uncalculated: list[tuple[int, int]] = field(default_factory=list)  # row and column
    end: tuple[int, int] = (0, 0)  # the last row and the last column that hold anything
    solver_cell: str = ""  # the first of the settings of Excel's Solver, if the sheet has them
    trimmed: BytesIO | None = None  # then a copy of the workbook without them


def unseen_in(path: Path, sheet: str) -> Unseen:
    unseen, row = Unseen(), -1
    with ZipFile(path) as archive:
        book, links = (fromstring(archive.read(part)) for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels"))
        targets = {link.get("Id"): normpath(join("/xl", link.attrib["Target"]))[1:] for link in links}
        entries = {entry.get("name"): entry.attrib for entry in book.iterfind("{*}sheets/{*}sheet")}
        (part,) = (targets[value] for key, value in entries[sheet].items() if key.endswith("}id"))
        xml = archive.read(part)
        if setting := _SOLVER_SETTING.search(xml):
            xml, unseen.solver_cell, unseen.trimmed = _SOLVER_SETTING.sub(b"", xml), setting[1].decode(), BytesIO()
            with ZipFile(unseen.trimmed, "w") as copy:
                for name in archive.namelist():
                    copy.writestr(name, xml if name == part else archive.read(name))
            unseen.trimmed.seek(0)
    # Libraries store 0 or nothing for a formula, and ask the spreadsheet program to calculate on opening.
    awaits = any(setting.get("fullCalcOnLoad") in ("1", "true") for setting in book.iterfind("{*}calcPr"))
    for _, element in iterparse(BytesIO(xml)):
        if element.tag.endswith("}col") and _is_hidden(element, "width"):
            unseen.columns += range(int(element.attrib["min"]) - 1, min(int(element.attrib["max"]), MAX_COLUMNS))
        elif element.tag.endswith("}row"):
            row = int(element.get("r", row + 2)) - 1
            unseen.rows += [row] * _is_hidden(element, "ht")
            unseen.uncalculated += [(row, column) for column in _uncalculated(element, awaits)]
            if last := next((cell.get("r", "A1") for cell in reversed(element) if len(cell)), None):
                unseen.end = row, max(unseen.end[1], xl_cell_to_rowcol(last)[1])
            element.clear()
    return unseen


def _uncalculated(row: Element, awaits_calculation: bool) -> list[int]:
    namespace, columns, column = row.tag.removesuffix("row"), [], -1
    for cell in row if row.find(f"*/{namespace}f") is not None else ():
        column = xl_cell_to_rowcol(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
        if cell.find(f"{namespace}f") is not None and cell.find(f"{namespace}is") is None:
            value = cell.findtext(f"{namespace}v") or ""
            # The type "str" with no value is a formula whose result is the empty text.
            if value in ("", "0") if awaits_calculation else not value and cell.get("t") != "str":
                columns.append(column)
    return columns


def _is_hidden(element: Element, size: str) -> bool:
    return element.get("hidden") in ("1", "true") or element.get(size) == "0"
