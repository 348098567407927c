"""Results as the commands print them: a solve's summary, why it has no plan, an evaluation and a certificate."""

import math
import textwrap

import numpy as np

from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status, relative_gap
from clscn_decomp._network.problem import Kind, Network, Problem
from clscn_decomp._network.results.evidence import Certificate, Evaluation, FailingCell, Interval
from clscn_decomp._network.results.infeasibility import Infeasibility, reachable_level
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Service, Summary, Table
from clscn_decomp._runtime.timeline import PHASES, Timeline

from .terminal import aligned, counted, money, percent

_ENDINGS = {
    Status.OPTIMAL: "Optimal",
    Status.STALLED: "Stalled",
    Status.TIME_LIMIT: "Time limit reached",
    Status.INTERRUPTED: "Interrupted",
    Status.INFEASIBLE: "Infeasible",
}
_CELLS_SHOWN = 5
_WIDTH = 80
_SITE_LIST_WIDTH = 56  # with the columns before it, a line fits a terminal of 80


def summary_lines(summary: Summary, problem: Problem, options: Options, design: Table | None = None) -> list[str]:
    """With the result's `design` table, they also say in which period the sites change."""
    sections = [[_headline(summary)]]
    if summary.open is not None and summary.cost is not None and summary.service is not None:
        sections += [
            ["Open sites", *_site_lines(summary.open, problem.network)],
            _change_lines(design, problem.network) if design else [],
            [_cost_title(options), *_cost_lines(summary.cost)],
            _revenue_lines(summary),
            _risk_lines(summary, problem),
            ["Service on these scenarios", *_service_lines(summary.service, problem, options)],
            _emission_lines(summary.emissions, options),
        ]
    sections += [_rank_lines(summary.timeline) if summary.timeline else [], _advice(summary, problem, options)]
    return [line for section in sections if section for line in ("", *section)]


def _headline(summary: Summary) -> str:
    ending = f"{_ENDINGS[summary.status]} after {summary.seconds:.1f} s"
    if summary.status is Status.INFEASIBLE:
        return f"{ending}: no plan keeps every rule at these service levels."
    figures = ["no plan" if summary.objective is None else f"cost {money(summary.objective)}"]
    if summary.bound is not None:
        figures.append(f"bound {money(summary.bound)}")
    if summary.gap is not None:
        figures.append(f"gap {percent(summary.gap)}")
    return f"{ending}: {', '.join(figures)}"


def _rank_lines(timeline: Timeline) -> list[str]:
    first, *others = timeline.ranks
    rows = [("seconds", "rank 0", "mean of the others" if len(others) > 1 else "rank 1")]
    for name in (*PHASES, "waiting"):
        mean = sum(getattr(rank, name) for rank in others) / len(others)
        rows.append((name, f"{getattr(first, name):,.1f}", f"{mean:,.1f}"))
    busy = f"The {len(timeline.ranks):,} ranks were busy {timeline.busy:.0%} of the time."
    worth = (
        f"about {timeline.ranks_worth:,} ranks are worth asking for" if timeline.ranks_worth > 1 else "one rank will do"
    )
    return [busy, *aligned(rows, "<>>"), f"{timeline.serial:.0%} of the work was serial, so {worth}."]


def _site_lines(open_sites: dict[str, str | None], network: Network) -> list[str]:
    rows = []
    for kind in Kind:
        names = [site.name for site in network.sites if site.kind is kind]
        if kind is Kind.MARKET or not names:
            continue
        labels = [_site_label(name, open_sites[name]) for name in names if name in open_sites]
        rows += _listing(kind.value, f"{len(labels)} of {len(names)}", labels)
    return aligned(rows, "<><") if rows else ["  none"]


def _listing(first: str, second: str, labels: list[str]) -> list[tuple[str, str, str]]:
    start, *more = textwrap.wrap(", ".join(labels), _SITE_LIST_WIDTH, break_on_hyphens=False) or [""]
    return [(first, second, start), *(("", "", line) for line in more)]


def _change_lines(design: Table, network: Network) -> list[str]:
    """Empty if there is no more to say than that the open sites open in the first period."""
    existing = np.array([facility.status == "existing" for facility in network.facilities], dtype=int)
    operates = written_design(network, design)
    # As in the report, a facility that must be open from the start, and costs nothing to open, is there already.
    free = np.array([one.status == "open" and not (one.fixed_cost or one.earliest) for one in network.facilities])
    free &= ~np.isin(network.facility_sites, network.facility_sites[existing == 1])
    steps = np.diff(np.c_[np.where(free, operates[:, 0], existing), operates])
    if not (existing.any() or steps[:, 1:].any()):
        return []
    rows = []
    for period, step in zip(network.periods, steps.T, strict=True):
        opened, closed = (
            {
                network.sites[one.site].name: one.technology
                for one, own in zip(network.facilities, step, strict=True)
                if own == sign
            }
            for sign in (1, -1)
        )
        events = {
            "opens": [_site_label(name, size) for name, size in opened.items() if name not in closed],
            "changes": [f"{name} ({closed[name]} to {size})" for name, size in opened.items() if name in closed],
            "closes": [_site_label(name, size) for name, size in closed.items() if name not in opened],
        }
        rows += [row for verb, labels in events.items() if labels for row in _listing(period, verb, labels)]
    return ["Changes, at the start of each period", *(aligned(rows, "<<<") if rows else ["  none"])]


def _revenue_lines(summary: Summary) -> list[str]:
    return [] if summary.revenue is None else [f"Expected revenue: {money(summary.revenue)}"]


def _risk_lines(summary: Summary, problem: Problem) -> list[str]:
    """Only where the scenarios can differ in their loss."""
    varies = summary.policy == "adaptive" or problem.cost_factors or summary.revenue is not None
    if summary.risk is None or not varies or len(problem.scenarios) == 1:
        return []
    sign = 1 if summary.revenue is None else -1
    title = "Cost by scenario" if sign == 1 else "Profit by scenario: price times demand, less cost"
    worst = f"mean of the worst {percent(1 - summary.risk.level)} (CVaR)"
    return [
        title,
        *aligned([("mean", money(sign * summary.risk.mean)), (worst, money(sign * summary.risk.cvar))], "<>"),
    ]


def _site_label(name: str, technology: str | None) -> str:
    return name if technology in (None, "default") else f"{name} ({technology})"


def _cost_title(options: Options) -> str:
    title = "Cost" if options.policy == "static" else "Expected cost"
    return f"{title}, discounted by {percent(options.discount_rate)} a period" if options.discount_rate else title


def _emission_lines(emissions: float | None, options: Options) -> list[str]:
    if emissions is None:
        unused = options.carbon_price or options.carbon_cap is not None
        return ["The instance gives no emissions, so a carbon price or cap has no effect."] if unused else []
    each = "" if options.policy == "static" else " in each scenario"
    cap = "" if options.carbon_cap is None else f", under a cap of {money(options.carbon_cap)}{each}"
    return [f"{'Emissions' if options.policy == 'static' else 'Expected emissions'}: {money(emissions)}{cap}"]


def _cost_lines(cost: dict[str, float]) -> list[str]:
    rows = [(kind.replace("_", " "), money(amount)) for kind, amount in cost.items() if amount]
    return aligned([*rows, ("total", money(sum(cost.values())))], "<>")


def _service_lines(service: Service, problem: Problem, options: Options) -> list[str]:
    asked_of_returns = f"beta asks {percent(options.beta)}" if options.policy == "static" else "always, when adaptive"
    rows = [
        (f"demand of {group.name} met", percent(level), f"its alpha asks {percent(group.alpha)}")
        for group, level in zip(problem.service_groups, (service.groups or {}).values(), strict=True)
    ]
    if problem.service_cells[0].any():
        label = "all other demand met" if rows else "all demand met"
        rows.append((label, percent(service.demand), f"alpha asks {percent(options.alpha)}"))
        if service.worst_case is not None:
            rows.append(("  at worst", percent(service.worst_case), f"within a radius of {options.radius:g}"))
    rows.append(("collection within returns", percent(service.returns), asked_of_returns))
    return aligned(rows, "<><")


def _optional_limits(problem: Problem, options: Options) -> list[str]:
    """Those in force that can rule out every plan."""
    network, obligation = problem.network, problem.network.take_back
    in_force = {
        "--budget": options.budget is not None,
        "--carbon-cap": options.carbon_cap is not None,
        "site_counts": bool(network.site_counts),
        "--radius": bool(options.radius),
        "site_rules": bool(network.site_rules),
        "flow_rules": bool(network.flow_rules),
        "disruptions": bool(problem.disruptions),
        "service_groups": bool(problem.service_groups),
        "single_source": any(site.single_source for site in network.sites),
        "min_collection without a fee": obligation is not None
        and any(map(math.isnan, obligation.fee[obligation.share > 0])),
    }
    return [name for name, used in in_force.items() if used]


def _explanation(found: Infeasibility, guess: list[str]) -> list[str]:
    lines = cause_lines(found) if found.causes else ["No cause was found.", *guess, *cause_lines(found)]
    if found.alpha_at_least is not None:
        lines.append(f"For a plan, lower --alpha to {reachable_level(found.alpha_at_least)}.")
    return lines if found.complete else [*lines, "The search for causes was cut short, so there may be more to say."]


def _advice(summary: Summary, problem: Problem, options: Options) -> list[str]:
    if summary.status is Status.INFEASIBLE:
        limits = _optional_limits(problem, options)
        more = [f"These may also be the cause: {', '.join(limits)}."] if limits else []
        guess = ["Check capacities, closed sites, lanes and their loads.", *more]
        return guess if summary.infeasibility is None else _explanation(summary.infeasibility, guess)
    if summary.status is Status.INTERRUPTED:
        step = "To search on, run again with --resume"
    elif summary.status is Status.TIME_LIMIT:
        step = "To search on, run again with --resume or a longer --time-limit"
    elif summary.status is Status.STALLED and options.method == "ph":
        step = "Hedging has stopped gaining. To close the gap, add --resume --method benders"
    elif summary.status is Status.STALLED and options.time_limit is None and options.method != "monolithic":
        step = "To search on, add --resume, and --time-limit SECONDS or --time-limit inf"
    elif summary.status is Status.STALLED:
        step = "The solver ended by itself. Check any --solver-option, or try another --method"
    else:
        return []
    if summary.gap is None:
        return [f"{step}."]
    return [f"The plan is valid, and no other can save more than {percent(summary.gap)} of its cost.", f"{step}."]


def evaluation_lines(evaluation: Evaluation, heading: str) -> list[str]:
    intervals, service = evaluation.service_interval, evaluation.service
    for_demand, for_returns = (intervals.demand, intervals.returns) if intervals else (None, None)
    name, groups = "demand met outside groups" if evaluation.groups else "all demand met", evaluation.groups or {}
    rows = [(name, service.demand, for_demand, f"alpha {percent(evaluation.alpha)}")]
    rows += [
        (f"demand met in {key}", one.service, one.interval, f"alpha {percent(one.alpha)}")
        for key, one in groups.items()
    ]
    if evaluation.policy == "static":
        rows += [
            ("collection within returns", service.returns, for_returns, f"beta {percent(evaluation.beta)}"),
            ("all at once" if groups else "both", evaluation.both, evaluation.both_interval, ""),
        ]
    else:
        rows.append(("collection within returns", service.returns, None, "always, when adaptive"))
    if evaluation.beyond_available is not None:
        rows.append(("plan fits the disruptions", 1 - evaluation.beyond_available, None, ""))
    shown = [(name, percent(share), _interval(interval), asked) for name, share, interval, asked in rows]
    header = [("", "", "95% interval", "")] if intervals else []
    fill_rates = {f"fill rate of {product}": rate for product, rate in (evaluation.fill_rates or {}).items()}
    shown += [
        (name, percent(rate), "", "") for name, rate in (fill_rates or {"fill rate": evaluation.fill_rate}).items()
    ]
    lines = ["", heading, *aligned([*header, *shown], "<><<")]
    if evaluation.expected_cost is None:
        lines += _wrapped("In some scenarios the design has no plan at all, so there is no expected cost.")
    else:
        uncharged = ", with no charge for shortage" if evaluation.policy == "static" else ""
        lines.append(f"  Expected cost {money(evaluation.expected_cost)}{uncharged}")
        if (risk := evaluation.risk) and money(risk.cvar) != money(risk.mean):
            worst = f"{money(risk.cvar)} in the worst {percent(1 - risk.level)} (CVaR)"
            lines.append(f"  Mean loss {money(risk.mean)}, and {worst}")
        lines += _wrapped(evaluation.cost_note or "")
    if intervals is None:
        lines += _wrapped("Scenarios of unequal probability are no random sample, so there are no intervals.")
    lines += _cell_lines("Cells most often short", evaluation.failing_cells.demand)
    return lines + _cell_lines("Cells most often collecting more than comes back", evaluation.failing_cells.returns)


def holdout_lines(summary: Summary) -> list[str]:
    held = summary.holdout
    return evaluation_lines(held, f"Service on the {counted(held.scenarios, 'scenario')} kept back") if held else []


def certificate_lines(certificate: Certificate, summary: Summary) -> list[str]:
    groups = certificate.groups or {}
    services = [(f"the demand of {name}", one.alpha, one.passed, one.needed) for name, one in groups.items()]
    rest = "all other demand" if groups else "all demand"
    services.append((rest, certificate.alpha, certificate.passed.demand, certificate.needed.demand))
    claim = "meets " + ", and ".join(
        f"{name} with probability at least {percent(alpha)}" for name, alpha, _, needed in services if needed
    )
    tests = [(f"{name} met", passed, needed) for name, _, passed, needed in services if needed]
    if certificate.needed.returns:
        claim += f", and keeps within returns with probability at least {percent(certificate.beta)}"
        tests.append(("collection within returns", certificate.passed.returns, certificate.needed.returns))
    total = certificate.test_scenarios
    rows = [(name, f"{passed:,} of {total:,} test scenarios", f"{needed:,} needed") for name, passed, needed in tests]
    assumption = "if the scenarios are a random sample"
    lines = ["", "Certificate"]
    lines += _wrapped(f"With {percent(certificate.confidence)} confidence, {assumption}, the plan {claim}.")
    lines += [*aligned(rows, "<><"), *_wrapped(certificate.bound_scope)]
    if (bound := certificate.lower_bound) and summary.objective is not None:
        saving = percent(relative_gap(summary.objective, bound.cost))
        text = f"With {percent(bound.confidence)} confidence, no plan that truly reaches the levels costs less than"
        lines += ["", "Lower bound", *_wrapped(f"{text} {money(bound.cost)}, which is {saving} below this one.")]
    return lines


def _interval(interval: Interval | None) -> str:
    return f"{percent(interval[0])} to {percent(interval[1])}" if interval else ""


def _cell_lines(heading: str, cells: list[FailingCell]) -> list[str]:
    rows = [
        (cell.market, cell.product, cell.period, percent(cell.probability), f"{cell.expected_units:,.4g}")
        for cell in cells[:_CELLS_SHOWN]
    ]
    header = "market", "product", "period", "how often", "expected units"
    return ["", heading, *aligned([header, *rows], "<<<>>")] if rows else []


def cause_lines(found: Infeasibility) -> list[str]:
    lines = []
    for cause in found.causes:
        lines += _wrapped(cause.text, "  - ") + _wrapped(cause.remedy, "    ")
    return ["Why", *lines, "", found.reach] if lines else [found.reach]


def _wrapped(text: str, start: str = "  ") -> list[str]:
    indent = " " * len(start)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=start, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
