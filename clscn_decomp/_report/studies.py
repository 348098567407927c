"""This plan beside others: the baselines, the reversals of its choices, and the cases of a study."""

import math
from typing import NamedTuple

from .._results.record import Summary
from .._store.study_files import Baseline, Reversals, StudyTables
from .money import value

_NAMES = {"existing": "Today's network", "mean_value": "The design for the mean forecast"}


class Rival(NamedTuple):
    design: str
    sites: int | None
    value: float | None  # as `money.value`
    advantage: float | None  # of this plan over it
    service: float | None
    reaches_alpha: bool | None
    policy: str
    gap: float | None


class Choice(NamedTuple):
    site: str
    open: bool
    verdict: str
    least_extra_cost: float  # of deciding the other way; inf if that is infeasible, -inf if nothing is known
    extra_cost_of_plan_found: float | None


class Case(NamedTuple):
    case: str
    status: str
    value: float | None
    service: float | None
    sites_added: str  # against this plan
    sites_dropped: str
    gap: float | None


def rival(baseline: Baseline, own: Summary) -> Rival:
    summary, mine = baseline.summary, value(own)
    advantage = None if (theirs := value(summary)) is None or mine is None else theirs - mine
    return Rival(
        _NAMES[baseline.name],
        None if summary.open is None else len(summary.open),
        theirs,
        advantage and advantage * (1 if own.revenue is None else -1),
        summary.service.demand if summary.service else None,
        baseline.reaches_alpha,
        summary.policy,
        summary.gap,
    )


def choices(found: Reversals | None, cost: float) -> list[Choice]:
    """The closest first."""
    rows = [
        Choice(row.site, row.open, row.verdict, row.lower - cost, None if row.upper is None else row.upper - cost)
        for row in (found.rows if found else ())
    ]
    return sorted(rows, key=lambda row: (math.inf if row[4] is None or row.verdict == "firm" else row[4], row[3]))


def cases(study: StudyTables | None, own: Summary) -> list[Case]:
    rows, mine = [], own.open or {}
    for one in study.cases if study else ():
        if (summary := one.summary) and summary.open is not None and summary.service:
            added = [
                site if site not in mine else f"{site} ({technology})"
                for site, technology in summary.open.items()
                if mine.get(site, "") != technology
            ]
            moves = ", ".join(added), ", ".join(site for site in mine if site not in summary.open)
            rows.append(Case(one.case, summary.status, value(summary), summary.service.demand, *moves, summary.gap))
        else:
            rows.append(Case(one.case, summary.status if summary else "not_run", None, None, "", "", None))
    return rows
