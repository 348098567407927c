"""This plan beside others, as rows: the baselines, the reversals of its choices, and the cases of a study."""

import math
from typing import Any

from clscn_decomp._files.store.study_files import NOT_RUN, Alternative, Baseline, CaseRow, Reversals
from clscn_decomp._network.results.record import Summary

from .money import value

Row = dict[str, Any]
_NAMES = {"existing": "Today's network", "mean_value": "The design for the mean forecast"}


def _figures(summary: Summary | None) -> Row:
    service = summary.service.demand if summary and summary.service else None
    return {"value": value(summary), "service": service, "gap": summary and summary.gap}


def rival(baseline: Baseline, own: Summary) -> Row:
    """`advantage` is that of this plan over the baseline."""
    summary, mine, theirs = baseline.summary, value(own), value(baseline.summary)
    advantage = None if theirs is None or mine is None else (theirs - mine) * (1 if own.revenue is None else -1)
    row = {"design": _NAMES[baseline.name], "sites": len(summary.open or ()), "advantage": advantage}
    return row | _figures(summary) | {"reaches_alpha": baseline.reaches_alpha, "policy": summary.policy}


def choices(found: Reversals | None, cost: float) -> list[Row]:
    """The closest first. The least extra cost is inf if the reverse is infeasible, and -inf if nothing is known."""

    def row(one: Alternative) -> Row:
        extra = {
            "least_extra_cost": one.lower - cost,
            "extra_cost_found": None if one.upper is None else one.upper - cost,
        }
        return {"site": one.site, "open": one.open, "verdict": one.verdict} | extra

    rows = sorted(found.rows if found else (), key=lambda one: one.lower)
    rows.sort(key=lambda one: math.inf if one.upper is None or one.verdict == "firm" else one.upper)
    return list(map(row, rows))


def case(one: CaseRow, own: Summary) -> Row:
    mine, theirs = own.open or {}, (one.summary and one.summary.open) or {}
    added = [
        f"{site} ({kind})" if site in mine else site for site, kind in theirs.items() if mine.get(site, "") != kind
    ]
    dropped = [site for site in mine if site not in theirs and value(one.summary) is not None]
    row = {"case": one.case, "status": one.summary.status if one.summary else NOT_RUN} | _figures(one.summary)
    return row | {"sites_added": ", ".join(added), "sites_dropped": ", ".join(dropped)}
