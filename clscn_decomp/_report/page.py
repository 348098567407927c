"""Put the page together."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from .._problem import Kind, Problem
from .._results.capacities import ShadowPrices, Usage
from .._results.evidence import Evaluation
from .._results.readback import WrittenPlan
from .._results.record import Record, Summary
from . import wording
from .capacity import capacity_use
from .changes import Other, find_changes
from .charts import convergence_chart, scenario_chart
from .costs import cost_bars
from .decision import echelons
from .geography import draw_maps
from .layers import draw_layers
from .links import common_unit, links_of
from .loop import measure_loop
from .rules import rules_in_force
from .service import demand_misses, returns_misses
from .sweep import setting_text, sweep_section

_FILTERS = ("number", "price", "units", "percent", "gap", "signed", "counted", "kind_name", "cost_name", "file_name")


@dataclass(frozen=True, eq=False)
class Subject:
    """All that a report is about. `plan`, `usage` and `worth` are None for a result without a plan."""

    instance_name: str
    result_name: str
    problem: Problem
    record: Record
    plan: WrittenPlan | None = None
    usage: Usage | None = None
    worth: ShadowPrices | None = None
    others: tuple[Other, ...] = ()
    evaluation: Evaluation | None = None
    cautions: tuple[str, ...] = ()  # sentences on how well the service will carry over, shown unless it was tested
    sweep: tuple[Summary, ...] = ()  # all points of the sweep that the result belongs to, its own summary among them


def render_page(subject: Subject) -> str:
    record = subject.record
    sections: dict[str, Any] = {
        "subject": subject,
        "summary": record.summary,
        "adaptive": record.summary.policy == "adaptive",
        "network": subject.problem.network,
        "scenario_count": len(subject.problem.scenarios),
        "ungrouped": bool(subject.problem.service_cells[0].any()),  # whether alpha covers any cell
        "tested": bool(subject.evaluation or record.summary.holdout or record.summary.certificate),
        "comparisons": [find_changes(other, record) for other in subject.others],
        "rules": rules_in_force(subject.problem, record.summary, subject.plan),
        "sweep": sweep_section(subject.sweep, record.summary),
        "convergence": convergence_chart(record.tables["iterations"]),
    }
    if subject.plan is not None and subject.usage is not None:
        sections |= _plan_sections(subject.plan) | _drawings(subject.plan)
        sections["capacity"] = capacity_use(subject.problem.network, subject.usage, subject.worth)
    environment = _environment(record.summary.objective or record.summary.bound or 0.0)
    environment.filters["itemized"] = partial(wording.itemized, items=subject.problem.network.items)
    return environment.get_template("page.html").render(sections)


def _plan_sections(plan: WrittenPlan) -> dict[str, Any]:
    problem, summary = plan.problem, plan.record.summary
    assert summary.open is not None and summary.cost is not None
    served = plan.outcome("demand_met") > 0
    unit, sizes = common_unit(problem.network, of_products=True)
    demand = problem.demand.sum(axis=(1, 3)) @ sizes[: len(problem.network.products)]
    cost = summary.cost["fixed"] + plan.outcome("cost")
    return {
        "echelons": echelons(problem.network, summary.open),
        "flows": measure_loop(plan),
        "costs": cost_bars(summary.cost),
        "cost_range": (cost.min(), cost.max()),
        "cost_chart": scenario_chart(cost, problem.probability, served, "Total cost in the scenario", "cost"),
        "unit": unit,
        "given_up": int((~served).sum()),
        "chance_served": float(problem.probability @ served),  # in every cell, also those of service groups
        "demand_chart": scenario_chart(demand, problem.probability, served, f"Total demand, in {unit}", "demand"),
        "demand_misses": demand_misses(plan),
        "returns_misses": None if plan.adaptive else returns_misses(plan),
    }


def _drawings(plan: WrittenPlan) -> dict[str, Any]:
    network, links = plan.problem.network, links_of(plan)
    opened = plan.record.summary.open or {}
    shown = [index for index, site in enumerate(network.sites) if site.kind is Kind.MARKET or site.name in opened]
    maps = draw_maps(network, shown, links)
    return {"maps": maps, "layers": None if maps else draw_layers(network, shown, links)}


def _environment(total_cost: float) -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {name: getattr(wording, name) for name in _FILTERS}
    environment.filters["money"] = partial(wording.money, total=total_cost)
    environment.filters["setting_text"] = setting_text
    return environment
