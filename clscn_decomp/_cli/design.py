"""A design as the commands print it: the open sites, the changes by period, and where it branches."""

import textwrap
from itertools import groupby

from clscn_decomp._network.problem import Kind, Problem
from clscn_decomp._network.results.record import Table
from clscn_decomp._report.decision import Move, Step, decision_of
from clscn_decomp._report.wording import technology_name

from .terminal import aligned, percent

_LIST_WIDTH = 56  # with the columns before it, a line fits a terminal of 80
_VERBS = {"open": "opens", "close": "closes"}  # every other action "changes" a site


def site_lines(open_sites: dict[str, str | None], problem: Problem) -> list[str]:
    rows = []
    for kind in Kind:
        if kind is not Kind.MARKET and (names := [site.name for site in problem.network.sites if site.kind is kind]):
            labels = [_site_label(name, open_sites[name]) for name in names if name in open_sites]
            rows += _listing([kind.value, f"{len(labels)} of {len(names)}"], labels)
    title = "Sites that are open on some path" if problem.branches else "Open sites"
    return [title, *(aligned(rows, "<><") or ["  none"])]


def change_lines(design: Table, problem: Problem) -> list[str]:
    """Empty if there is no more to say than that the open sites open in the first period."""
    decision, rows = decision_of(problem, design), []
    if not (problem.branches or decision.later or any(one.existed for one in problem.network.facilities)):
        return []
    for step in decision.steps:
        for verb, moves in groupby(step.moves, lambda move: _VERBS.get(move.action, "changes")):
            rows += _listing([step.period + _condition(step, problem), verb], list(map(_move_label, moves)))
    alike = problem.branches and len(problem.branches) > 1 and not any(step.condition for step in decision.later)
    note = ["  The design is the same on every path."] if alike else []
    return ["Changes, at the start of each period", *(aligned(rows, "<<<") or ["  none"]), *note]


def threshold_lines(problem: Problem) -> list[str]:
    """How `--wait` tells the branches apart."""
    rows = []
    for split in problem.branches.splits if problem.branches else ():
        limits = [f"{threshold:,.10g}" for threshold in split.thresholds]
        for part, label in enumerate(split.labels):
            sides = [f"above {limit}" for limit in limits[:part][-1:]]
            sides += [f"up to {limit}" for limit in limits[part:][:1]]
            rows.append((split.period, f"{split.branch}/{label}".lstrip("/"), ", ".join(sides) or "any"))
    return ["Branches, by the total demand of all earlier periods", *aligned(rows, "<<<")] if rows else []


def _condition(step: Step, problem: Problem) -> str:
    """The labels of the step's paths, as far as the planner has learnt them by then, and their probability."""
    if not (step.condition and (branches := problem.branches)):
        return ""
    learnt = int((branches.periods <= problem.network.periods.index(step.period)).sum())
    names = ("/".join(label or "(blank)" for label in branches.labels[path][:learnt]) for path in step.paths)
    return f" if {' or '.join(dict.fromkeys(names))} ({percent(round(step.probability, 3))})"


def _move_label(move: Move) -> str:
    if move.action in _VERBS:
        return _site_label(move.site, move.technology or move.replaces)
    return f"{move.site} ({move.replaces or 'default'} to {move.technology or 'default'})"


def _listing(heads: list[str], labels: list[str]) -> list[list[str]]:
    start, *more = textwrap.wrap(", ".join(labels), _LIST_WIDTH, break_on_hyphens=False) or [""]
    return [[*heads, start], *([""] * len(heads) + [line] for line in more)]


def _site_label(name: str, technology: str | None) -> str:
    return f"{name} ({technology})" if technology_name(technology) else name
