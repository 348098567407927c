"""sweep.csv: a row for each point of a sweep, whose results lie in folders beside it."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._base.files import check_replaceable, has_mark, replacing_file
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._network.results.record import Summary

from .layout import SUMMARY
from .summary_file import read_summary
from .table_file import write_rows

SWEEP_TABLE, SWEEP_PLOT = "sweep.csv", "sweep.png"
NOT_RUN = "not_run"
_SETTINGS = ("alpha", "beta", "carbon_price", "carbon_cap")
_SHARED_OPTIONS = ("budget", "discount_rate", "risk_level", "wait")
_FIGURES = ("status", "objective", "bound", "gap", "seconds")
_OF_THE_PLAN = ("demand_service", "returns_service", "open_sites", "emissions", "carbon_cost")
_FIRST_COLUMNS = (*_SETTINGS, *_FIGURES, *_OF_THE_PLAN, "folder")  # all that the first release wrote
COLUMNS = (*_FIRST_COLUMNS, "radius", "risk_weight", "worst_case_service", "mean_loss", "cvar")


def sweep_row(settings: Mapping[str, Any], summary: Summary | None, folder: str) -> dict[str, Any]:
    row = dict.fromkeys(COLUMNS) | dict(settings)
    if summary is None:
        return row | {"status": NOT_RUN}
    row |= {name: getattr(summary, name) for name in _FIGURES} | {"folder": folder}
    if summary.service and summary.cost and summary.open is not None:
        service, carbon = summary.service, summary.cost.get("carbon")
        figures = service.demand, service.returns, len(summary.open), summary.emissions, carbon
        row |= zip(_OF_THE_PLAN, figures, strict=True)
        row["worst_case_service"] = service.worst_case
    if summary.risk:
        row |= {"mean_loss": summary.risk.mean, "cvar": summary.risk.cvar}
    return row


def write_sweep_table(rows: Sequence[Mapping[str, Any]], folder: Path) -> None:
    """The plot of an earlier table goes, so that the two never disagree."""
    (folder / SWEEP_PLOT).unlink(missing_ok=True)
    write_rows(rows, COLUMNS, folder / SWEEP_TABLE)


def write_sweep_plot(png: bytes, folder: Path) -> None:
    with replacing_file(folder / SWEEP_PLOT) as draft:
        draft.write_bytes(png)


def check_sweep_destination(folder: Path) -> None:
    """Raise InstanceError if the table or the plot would replace a file that no sweep wrote."""
    is_sweep = _listed(folder) is not None
    check_replaceable([folder / SWEEP_TABLE], lambda _: is_sweep)
    check_replaceable([folder / SWEEP_PLOT], lambda file: is_sweep and has_mark(b"\x89PNG")(file))


def point_folders(folder: Path) -> list[str]:
    """The results that the folder's table lists, if it has one."""
    return _listed(folder) or []


def read_sweep_around(result: Path, point: Summary) -> list[Summary]:
    """The points of the sweep that a result belongs to, if any. Those since solved for other terms are left out."""
    result = result.resolve()
    summaries = []
    for name in names if result.name in (names := point_folders(result.parent)) else ():
        with suppress(InstanceError):  # a point that was deleted does not spoil this one's report
            summaries.append(point if name == result.name else read_summary(result.parent / name / SUMMARY))
    return [summary for summary in summaries if _terms(summary) == _terms(point)]


def _terms(summary: Summary) -> list[object]:
    """What all points of one sweep have in common."""
    options = [summary.options.get(name, getattr(DEFAULTS, name)) for name in _SHARED_OPTIONS]
    evidence = summary.holdout is None, summary.certificate is None
    return [summary.instance_sha256, summary.model_version, summary.policy, *evidence, *options]


def _listed(folder: Path) -> list[str] | None:
    """None if there is no table of ours."""
    with suppress(OSError, csv.Error, UnicodeError), (folder / SWEEP_TABLE).open(encoding="utf-8-sig") as file:
        rows = csv.DictReader(file)
        if set(_FIRST_COLUMNS) <= set(rows.fieldnames or ()):
            return [name for row in rows if (name := row["folder"]) and Path(name).name == name]
    return None
