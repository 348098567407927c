"""Gather the figures of every section, and put the page together."""

import base64
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from clscn_decomp._files.store.study_files import Baseline, Reversals, StudyTables
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.by_path import designs
from clscn_decomp._network.results.capacities import ShadowPrices, Usage
from clscn_decomp._network.results.evidence import Evaluation, Simulation
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import OLDER_RULES, Record, Summary, Table, is_older

from . import money, studies, targets, wording
from .business_case import business_case
from .capacity import capacity_use
from .changes import Other, find_changes
from .charts import convergence_chart
from .cost_to_serve import cost_to_serve, summed
from .decision import ACTIONS, KINDS, decision_of
from .geography import OVERVIEW_ZOOM, draw_map
from .labels import shortened
from .layers import draw_layers
from .links import THICKEST, THINNEST, Link, commodity_names, common_unit, links_of
from .loop import measure_loop
from .risk import histogram, spread_of, total_demand
from .rules import design_rules, goods_rules, operating
from .service import alpha_covers, measure_service
from .sheets import sheets_of
from .sweep import setting_text, sweep_section

_WORDING = (
    *("number", "units", "percent", "gap", "chance", "signed", "counted", "listed", "joined"),
    *("kind_name", "cost_name", "file_name", "period_name", "sentence"),
)
_MONEY = ("exact", "exact_at_least", "rounded", "at_least", "at_most", "between", "scaled", "price", "nothing")
_SCRIPTS = "tables.js", "network.js"  # a page without a plan has only the first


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
    sweep: tuple[Summary, ...] = ()  # all points of the sweep that the result belongs to, with its summary among them
    baselines: tuple[Baseline, ...] = ()
    alternatives: Reversals | None = None
    study: StudyTables | None = None  # of which the result is one case
    case_changes: Mapping[str, str] = field(default_factory=dict)  # what each case changes, in words
    simulation: Simulation | None = None


class Page(NamedTuple):
    html: str
    tables: dict[str, Table]  # for the workbook: those of the page that the result's files lack


def make_page(subject: Subject) -> Page:
    problem, record, summary, plan = subject.problem, subject.record, subject.record.summary, subject.plan
    size = max(abs(summary.objective or summary.bound or 0.0), summary.revenue or 0.0)
    amounts, templates = wording.Money(subject.currency.strip(), size), files(__package__) / "templates"
    script = "".join((templates / name).read_text(encoding="utf-8") for name in _SCRIPTS[: 2 if plan else 1])
    sections: dict[str, Any] = {
        "subject": subject,
        "summary": summary,
        "older": is_older(summary) and OLDER_RULES,
        "adaptive": summary.policy == "adaptive",
        "network": problem.network,
        "branches": problem.branches,
        "learnt": [
            problem.network.periods[period] for period in (problem.branches.periods if problem.branches else ())
        ],
        "scenario_count": len(problem.scenarios),
        "money_unit": amounts.unit,
        "time_unit": wording.time_unit(problem.network),
        "script": Markup(script),
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        "alpha_covers": alpha_covers(problem),
        "tested": bool(subject.evaluation or summary.holdout or summary.certificate),
        "comparisons": [find_changes(other, record) for other in subject.others],
        "cases": studies.cases(subject.study, subject.case_changes, summary) if subject.study else [],
        "regret": studies.regret_rows(subject.study) if subject.study else [],
        "sweep": sweep_section(subject.sweep, summary),
        "convergence": convergence_chart(record.tables["iterations"]),
    }
    if plan is not None:
        sections |= _plan_sections(subject, plan)
    flows = sections.get("flows")
    sections["rules"] = [*design_rules(problem, summary, plan, amounts), *goods_rules(problem, plan, flows, amounts)]
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.globals["Span"] = wording.Span
    environment.filters |= {name: getattr(wording, name) for name in _WORDING}
    environment.filters |= {name: getattr(amounts, name) for name in _MONEY}
    environment.filters |= {
        "value": money.value,
        "slack": money.slack,
        "bounds_other_measure": studies.bounds_other_measure,
        "unfinished": studies.unfinished,
        "setting_text": setting_text,
        "shortened": shortened,
        "summed": partial(summed, network=problem.network),
        "written": partial(targets.written, money=amounts),
    }
    return Page(environment.get_template("page.html").render(sections), sheets_of(sections))


def _plan_sections(subject: Subject, plan: WrittenPlan) -> dict[str, Any]:
    assert subject.usage is not None
    problem, summary, network = plan.problem, plan.record.summary, plan.problem.network
    decision = decision_of(problem, plan.record.tables["design"], older=is_older(summary))
    service, accounts = measure_service(plan), money.entries(plan)
    periods = money.by_period(plan, accounts, plan.revenue_by_period())
    today = next((baseline for baseline in subject.baselines if baseline.name == "existing"), None)
    rivals = {one.name: studies.rival(one, problem, plan.record, decision) for one in subject.baselines}
    comparable = accounts and today and today.accounts and not rivals[today.name].same_design
    kept = money.baseline_by_period(plan, today) if today and comparable else None
    links, standings = links_of(plan), targets.standings(plan)
    choices = studies.choices(subject.alternatives, summary.objective or 0.0)
    sections = {
        "kinds": KINDS,
        "actions": ACTIONS,
        "decision": decision,
        "paid": money.paid(summary),
        "periods": [row for row in periods if accounts and (row.length or row.cash_flow)],
        "business_case": business_case(network, periods, kept) if kept else None,
        "site_costs": money.by_site(plan) if accounts else [],
        "cost_to_serve": cost_to_serve(plan, service.sold) if accounts else [],
        "spread": spread_of(plan),
        "standings": standings,
        "targets": targets.by_rule(standings),
        "unit": common_unit(network)[0],
        "service": service,
        "given_up": int((~service.served).sum()),
        "chance_served": float(problem.probability @ service.served),
        "demand_chart": histogram(total_demand(problem), problem.probability, ~service.served),
        "flows": measure_loop(plan, links, service.products),
        "capacity": capacity_use(network, subject.usage, subject.worth),
        "uncapped": int(designs(plan).any(axis=(0, 2)).sum()) - len(subject.usage.capacities.facilities),
        "rivals": rivals,
        "worth_of_waiting": studies.worth_of_waiting(subject.baselines, summary),
        "choices": choices,
        "verdicts": studies.verdicts(choices, decision, waits=bool(problem.branches)),
    }
    return sections | _drawing(plan, links, sections, subject.currency.strip())


def _drawing(plan: WrittenPlan, links: list[Link], sections: dict[str, Any], currency: str) -> dict[str, Any]:
    """The map, or else the layers, and what the script needs to know of them."""
    network, costs, running = plan.problem.network, money.site_costs_by_period(plan), operating(plan).max(axis=0)
    running[network.markets] = True
    shown = np.flatnonzero(running.any(axis=1)).tolist()
    drawing = draw_map(network, sections["decision"].states, shown, links) or draw_layers(network, shown, links)
    runs = {row.site: row.operates for row in sections["site_costs"]}
    sites = [
        [site.name, wording.kind_name(site.kind, 1), runs.get(site.name), on.astype(int).tolist(), costs[site.name]]
        for site, on in zip(network.sites, running, strict=True)
    ]
    figures = {
        "sites": sites,
        "lines": [line.figures for line in drawing.lines],
        "items": commodity_names(network),
        "tons": network.weight[network.item_of].tolist(),
        "widths": (THINNEST, THICKEST),
        "currency": currency,
    }
    return {
        "drawing": drawing,
        "figures": figures,
        "carried": sorted({flow[0] for line in drawing.lines for flow in line.figures["flows"]}),
        "unlocated": [site.name for site in (network.sites[at] for at in shown) if None in (site.lat, site.lon)],
        "zoom": OVERVIEW_ZOOM,
    }
