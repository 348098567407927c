"""A table whose blocks are parsed apart, as ranks do, reads exactly as it does in one piece."""

import gzip

import pytest

from clscn_decomp import InstanceError
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._files.input import fingerprint, read_problem
from clscn_decomp._files.input.formats import delimited
from support.cases import corner_shop

TABLE = "scenario;market;quantity;note\n" + "".join(f"Año {k};Town;{k}.5;\n" for k in range(300))
LATE = "Año 250;Town;250.5;"
FORMS = {
    "plain": (TABLE.encode(), True),
    "byte order mark and title": (("Demand\n\n" + TABLE).replace("\n", "\r\n").encode("utf-8-sig"), True),
    "code page": (TABLE.encode("cp1252"), True),
    "gzip": (gzip.compress(TABLE.encode()), True),
    "decimal comma": (TABLE.replace(".", ",").encode(), True),
    "thousands": (TABLE.replace(LATE, "Año 250;Town;1,250;").encode(), True),
    "both marks": (TABLE.replace("1.5", "1.500").replace("250.5", "250,5").encode(), True),
    "no number": (TABLE.replace(LATE, "Año 250;Town;many;").encode(), True),
    "short and blank rows": (TABLE.replace(LATE, "\nAño 250;Town;3\n").encode(), True),
    "long row": (TABLE.replace(LATE, LATE + ";7").encode(), False),
    "note of many lines": (TABLE.replace(LATE, LATE + '"' + "x;Town;1;\n" * 99 + '"').encode(), False),
    "open quote": (TABLE.replace(LATE, LATE + '"').encode(), False),
    "utf-16": (TABLE.encode("utf-16"), False),
}


def outcome(folder, ranks=None):
    try:
        problem = read_problem(folder, ranks)
    except InstanceError as error:
        return error.faults
    return fingerprint(problem), problem.warnings


@pytest.mark.parametrize("form", FORMS)
def test_shared_parsing_changes_nothing(form, write_instance, monkeypatch):
    (content, is_shared), folder = FORMS[form], write_instance(corner_shop())
    (folder / "demand.csv").write_bytes(content)
    expected, runner, shared, honest = outcome(folder), Runner(), [], delimited.TextFile._gathered_on
    runner.ranks = 2
    monkeypatch.setattr(delimited, "_BLOCK", 320)
    monkeypatch.setattr(delimited.TextFile, "_gathered_on", lambda *given: shared.append(honest(*given)) or shared[-1])
    assert outcome(folder, runner) == expected
    assert any(shared) == is_shared
