"""Put the page together, and the same figures as tables."""

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from clscn_decomp._files.store.study_files import Baseline, Reversals, StudyTables
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.capacities import ShadowPrices, Usage
from clscn_decomp._network.results.evidence import Evaluation, Simulation
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Record, Summary, Table

from . import money, studies, wording
from .capacity import capacity_use
from .changes import Other, find_changes
from .charts import convergence_chart
from .decision import KINDS, decision_of
from .geography import OVERVIEW_ZOOM, draw_map
from .layers import draw_layers
from .links import THICKEST, THINNEST, Link, commodity_names, common_unit, links_of
from .loop import measure_loop
from .risk import histogram, spread_of, total_demand
from .rules import design_rules, goods_rules
from .service import demand_misses, returns_misses
from .sweep import setting_text, sweep_section
from .targets import by_rule, standings

_FILTERS = ("number", "units", "percent", "gap", "signed", "counted", "listed", "kind_name", "cost_name", "file_name")


@dataclass(frozen=True, eq=False)
class Subject:
    """All that a report is about. `plan`, `usage` and `worth` are None for a result without a plan."""

    instance_name: str
    result_name: str
    problem: Problem
    record: Record
    currency: str = ""
    others: tuple[Other, ...] = ()
    plan: WrittenPlan | None = None
    usage: Usage | None = None
    worth: ShadowPrices | None = None
    evaluation: Evaluation | None = None
    cautions: tuple[str, ...] = ()  # sentences on how well the service will carry over, shown unless it was tested
    sweep: tuple[Summary, ...] = ()  # all points of the sweep that the result belongs to, its own summary among them
    baselines: tuple[Baseline, ...] = ()
    alternatives: Reversals | None = None
    study: StudyTables | None = None  # of which the result is one case
    simulation: Simulation | None = None


class Page(NamedTuple):
    html: str
    tables: dict[str, Table]  # for the workbook: those of the page that the result's own files lack


def make_page(subject: Subject) -> Page:
    problem, record, summary, plan = subject.problem, subject.record, subject.record.summary, subject.plan
    size = max(abs(summary.objective or summary.bound or 0.0), summary.revenue or 0.0)
    amounts, links = wording.Money(subject.currency.strip(), size), links_of(plan) if plan else []
    script = (files(__package__) / "templates" / "network.js").read_text(encoding="utf-8")
    sections: dict[str, Any] = {
        "subject": subject,
        "summary": summary,
        "adaptive": summary.policy == "adaptive",
        "network": problem.network,
        "scenario_count": len(problem.scenarios),
        "money_unit": amounts.unit,
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "ungrouped": bool(problem.service_cells[0].any()),  # whether alpha covers any cell
        "tested": bool(subject.evaluation or summary.holdout or summary.certificate),
        "comparisons": [find_changes(other, record) for other in subject.others],
        "flows": (flows := measure_loop(plan, links) if plan else None),
        "rules": [*design_rules(problem, summary, plan, amounts), *goods_rules(problem, plan, flows, amounts)],
        "cases": [studies.case(one, summary) for one in subject.study.cases] if subject.study else [],
        "sweep": sweep_section(subject.sweep, summary),
        "convergence": convergence_chart(record.tables["iterations"]),
    }
    if plan is not None and subject.usage is not None:
        sections |= _plan_sections(plan) | {
            "capacity": capacity_use(plan, subject.usage, subject.worth),
            "rivals": {one.name: studies.rival(one, summary) for one in subject.baselines},
            "choices": studies.choices(subject.alternatives, summary.objective or 0.0),
        }
        sections |= _drawing(plan, links, sections)
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {name: getattr(wording, name) for name in _FILTERS} | {
        "money": amounts.exact,
        "rounded": amounts.rounded,
        "scaled": amounts.scaled,
        "price": amounts.price,
        "value": money.value,
        "setting_text": setting_text,
        "itemized": partial(wording.itemized, items=problem.network.items),
    }
    return Page(environment.get_template("page.html").render(sections), _tables(subject, sections))


def _plan_sections(plan: WrittenPlan) -> dict[str, Any]:
    problem, summary, misses = plan.problem, plan.record.summary, demand_misses(plan)
    served = ~misses.missed if misses and plan.adaptive else plan.outcome("demand_met") > 0
    return {
        "kinds": KINDS,
        "decision": decision_of(plan),
        "paid": money.paid(summary),
        "periods": money.by_period(plan),
        "site_costs": money.by_site(plan),
        "spread": spread_of(plan),
        "standings": (rows := standings(plan)),
        "targets": by_rule(rows),
        "unit": common_unit(problem.network)[0],
        "given_up": int((~served).sum()),
        "chance_served": float(problem.probability @ served),  # in every cell, also those of service groups
        "demand_chart": histogram(total_demand(problem), problem.probability, ~served),
        "demand_misses": misses,
        "returns_misses": None if plan.adaptive else returns_misses(plan),
    }


def _drawing(plan: WrittenPlan, links: list[Link], sections: dict[str, Any]) -> dict[str, Any]:
    """The map, or else the layers, and what the script needs to know of them."""
    network, states, costs = plan.problem.network, sections["decision"].states, money.site_costs_by_period(plan)
    operating = plan.arcs.facility >= 0
    operating[network.markets] = True
    drawing = draw_map(network, states, links) or draw_layers(
        network, np.flatnonzero(operating.any(axis=1)).tolist(), links
    )
    runs = {row.site: row.operates for row in sections["site_costs"]}
    sites = [
        [site.name, wording.kind_name(site.kind, 1), runs.get(site.name), on.astype(int).tolist(), costs[site.name]]
        for site, on in zip(network.sites, operating, strict=True)
    ]
    figures = {
        "sites": sites,
        "lines": [line.figures for line in drawing.lines],
        "items": commodity_names(network),
        "tons": network.weight[network.item_of].tolist(),
        "widths": (THINNEST, THICKEST),
        "currency": sections["subject"].currency.strip(),
    }
    carried = sorted({flow[0] for line in drawing.lines for flow in line.figures["flows"]})
    return {"drawing": drawing, "figures": figures, "carried": carried, "zoom": OVERVIEW_ZOOM}


def _tables(subject: Subject, sections: dict[str, Any]) -> dict[str, Table]:
    """One row for each fact, so that each table can feed a pivot. The empty ones are left out."""
    name, run = "cost" if subject.record.summary.revenue is None else "net_value", subject.simulation
    rows: dict[str, Sequence[Any]] = {"cases": sections["cases"]}
    if subject.study:
        columns = ("design", "case", "status", "objective", "regret")
        rows["regret"] = [{column: getattr(one, column) for column in columns} for one in subject.study.regret]
    if subject.plan:
        scenarios = zip(subject.problem.scenarios, subject.problem.probability, sections["spread"].values, strict=True)
        rows = {
            "decisions": sections["decision"].moves,
            "cash_flow": sections["periods"],
            "site_costs": sections["site_costs"],
            "risk": [{"scenario": scenario, "probability": p, "value": value} for scenario, p, value in scenarios],
            "rules": sections["standings"],
            "capacity": [
                {"name": one.name, "kind": one.kind or "lane", "unit": one.unit, "capacity": one.size}
                | {"period": period, "use": share, "saving_per_unit": one.saving if subject.worth else None}
                for one in sections["capacity"]
                for period, share in zip(subject.problem.network.periods, one.shares, strict=True)
                if share is not None
            ],
            "baselines": list(sections["rivals"].values()),
            "alternatives": sections["choices"],
            "foresight": [
                {"foresight": known, "cost": one.cost, "service": one.service.demand, "fill_rate": one.fill_rate}
                for known, one in (((False, run), (True, run.foresight)) if run else ())
            ],
        } | rows
    records = {sheet: [row if isinstance(row, dict) else row._asdict() for row in own] for sheet, own in rows.items()}
    return {
        sheet: {name if column == "value" else column: [_cell(row[column]) for row in own] for column in own[0]}
        for sheet, own in records.items()
        if own
    }


def _cell(value: Any) -> Any:
    """A spreadsheet has no infinity."""
    return str(value) if isinstance(value, float) and math.isinf(value) else value
