"""Whether a whole result holds: its plans, its service levels and the figures that it states."""

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.holdout import check_same_rules, solved_part
from clscn_decomp._network.results.record import OWN_RULES, Record, Summary, is_older, plan_columns

from .audit import QUIET, Audit
from .findings import Findings, figure
from .reader import Rows
from .rules import MARKET_BALANCE
from .stated import Statement, stated_search
from .totals import lowest_share, service_cells, slacks, worst_service
from .user_rules import stored_values


@QUIET
def verify(problem: Problem, record: Record, audit: Audit | None = None, *, as_solved: bool = False) -> list[Fault]:
    """Every rule that the result breaks and every figure that it misstates, as a few examples of each.

    No faults is a pass only if `why_unverifiable` gives no reason. The instance's hash is not compared.
    An `audit` that has taken in all scenario plans stands for them. An older result must keep the rules that it was
    solved under and, unless `as_solved`, also today's.
    Raises InstanceError if the result is for other rules of the user's.
    """
    check_same_rules(problem, record)
    findings, older = Findings(), is_older(record.summary)
    if record.summary.objective is not None:
        try:
            problem = solved_part(problem, record) if audit is None else audit.problem
        except InstanceError as error:
            return error.faults
        findings = _examined(problem, record, audit, older=older).findings
    stated_search(record, findings)
    if findings.rules or as_solved or not older or record.summary.objective is None:
        return findings.faults()
    return _broken_today(_examined(problem, record, None, older=False))


def _examined(problem: Problem, record: Record, audit: Audit | None, *, older: bool) -> Statement:
    summary = record.summary
    static, whole = summary.policy == "static", audit is not None or why_unverifiable(record) is None
    if audit is None:
        design = record.tables["design"], record.tables.get(OWN_RULES)
        audit = Audit(problem, summary.options, *design, calibrated=summary.certificate is not None, older=older)
        if whole and not static:
            for batch in record.scenario_plans or ():
                audit.add(batch)
            audit.add_idle()
    stated, delivered = Statement(record, audit), None
    read = {name: audit.reader.read(plan_columns(record.tables[name]), name) for name in ("flows", "operations")}
    rows = Rows._make(np.concatenate(pair) for pair in zip(*(sound for sound, _ in read.values()), strict=True))
    if problem.rules and (static or not whole):
        values = stored_values(problem.rules.plan_variables, record.tables.get(OWN_RULES), audit.findings)
        variables = np.arange(len(values))
        rows = Rows._make(map(np.append, rows, (0 * variables, audit.reader.size + variables, values)))
    if static:
        delivered = audit.add_mean(rows, static=True).delivered[0]
    elif whole:
        stated.expected_quantities(rows)
    else:
        if not problem.branches:  # a mean over several designs keeps the rules of none of them
            audit.add_mean(rows, static=False)
        stated.take_on_trust()
    audit.conclude(adaptive=not static)
    stated.check(*read["flows"], _service_levels(audit, summary, stated.service, delivered))
    return stated


def _broken_today(stated: Statement) -> list[Fault]:
    """Of an older result that keeps its day's rules: which of today's it breaks, and which figures those change."""
    summary, findings, actual = stated.summary, stated.findings, stated.actual
    # That it lists no surplus, or that many sums change with one cost, says nothing more to the user.
    passed_over = {MARKET_BALANCE, "Returns service", *(rule for rule in findings.rules if rule.startswith("Stated"))}
    is_shut = any(facility.shut for facility in stated.problem.network.facilities)
    for rule, kind in (
        ("A site that a case shuts pays its closing cost" if is_shut else "Changing size is not closing", "closing"),
        ("Surplus at a market", "surplus"),
        ("Returns follow sales", "fees"),
    ):
        findings.compare(rule, f"cost.{kind}", (summary.cost or {}).get(kind, 0.0), actual[kind], stated.size)
    if summary.policy == "static" and summary.revenue is not None and summary.risk is not None:
        findings.compare("Profit under static", "revenue", summary.revenue, stated.totals.revenue)
        profit = actual["closing"] - (summary.cost or {}).get("closing", 0.0) - actual["mean"]  # at its closing costs
        size = stated.size + summary.revenue
        findings.compare("Profit under static", "the mean profit", -summary.risk.mean, profit, size)
    return findings.faults(without=passed_over)


def why_unverifiable(record: Record) -> str | None:
    """Why `verify` can find faults in this result but cannot pass it; None if it can."""
    if record.summary.objective is None:
        return f"The result has no plan to verify: its status is {record.summary.status}."
    if record.summary.policy == "adaptive" and record.scenario_plans is None:
        return (
            "The result has no scenario plans, so only its design, expected quantities and totals can be checked. "
            "Solve without --no-scenario-plans to keep them."
        )
    return None


def _service_levels(audit: Audit, summary: Summary, reached: Floats, delivered: Floats | None) -> float | None:
    """[49, 50, 53, 54] The chance constraints. Under a radius, returns the worst service of the cells in no group."""
    problem, totals, findings, radius = audit.problem, audit.totals, audit.findings, audit.settings.radius
    levels = [("Demand service", "demand", "alpha = ", summary.alpha)]
    levels += [("Group service", group.name, "", group.alpha) for group in problem.service_groups]
    worst = []
    for (rule, name, option, level), cells, served, chance in zip(
        levels, service_cells(problem), totals.served.T, reached, strict=True
    ):
        if chance < level - PROBABILITY_TOLERANCE:
            findings.add(rule, f"{name} is met with probability {figure(chance)}, below {option}{level}")
        if radius and delivered is not None:
            slack = slacks(problem, cells, delivered, served)
            worst.append(worst_service(slack[0], problem.probability, radius) if slack else float(chance))
            if slack and (held := lowest_share(slack[1], problem.probability, 1 - level)) < radius * (1 - 1e-6):
                detail = f"{name} keeps its level of {level} only within a radius of {figure(held)}, not {radius:g}"
                findings.add("Service within the radius", detail)
    within = problem.probability @ totals.returns_met
    if delivered is not None and within < summary.beta - PROBABILITY_TOLERANCE:
        detail = f"collection is within returns with probability {figure(within)}, below beta = {summary.beta}"
        findings.add("Returns service", detail)
    return worst[0] if worst else None
