"""What the studies keep: baselines and alternatives in a result's folder, and a study's tables above its results."""

import csv
import hashlib
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import msgspec

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import replacing_file, replacing_files
from clscn_decomp._network.results.record import Summary, Table

from .summary_file import read_json, result_sha256, write_json
from .table_file import read_table, write_table

BASELINES, STUDY, STUDY_TABLE, REGRET_TABLE = "baselines.json", "study.json", "study.csv", "regret.csv"
DESIGNS, ALTERNATIVES, ALTERNATIVES_TABLE = "alternatives", "alternatives/search.json", "alternatives.csv"
NOT_RUN = "not_run"


class Baseline(msgspec.Struct, frozen=True):
    """Another design, priced on a result's scenarios.

    If it cannot reach the service levels, `summary` is its plan for the highest alpha that it can reach, or else its
    adaptive plan with every level at 0. Where it has no plan even so, `summary.objective` is None.
    """

    name: Literal["mean_value", "existing"]
    reaches_alpha: bool | None  # None if time ran out before that was known
    summary: Summary
    design: Table  # as design.csv; without rows if no such design was found


class Baselines(msgspec.Struct, frozen=True):
    result_sha256: str
    baselines: list[Baseline]


class Alternative(msgspec.Struct, frozen=True):
    """What it costs to decide one site the other way."""

    site: str
    open: bool  # in the result
    lower: float  # proved; inf if the reverse is infeasible, -inf if nothing is known
    upper: float | None  # the cost of a verified plan
    verdict: Literal["firm", "toss-up", "open"]
    design: str | None = None  # of a toss-up: its file, from the result's folder


class Reversals(msgspec.Struct, frozen=True):
    result_sha256: str
    within: float
    rows: list[Alternative]


class CaseRow(msgspec.Struct, frozen=True):
    case: str
    folder: str  # of its result, in the study's
    summary: Summary | None  # None until it is solved


class Regret(msgspec.Struct, frozen=True):
    """The design of one case, run in another."""

    design: str
    case: str
    status: str  # of that solve, or not_run
    objective: float | None
    regret: float | None
    key: str = ""  # tells whether it still holds, when the study is resumed


class StudyTables(msgspec.Struct, frozen=True):
    cases: list[CaseRow]
    regret: list[Regret]


def read_baselines(folder: Path, summary: Summary) -> list[Baseline]:
    """Those of this result. Like the other readers, it raises InstanceError if a file is damaged."""
    return found.baselines if (found := read_json(folder / BASELINES, Baselines, summary)) else []


def write_baselines(baselines: Sequence[Baseline], folder: Path, summary: Summary) -> None:
    write_json(Baselines(result_sha256(summary), list(baselines)), folder / BASELINES)


def read_alternatives(folder: Path, summary: Summary) -> Reversals | None:
    return read_json(folder / ALTERNATIVES, Reversals, summary)


def read_designs(found: Reversals, folder: Path) -> dict[str, Table]:
    """Of the toss-ups, by site. One whose file is gone or damaged is left out."""
    designs = {}
    for row in (row for row in found.rows if row.design):
        with suppress(InstanceError):
            designs[row.site] = read_table("design", folder / design_file(row.site))
    return designs


def design_file(site: str) -> str:
    return f"{DESIGNS}/{file_name(site)}.csv"


def write_alternatives(found: Reversals, designs: Mapping[str, Table], folder: Path) -> None:
    earlier = read_json(folder / ALTERNATIVES, Reversals)
    with replacing_files(folder / DESIGNS) as draft:
        for site, design in designs.items():
            write_table(design, draft / Path(design_file(site)).name)
    rows = [msgspec.structs.asdict(row) for row in found.rows]
    # JSON has no infinity, and the reader takes it as text.
    spelt = [row | {"lower": repr(row["lower"])} for row in rows]
    write_json(msgspec.structs.asdict(found) | {"rows": spelt}, folder / ALTERNATIVES)
    numbered = [row | {"open": int(row["open"])} for row in rows]
    write_rows(numbered, Alternative.__struct_fields__, folder / ALTERNATIVES_TABLE)
    for site in {row.site for row in (earlier.rows if earlier else ()) if row.design} - set(designs):
        (folder / design_file(site)).unlink(missing_ok=True)


def remove_studies(folder: Path) -> None:
    """They describe a plan that is being replaced. Files of the user's own stay."""
    with suppress(InstanceError, OSError):
        if read_json(folder / BASELINES, Baselines):
            (folder / BASELINES).unlink()
    with suppress(InstanceError, OSError):
        if found := read_json(folder / ALTERNATIVES, Reversals):
            designs = [design_file(row.site) for row in found.rows if row.design]
            for name in (*designs, ALTERNATIVES_TABLE, ALTERNATIVES):
                (folder / name).unlink(missing_ok=True)
            (folder / DESIGNS).rmdir()


def read_study(folder: Path) -> StudyTables | None:
    return read_json(folder / STUDY, StudyTables)


def read_study_around(result: Path, summary: Summary) -> StudyTables | None:
    """The study that a result belongs to, if any. It is the case whose `folder` is the result's."""
    result = result.resolve()
    with suppress(InstanceError):  # the folder above may be anyone's
        for row in study.cases if (study := read_study(result.parent)) else ():
            if row.folder == result.name and row.summary and result_sha256(row.summary) == result_sha256(summary):
                return study
    return None


def study_rows(study: StudyTables) -> list[dict[str, Any]]:
    """The rows of study.csv, all with the same keys."""
    rows = []
    for one in study.cases:
        row: dict[str, Any] = {"case": one.case, "status": NOT_RUN, "objective": None, "bound": None, "gap": None}
        if summary := one.summary:
            row |= {key: getattr(summary, key) for key in ("objective", "bound", "gap")}
            row["status"] = summary.status.value
        if summary and summary.service and summary.cost:
            row |= {"demand_service": summary.service.demand, "returns_service": summary.service.returns}
            row |= {f"service_{name}": level for name, level in (summary.service.groups or {}).items()} | summary.cost
        rows.append(row)
    blank = dict.fromkeys(key for row in rows for key in row)
    return [blank | row | {"folder": one.folder} for row, one in zip(rows, study.cases, strict=True)]


def write_study(study: StudyTables, folder: Path) -> None:
    write_json(study, folder / STUDY)
    write_rows(rows := study_rows(study), list(rows[0]), folder / STUDY_TABLE)
    write_rows(list(map(msgspec.structs.asdict, study.regret)), Regret.__struct_fields__[:-1], folder / REGRET_TABLE)


def write_rows(rows: Sequence[dict[str, Any]], columns: Sequence[str], file: Path) -> None:
    with replacing_file(file) as draft:
        write_table({name: [row[name] for row in rows] for name in columns}, draft)


def check_own_table(file: Path, columns: Sequence[str]) -> None:
    """Raise InstanceError if the file is there, and does not start with these columns."""
    with suppress(OSError, csv.Error, UnicodeError), file.open(encoding="utf-8-sig") as lines:
        if next(csv.reader(lines), [])[: len(columns)] == list(columns):
            return
    if os.path.lexists(file):
        raise InstanceError([Fault("This would replace a file that clscn did not write.", "Move it.", str(file))])


def file_name(name: str) -> str:
    """A user's name as that of one file or folder, on any system. One that has to change gets its hash added."""
    safe = re.sub(r"[^\w .,+%=()-]", "_", name).strip(" .-").encode()[:120].decode(errors="ignore")
    taken = re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.(csv|json)", safe, re.IGNORECASE)
    if safe == name and not taken:
        return name
    return f"{safe.replace('.', '_')}~{hashlib.sha256(name.encode()).hexdigest()[:8]}".lstrip("~")
