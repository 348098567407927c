"""What the studies keep: baselines and alternatives in a result's folder, and a study's tables above its results."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import msgspec

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._base.files import check_replaceable, has_columns, replacing_files
from clscn_decomp._network.results.record import Summary, Table

from .summary_file import read_json, result_sha256, write_json
from .table_file import read_table, write_rows, write_table

BASELINES, STUDY, STUDY_TABLE, REGRET_TABLE = "baselines.json", "study.json", "study.csv", "regret.csv"
DESIGNS, ALTERNATIVES, ALTERNATIVES_TABLE = "alternatives", "alternatives/search.json", "alternatives.csv"
NOT_RUN, OTHER_BRANCHES = "not_run", "other_branches"  # the statuses of a solve that did not take place

BaselineName = Literal["mean_value", "existing", "no_waiting"]
DecisionKind = Literal["use", "open", "close", "resize", "open_date", "close_date", "resize_date"]

_IS_DESIGN, _IS_ALTERNATIVES = has_columns("site", "kind", "open"), has_columns("site", "lower", "upper", "verdict")


class Baseline(msgspec.Struct, frozen=True):
    """Another design, priced on a result's scenarios.

    If it cannot reach the service levels, `summary` is its plan for the highest alpha that it can reach, or else its
    adaptive plan with every level at 0. Where it has no plan even so, `summary.objective` is None. The bound of
    `no_waiting` holds for all designs that cannot wait, and that of another baseline for its one design.
    """

    name: BaselineName
    reaches_alpha: bool | None  # None if time ran out before that was known
    summary: Summary
    design: Table  # as design.csv; without rows if no such design was found
    finished: bool = False  # no solve behind it was cut short, so the design and the alpha reached are the right ones
    accounts: Table = {}  # as accounts.csv; empty without a plan
    revenue: list[float] | None = None  # by period, for a static plan with prices

    def advantage(self, result: Summary) -> tuple[float | None, float | None]:
        """Proved limits on how much more this baseline costs than the best plan for the result's problem."""
        least = most = None
        if self.summary.bound is not None and result.objective is not None:
            least = self.summary.bound - result.objective
            if self.reaches_alpha and "design" not in result.options:  # the result's solve could have chosen it
                least = max(least, 0.0)
        if self.summary.objective is not None and result.bound is not None:
            most = self.summary.objective - result.bound
        return least, most


class Baselines(msgspec.Struct, frozen=True):
    result_sha256: str
    baselines: list[Baseline]


class Alternative(msgspec.Struct, frozen=True):
    """What it costs to take one of a result's decisions the other way."""

    site: str
    open: bool  # whether the result uses the site
    lower: float  # proved; inf if the reverse is infeasible, -inf if nothing is known
    upper: float | None  # the cost of a verified plan
    verdict: Literal["firm", "toss-up", "open"]
    design: str | None = None  # of a toss-up: its file, from the result's folder
    decision: DecisionKind = "use"
    technology: str | None = None  # that the site opens with, or changes to
    # In which the result opens, closes or changes the site. For the use of a site, the first if the design waits.
    period: str | None = None

    @property
    def name(self) -> str:
        """Tells it from the other rows. For the decision `use` it is the site."""
        parts = self.site, self.decision, self.period
        return self.site if self.decision == "use" else " ".join(filter(None, parts))

    @property
    def choice(self) -> str:
        """What the result does, in words."""
        action = self.decision.removesuffix("_date")
        if action == "use":
            return ("use " if self.open else "leave out ") + self.site + (f" in {self.period}" if self.period else "")
        if action == "resize":
            return f"change {self.site} to {self.technology} in {self.period}"
        technology = "" if self.technology in (None, "default") else f" ({self.technology})"
        return f"{action} {self.site}{technology} in {self.period}"

    @property
    def reverse(self) -> str:
        """What is done instead, in words that follow "against"."""
        if self.decision == "use":
            return ("leaving it out" if self.open else "using it") + (" then" if self.period else "")
        return "another date" if self.decision.endswith("_date") else "not doing it"


class Reversals(msgspec.Struct, frozen=True):
    result_sha256: str
    within: float
    rows: list[Alternative]
    within_amount: float | None = None
    code: str = ""  # the hash of the code that has proved the bounds; other code proves them anew

    def margin(self, cost: float) -> float:
        """A reverse is a toss-up if it costs at most this much more than the result's `cost`."""
        return max(self.within * max(1.0, abs(cost)), self.within_amount or 0.0)


class CaseRow(msgspec.Struct, frozen=True):
    case: str
    folder: str  # of its result, in the study's
    summary: Summary | None  # None until it is solved


class Regret(msgspec.Struct, frozen=True):
    """The design of one case, run in another."""

    design: str
    case: str
    status: str  # of that solve, or NOT_RUN or OTHER_BRANCHES
    objective: float | None
    regret: float | None  # the objective less the case's
    bound: float | None = None  # on the cost of that design in that case
    regret_least: float | None = None  # these two are proved: they set each cost against the other's bound
    regret_most: float | None = None
    key: str = ""  # tells whether it still holds, when the study is resumed


REGRET_COLUMNS = Regret.__struct_fields__[:-1]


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
    """Of the toss-ups, by the row's name. One whose file is gone or damaged is left out."""
    designs = {}
    for row in (row for row in found.rows if row.design):
        with suppress(InstanceError):
            designs[row.name] = read_table("design", folder / design_file(row.name))
    return designs


def design_file(name: str) -> str:
    return f"{DESIGNS}/{file_name(name)}.csv"


def _design_files(found: Reversals | None, folder: Path) -> set[Path]:
    """The designs that an earlier search has written, and that the user has not replaced since."""
    listed = (folder / design_file(row.name) for row in (found.rows if found else ()) if row.design)
    return set(filter(_IS_DESIGN, listed))


def check_alternatives_destination(names: Iterable[str], folder: Path) -> None:
    """Raise InstanceError if the table, or the design of a row with one of these names, would replace a user's file."""
    if not (folder / DESIGNS).is_dir():
        check_replaceable([folder / DESIGNS])
    ours = _design_files(read_json(folder / ALTERNATIVES, Reversals), folder)
    check_replaceable([folder / design_file(name) for name in names], ours.__contains__)
    check_replaceable([folder / ALTERNATIVES_TABLE], _IS_ALTERNATIVES)


def write_alternatives(found: Reversals, new_designs: Mapping[str, Table], folder: Path) -> None:
    """Designs that were written before stay for as long as their rows are toss-ups."""
    earlier = _design_files(read_json(folder / ALTERNATIVES, Reversals), folder)
    rows = [msgspec.structs.asdict(row) for row in found.rows]
    # JSON has no infinity, and the reader takes it as text.
    spelt = msgspec.structs.asdict(found) | {"rows": [row | {"lower": repr(row["lower"])} for row in rows]}
    with replacing_files(folder / DESIGNS) as draft:
        for name, design in new_designs.items():
            write_table(design, draft / Path(design_file(name)).name)
        write_json(spelt, draft / Path(ALTERNATIVES).name)
    numbered = [row | {"open": int(row["open"])} for row in rows]
    write_rows(numbered, Alternative.__struct_fields__, folder / ALTERNATIVES_TABLE)
    for file in earlier - _design_files(found, folder):
        file.unlink()


def remove_studies(folder: Path) -> None:
    """They describe a plan that is being replaced. The user's files stay."""
    with suppress(InstanceError, OSError):
        if read_json(folder / BASELINES, Baselines):
            (folder / BASELINES).unlink()
    with suppress(InstanceError, OSError):
        if found := read_json(folder / ALTERNATIVES, Reversals):
            table = filter(_IS_ALTERNATIVES, [folder / ALTERNATIVES_TABLE])
            for file in (*_design_files(found, folder), *table, folder / ALTERNATIVES):
                file.unlink()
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


def check_study_destination(folder: Path) -> None:
    """Raise InstanceError if a study would replace a file of the user's."""
    check_replaceable([folder / STUDY_TABLE], has_columns("case", "status", "objective", "folder"))
    check_replaceable([folder / REGRET_TABLE], has_columns("design", "case", "status", "regret"))


def write_study(study: StudyTables, folder: Path) -> None:
    write_json(study, folder / STUDY)
    write_rows(rows := study_rows(study), list(rows[0]), folder / STUDY_TABLE)
    write_rows(list(map(msgspec.structs.asdict, study.regret)), REGRET_COLUMNS, folder / REGRET_TABLE)


def file_name(name: str) -> str:
    """A user's name as that of one file or folder, on any system. One that has to change gets its hash added."""
    safe = re.sub(r"[^\w .,+%=()-]", "_", name).strip(" .-").encode()[:120].decode(errors="ignore")
    taken = re.fullmatch(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.(csv|json)", safe, re.IGNORECASE)
    if safe == name and not taken:
        return name
    return f"{safe.replace('.', '_')}~{hashlib.sha256(name.encode()).hexdigest()[:8]}".lstrip("~")
