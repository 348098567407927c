"""An evaluation and a certificate, as the commands print them."""

import math

from clscn_decomp._base.status import bound_text, gap_text
from clscn_decomp._network.results.evidence import Certificate, Evaluation, FailingCell, Interval
from clscn_decomp._network.results.record import Summary

from .terminal import aligned, counted, money, percent, wrapped

_CELLS_SHOWN = 5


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
        lines += wrapped("In some scenarios the design has no plan at all, so there is no expected cost.")
    else:
        uncharged = ", with no charge for shortage" if evaluation.policy == "static" else ""
        lines.append(f"  Expected cost {money(evaluation.expected_cost)}{uncharged}")
        if (risk := evaluation.risk) and money(risk.cvar) != money(risk.mean):
            # Only revenue sets the loss apart from the cost.
            sign, name = (1, "cost") if math.isclose(risk.mean, evaluation.expected_cost) else (-1, "profit")
            worst = f"{money(sign * risk.cvar)} in the worst {percent(1 - risk.level)} (CVaR)"
            lines.append(f"  Mean {name} {money(sign * risk.mean)}, and {worst}")
        lines += wrapped(evaluation.cost_note or "")
    if intervals is None:
        lines += wrapped("Scenarios of unequal probability are no random sample, so there are no intervals.")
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
    lines += wrapped(f"With {percent(certificate.confidence)} confidence, {assumption}, the plan {claim}.")
    lines += [*aligned(rows, "<><"), *wrapped(certificate.bound_scope)]
    if (bound := certificate.lower_bound) and summary.objective is not None:
        saving = gap_text(summary.objective, bound.cost)
        text = f"With {percent(bound.confidence)} confidence, no plan that truly reaches the levels costs less than"
        lines += ["", "Lower bound", *wrapped(f"{text} {bound_text(bound.cost)}, so none can save more than {saving}.")]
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
