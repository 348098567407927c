"""The files of a result folder."""

from pathlib import Path

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import has_mark
from clscn_decomp._network.results.record import COLUMNS, OWN_RULES, Summary, has_own_rules

SUMMARY = Path("summary.json")
TABLES = {name: Path(f"{name}.csv") for name in (*COLUMNS, OWN_RULES)}
SCENARIO_PLANS = Path("scenario_plans", "plans.parquet")
EVALUATION = Path("evaluation.json")
REPORT = Path("report.html")

is_report = has_mark(b'<meta name="generator" content="clscn report">')


def tables_of(summary: Summary) -> dict[str, Path]:
    return {name: file for name, file in TABLES.items() if name != OWN_RULES or has_own_rules(summary)}


def keeps_scenario_plans(summary: Summary) -> bool:
    wanted = bool(summary.options.get("scenario_plans", True))
    return wanted and summary.policy == "adaptive" and summary.objective is not None


def damaged(path: Path, problem: str, *, row: int | None = None, column: str | None = None) -> InstanceError:
    return InstanceError([Fault(problem, "Restore the file from a copy, or solve again.", str(path), row, column)])
