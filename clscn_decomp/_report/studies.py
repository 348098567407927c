"""This plan beside others: the baselines, the reversals of its choices, and the cases of a study.

A solve proves only that its best cost lies between its bound and its plan's cost, so most figures here are ranges.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import msgspec

from clscn_decomp._base.status import Status
from clscn_decomp._files.store.study_files import NOT_RUN, Alternative, Baseline, Regret, Reversals, StudyTables
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Record, Summary, design_sha256

from .changes import same_discounting
from .decision import Decision, Move, decision_of
from .money import slack, value
from .wording import Span, technology_name

_NAMES = {
    "existing": "Today's network",
    "mean_value": "The design for the mean forecast",
    "no_waiting": "The design that cannot wait",
}
_DECISIONS = {"open": "open", "close": "close"}  # as the alternatives name an action; every other one is "resize"


class Rival(NamedTuple):
    design: str
    sites: int
    value: float | None  # of the plan that was found
    advantage: float | None  # of this plan over that one
    least_advantage: float | None  # over the best way to run that design
    most_advantage: float | None
    service: float | None
    gap: float | None
    reaches_alpha: bool | None
    finished: bool
    policy: str
    same_design: bool  # as this plan's
    steps_added: list[str]  # that it takes, and this plan does not take on every path
    steps_dropped: list[str]  # that this plan takes on some path, and it does not

    @property
    def span(self) -> Span:
        return Span(self.least_advantage, self.most_advantage)


class Choice(NamedTuple):
    site: str
    decision: str
    technology: str | None
    period: str | None
    choice: str
    reverse: str
    verdict: str
    least_extra_cost: float | None  # inf if the reverse is infeasible; None if nothing is known
    extra_cost_found: float | None

    @property
    def span(self) -> Span:
        return Span(self.least_extra_cost, self.extra_cost_found)


class Case(NamedTuple):
    case: str
    changes: str
    status: str
    value: float | None  # of the plan that was found
    gap_amount: float | None
    least_difference: float | None  # of its best value from that of this page's case
    most_difference: float | None
    comparable: bool  # it is discounted as this page's case is
    service: float | None
    sites_added: list[str]
    sites_dropped: list[str]

    @property
    def span(self) -> Span:
        return Span(self.least_difference, self.most_difference)


class RegretRow(NamedTuple):
    design: str
    cells: dict[str, Regret]  # by case
    worst: Span | None  # None if it is infeasible in some case


def unfinished(summary: Summary) -> bool:
    return summary.status not in (Status.OPTIMAL, Status.INFEASIBLE)


def bounds_other_measure(summary: Summary) -> bool:
    """With a charge for risk, or with prices under static, the objective is not the figure that the page compares."""
    return bool((summary.cost or {}).get("risk")) or (summary.policy == "static" and summary.revenue is not None)


def _room(summary: Summary) -> float | None:
    """How much better the page's measure could be. Where the bound does not tell, the plan found stands as it is."""
    return 0.0 if bounds_other_measure(summary) else slack(summary)


def _widened(figure: float, down: float | None, up: float | None) -> Span:
    return Span(None if down is None else figure - down, None if up is None else figure + up)


def rival(baseline: Baseline, problem: Problem, record: Record, decision: Decision) -> Rival:
    result, added, dropped = record.summary, [], []
    if baseline.name != "existing" and baseline.design["site"]:
        moves = decision_of(replace(problem, branches=None), baseline.design).moves
        certain = {move for step in decision.steps if not step.condition for move in step.moves}
        added = [str(move) for move in moves if move not in certain]
        dropped = [str(move) for move in decision.moves if move not in moves]
    same = bool(baseline.reaches_alpha) and design_sha256(baseline.design) == design_sha256(record.tables["design"])
    summary, mine, theirs = baseline.summary, value(result), value(baseline.summary)
    advantage, span = None, Span(None, None)
    if same:
        theirs, advantage, span = mine, 0.0, Span(0.0, 0.0)
    elif theirs is not None and mine is not None:
        advantage = (theirs - mine) * (1 if result.revenue is None else -1)
        span = _widened(advantage, _room(summary), 0.0)
    return Rival(
        design=_NAMES[baseline.name],
        sites=len(summary.open or ()),
        value=theirs,
        advantage=advantage,
        least_advantage=span.low,
        most_advantage=span.high,
        service=summary.service.demand if summary.service else None,
        gap=summary.gap,
        reaches_alpha=baseline.reaches_alpha,
        finished=baseline.finished and not unfinished(summary),
        policy=summary.policy,
        same_design=same,
        steps_added=added,
        steps_dropped=dropped,
    )


def worth_of_waiting(baselines: Sequence[Baseline], result: Summary) -> Span | None:
    """In terms of the objective. A design that can wait may also not, so it is never below 0."""
    is_best = not (result.options.get("design") or result.certificate)  # else its bound is for its design alone
    for baseline in baselines:
        if baseline.name == "no_waiting" and baseline.reaches_alpha and is_best:
            least, most = baseline.advantage(result)
            return Span(max(least or 0.0, 0.0), most)
    return None


def choices(found: Reversals | None, cost: float) -> list[Choice]:
    """The closest first."""

    def choice(row: Alternative) -> Choice:
        extra = None if row.lower == -math.inf else row.lower - cost, None if row.upper is None else row.upper - cost
        return Choice(row.site, row.decision, row.technology, row.period, row.choice, row.reverse, row.verdict, *extra)

    rows = sorted(found.rows if found else (), key=lambda row: row.lower)
    rows.sort(key=lambda row: math.inf if row.upper is None or row.verdict == "firm" else row.upper)
    return list(map(choice, rows))


def verdicts(tested: list[Choice], decision: Decision, *, waits: bool) -> dict[Move, tuple[str | None, str | None]]:
    """For each move the verdict on making it, and that on its date. None where the alternatives did not test that."""
    found = {(row.site, row.decision, row.period): row.verdict for row in tested}
    uses = {row.site: row.verdict for row in tested if row.decision == "use"}
    moves = decision.now.moves if waits else decision.moves
    counts = Counter(move.site for move in moves)

    def of(move: Move) -> tuple[str | None, str | None]:
        kind = _DECISIONS.get(move.action, "resize")
        # Reversing the use of a site undoes its one opening, or its closure at the start, and is not tested twice.
        closes_at_once = kind == "close" and move in decision.now.moves and counts[move.site] == 1
        use = uses.get(move.site) if closes_at_once or (kind == "open" and not move.technology) else None
        # In a design that waits, the use of a site is about the first period. Reversing it puts the step off.
        put_off = uses.get(move.site) if waits and kind != "resize" else None
        site, period = move.site, move.period
        return found.get((site, kind, period), use), found.get((site, f"{kind}_date", period), put_off)

    return {move: of(move) for move in moves}


def cases(study: StudyTables, changes: Mapping[str, str], result: Summary) -> list[Case]:
    rows = []
    for row in study.cases:
        summary, span = row.summary, Span(None, None)
        theirs, mine = value(summary), value(result)
        if summary is None or theirs is None:
            status = summary.status if summary else NOT_RUN
            rows.append(Case(row.case, changes.get(row.case, ""), status, None, None, *span, True, None, [], []))
            continue
        if (comparable := same_discounting(summary, result)) and mine is not None:
            rooms = _room(summary), _room(result)
            span = _widened(theirs - mine, *(rooms if result.revenue is None else rooms[::-1]))
        before, after = result.open or {}, summary.open or {}
        added = [
            f"{site} ({technology_name(technology) or 'default'})" if site in before else site
            for site, technology in after.items()
            if before.get(site, "") != technology
        ]
        dropped = [site for site in before if site not in after]
        figures = theirs, slack(summary), *span, comparable, summary.service.demand if summary.service else None
        rows.append(Case(row.case, changes.get(row.case, ""), summary.status, *figures, added, dropped))
    return rows


def regret_rows(study: StudyTables) -> list[RegretRow]:
    rows, bounds = [], {row.case: row.summary.bound for row in study.cases if row.summary}

    def limited(row: Regret) -> Regret:
        """An older study stored no limits, but the case's bound still gives the upper one."""
        if row.regret_most is None and row.objective is not None and (bound := bounds.get(row.case)) is not None:
            return msgspec.structs.replace(row, regret_most=row.objective - bound)
        return row

    for design in dict.fromkeys(row.design for row in study.regret):
        cells = {row.case: limited(row) for row in study.regret if row.design == design and row.case != design}
        most = [row.regret_most for row in cells.values() if row.regret_most is not None]
        least = max((row.regret_least for row in cells.values() if row.regret_least is not None), default=None)
        worst = Span(least, max(most)) if most and len(most) == len(study.cases) - 1 else Span(least or None, None)
        fails = any(row.status == Status.INFEASIBLE for row in cells.values())
        rows.append(RegretRow(design, cells, None if fails else worst))
    return rows
