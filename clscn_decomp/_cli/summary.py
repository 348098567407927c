"""The summary of a solve, as the commands print it."""

from clscn_decomp._base.options import Options, stored_options
from clscn_decomp._base.status import Status, bound_text, gap_text
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.infeasibility import Infeasibility, reachable_level
from clscn_decomp._network.results.record import Record, Service, Summary
from clscn_decomp._report.wording import time_unit
from clscn_decomp._runtime.timeline import PHASES, Timeline

from .design import change_lines, site_lines, threshold_lines
from .terminal import aligned, money, percent, wrapped


def summary_lines(record: Record, problem: Problem) -> list[str]:
    """`problem` is what was solved: without the scenarios kept back, and with its branches."""
    summary, options = record.summary, stored_options(record.summary.options)
    sections = [[_headline(summary)]]
    if summary.open is not None and summary.cost is not None and summary.service is not None:
        sections += [
            site_lines(summary.open, problem),
            change_lines(record.tables["design"], problem),
            threshold_lines(problem),
            [_cost_title(problem, options), *_cost_lines(summary.cost)],
            _sales_lines(summary),
            _risk_lines(summary, problem),
            ["Service on these scenarios", *_service_lines(summary.service, problem, options)],
            _emission_lines(summary.emissions, options),
        ]
    sections += [_rank_lines(summary.timeline) if summary.timeline else [], _advice(summary, options)]
    return [line for section in sections if section for line in ("", *section)]


def _headline(summary: Summary) -> str:
    status = "Time limit reached" if summary.status is Status.TIME_LIMIT else summary.status.capitalize()
    ending = f"{status} after {summary.seconds:.1f} s"
    if summary.status is Status.INFEASIBLE:
        return f"{ending}: no plan{_scope(summary)} keeps every rule at these service levels."
    figures = ["no plan" if summary.objective is None else f"cost {money(summary.objective)}"]
    if summary.bound is not None:
        figures.append(f"bound {bound_text(summary.bound, summary.objective)}")
    if summary.gap is not None:
        figures.append(f"gap {gap_text(summary.objective, summary.bound)}")
    return f"{ending}: {', '.join(figures)}"


def _scope(summary: Summary) -> str:
    """Which plans the bound is about, as words that follow "plan"."""
    if "design" in summary.options or (summary.certificate and summary.policy == "adaptive"):
        return " with this design"
    return " for the certified levels" if summary.certificate else ""


def _rank_lines(timeline: Timeline) -> list[str]:
    first, *others = timeline.ranks
    rows = [("seconds", "rank 0", "mean of the others" if len(others) > 1 else "rank 1")]
    for name in (*PHASES, "waiting"):
        mean = sum(getattr(rank, name) for rank in others) / len(others)
        rows.append((name, f"{getattr(first, name):,.1f}", f"{mean:,.1f}"))
    busy = f"The {len(timeline.ranks):,} ranks were busy {timeline.busy:.0%} of the time."
    count = timeline.ranks_worth
    worth = f"about {count:,} ranks are worth asking for" if count > 1 else "one rank will do"
    return [busy, *aligned(rows, "<>>"), f"{timeline.serial:.0%} of the work was serial, so {worth}."]


def _sales_lines(summary: Summary) -> list[str]:
    lines = [] if summary.revenue is None else [f"Expected revenue: {money(summary.revenue)}"]
    if summary.surplus:
        title = "Expected surplus" if summary.policy == "adaptive" else "Surplus beyond the highest demand"
        lines.append(f"{title}: {summary.surplus:,.6g} units reach a market and are thrown away")
    return lines


def _risk_lines(summary: Summary, problem: Problem) -> list[str]:
    """Only where the scenarios can differ in their loss."""
    varies = summary.policy == "adaptive" or problem.cost_factors or summary.revenue is not None
    if summary.risk is None or not varies or len(problem.scenarios) == 1:
        return []
    sign = 1 if summary.revenue is None else -1
    title = "Cost by scenario" if sign == 1 else "Profit by scenario"
    worst = f"mean of the worst {percent(1 - summary.risk.level)} (CVaR)"
    rows = [("mean", money(sign * summary.risk.mean)), (worst, money(sign * summary.risk.cvar))]
    return [title, *aligned(rows, "<>")]


def _cost_title(problem: Problem, options: Options) -> str:
    title = "Cost" if options.policy == "static" else "Expected cost"
    unit = time_unit(problem.network)
    return f"{title}, discounted by {percent(options.discount_rate)} {unit}" if options.discount_rate else title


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


def _explanation(found: Infeasibility) -> list[str]:
    lines = [] if found.causes else ["No cause was found. Check capacities, closed sites, lanes and your rules."]
    lines += cause_lines(found)
    if found.alpha_at_least is not None:
        lines.append(f"For a plan, lower --alpha to {reachable_level(found.alpha_at_least)}.")
    return lines if found.complete else [*lines, "The search for causes was cut short, so there may be more to say."]


def _advice(summary: Summary, options: Options) -> list[str]:
    if summary.infeasibility:
        return _explanation(summary.infeasibility)
    if summary.certificate and summary.status is not Status.OPTIMAL:
        step = "To narrow the gap, calibrate again with a longer --time-limit"
    elif summary.status is Status.INTERRUPTED:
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
    if summary.objective is None:
        return [f"{step}."]
    if summary.bound is None:
        return ["The plan is valid, but how much a better one could save is not known.", f"{step}."]
    saving = gap_text(summary.objective, summary.bound)
    return [f"The plan is valid, and no other{_scope(summary)} can save more than {saving}.", f"{step}."]


def cause_lines(found: Infeasibility) -> list[str]:
    lines = []
    for cause in found.causes:
        lines += wrapped(cause.text, "  - ") + wrapped(cause.remedy, "    ")
    return ["Why", *lines, "", found.reach] if lines else [found.reach]
