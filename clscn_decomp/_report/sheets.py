"""The page's figures as tables for the workbook, with one row for each fact, so that each can feed a pivot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from clscn_decomp._network.results.record import Table

from .decision import Step


def sheets_of(sections: Mapping[str, Any]) -> dict[str, Table]:
    """The empty ones are left out."""
    subject = sections["subject"]
    rows: dict[str, Sequence[Any]] = _plan_rows(sections) if subject.plan else {}
    rows["cases"] = sections["cases"]
    rows["regret"] = [
        {name: cell for name, cell in msgspec.structs.asdict(row).items() if name != "key"}
        for row in (subject.study.regret if subject.study else ())
    ]
    measure, sheets = "cost" if subject.record.summary.revenue is None else "net_value", {}
    for sheet, found in rows.items():
        if records := [row if isinstance(row, dict) else row._asdict() for row in found]:
            sheets[sheet] = {
                measure if column == "value" else column: [_cell(row[column]) for row in records]
                for column in records[0]
            }
    return sheets


def _plan_rows(sections: Mapping[str, Any]) -> dict[str, Sequence[Any]]:
    subject, branches, case = sections["subject"], sections["branches"], sections["business_case"]
    problem, run = subject.problem, subject.simulation
    scenarios = zip(problem.scenarios, problem.probability, sections["spread"].values, problem.paths, strict=True)

    def trigger(step: Step) -> dict[str, Any]:
        names = [branches.names[path] for path in step.paths if step.condition]
        return {"condition": step.condition, "probability": step.probability, "branches": names} if branches else {}

    return {
        "decisions": [move._asdict() | trigger(step) for step in sections["decision"].steps for move in step.moves],
        "business_case": case.rows if case else [],
        "cash_flow": sections["periods"],
        "site_costs": sections["site_costs"],
        "cost_to_serve": sections["cost_to_serve"],
        "products": sections["service"].products,
        "risk": [
            {"scenario": scenario, "probability": probability, "value": value}
            | ({"branch": branches.names[path]} if branches else {})
            for scenario, probability, value, path in scenarios
        ],
        "rules": sections["standings"],
        "capacity": [
            {"name": limit.name, "kind": limit.kind or "lane", "unit": limit.unit, "capacity": limit.size}
            | {"period": period, "use": share, "saving_per_unit": limit.saving if subject.worth else None}
            for limit in sections["capacity"]
            for period, share in zip(problem.network.periods, limit.shares, strict=True)
            if share is not None
        ],
        "baselines": list(sections["rivals"].values()),
        "alternatives": sections["choices"],
        "foresight": [
            {"foresight": known, "cost": one.cost, "service": one.service.demand, "fill_rate": one.fill_rate}
            for known, one in (((False, run), (True, run.foresight)) if run else ())
        ],
    }


def _cell(value: Any) -> Any:
    """A spreadsheet has no infinity, and no lists."""
    if isinstance(value, list):
        return ", ".join(value)
    return str(value) if isinstance(value, float) and math.isinf(value) else value
