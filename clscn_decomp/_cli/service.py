"""Evaluations, holdouts and certificates, as the commands show them."""

import textwrap

from .._results.evidence import Certificate, Evaluation, FailingCell, Interval
from .._results.outcome import relative_gap
from .._results.record import Summary
from .terminal import aligned, counted, money, percent

_CELLS_SHOWN = 5
_WIDTH = 80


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
        lines += _wrapped(evaluation.cost_note or "")
    if intervals is None:
        lines += _wrapped("Scenarios of unequal probability are no random sample, so there are no intervals.")
    lines += _cell_lines("Cells most often short", evaluation.failing_cells.demand)
    return lines + _cell_lines("Cells most often collecting more than comes back", evaluation.failing_cells.returns)


def holdout_lines(summary: Summary) -> list[str]:
    held = summary.holdout
    return evaluation_lines(held, f"Service on the {counted(held.scenarios, 'scenario')} kept back") if held else []


def certificate_lines(certificate: Certificate, summary: Summary) -> list[str]:
    claim = f"meets all demand with probability at least {percent(certificate.alpha)}"
    tests = [("all demand met", certificate.passed.demand, certificate.needed.demand)]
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
        text = f"With {percent(bound.confidence)} confidence, no plan that truly reaches both levels costs less than"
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


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, _WIDTH, initial_indent="  ", subsequent_indent="  ")
