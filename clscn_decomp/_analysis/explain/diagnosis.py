"""The diagnosis that follows an infeasible solve: relax each rule, and see whether a plan appears."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial, reduce
from typing import TypeVar

import msgspec
import numpy as np

from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._files.input.findings import quoted
from clscn_decomp._network.problem import Problem, ServiceGroup
from clscn_decomp._network.results.infeasibility import Cause, Infeasibility, reachable_level
from clscn_decomp._network.results.record import Record

from .proofs import Levels, prove_infeasible
from .relaxations import Relaxation, relaxations
from .trials import Case, Trials, Undecided
from .wording import figure

T = TypeVar("T")

# A trial costs about as much as the solve did, so a long solve earns a longer diagnosis.
SHORTEST_SECONDS, LONGEST_SECONDS = 30.0, 300.0
_NEAR, _MOST_STEPS = 0.02, 16  # where the search for the least amount ends


def explained(runner: Runner, record: Record, problem: Problem, options: Options) -> Record:
    """The record, with the reasons if it is infeasible. It runs on the calling rank alone, within the time limit."""
    if record.summary.status is not Status.INFEASIBLE:
        return record
    spent = record.summary.seconds
    left = math.inf if options.time_limit is None else max(0.0, options.time_limit - spent)
    seconds = min(max(SHORTEST_SECONDS, 3 * spent), LONGEST_SECONDS, left)
    runner.tell(f"There is no plan. Looking for the cause, for at most {seconds:.0f} s")
    found = diagnose(Case(problem, options), seconds, runner.interrupted)
    return replace(record, summary=msgspec.structs.replace(record.summary, infeasibility=found))


def diagnose(case: Case, seconds: float, interrupted: Callable[[], bool]) -> Infeasibility:
    """For a case that is known to have no plan."""
    problem, options, deadline = case.problem, case.options, time.monotonic() + seconds
    proof, levels = prove_infeasible(problem, options), Levels.of(problem.probability, options.radius)
    bound = proof.alpha_at_most if proof else levels.below(options.alpha)
    if not problem.service_cells[0].any():  # the groups cover every cell, so alpha has no effect
        bound = 0.0
    for_alpha = Trials(seconds if proof and not problem.restriction else seconds / 2, interrupted)

    def reach(alpha: float) -> float | None:
        service = for_alpha.plan(case.with_options(alpha=alpha))
        return None if service is None else alpha if options.radius else service.demand

    reached, bound = highest_level(levels, bound, reach)
    trials, rules = Trials(deadline - time.monotonic(), interrupted), relaxations(case)
    pricing = list(_pricing(case, trials))
    if proof:
        causes = [*proof.causes, *_singly(case, [rule for rule in rules if rule.kind == "design"], trials)]
    else:
        causes = [*_singly(case, rules, trials), *_other_levels(case, trials)] or list(_jointly(case, rules, trials))
        causes += _first_period(case, trials)
    complete = for_alpha.all_decided and trials.all_decided
    return Infeasibility(causes=causes + pricing, alpha_at_least=reached, alpha_at_most=bound, complete=complete)


def highest_level(levels: Levels, bound: float, reach: Callable[[float], float | None]) -> tuple[float | None, float]:
    """Bounds on the highest level with a plan. `reach` gives what a plan made for a level reaches, if there is one."""
    reached, untried, trial = 0.0, levels.between(0, bound), 0
    while len(untried):
        # The bound is often right, so it goes first. If the middle fails too, there may well be no level at all.
        level = float(untried[-1 if trial == 0 else 0 if trial == 2 and not reached else len(untried) // 2])
        found, trial = None, trial + 1
        with suppress(Undecided):  # then the bound stays, and a lower level may be easier
            if (found := reach(level)) is None:
                bound = levels.below(level)
        if found is not None:
            reached = min(max(level, round(found, 12)), bound)
        untried = np.intersect1d(untried[(untried < level) | (found is not None)], levels.between(reached, bound))
    return reached or None, bound


def _deletion_filter(items: Sequence[T], suffice: Callable[[list[T]], bool]) -> list[T]:
    """A small subset of `items` that still suffices, given that all of them do and that none of them does not.

    It tries to drop a block of items, and halves a block that is needed. Later items go first, so earlier ones stay.
    """
    kept, blocks = list(range(len(items))), [range(len(items))]
    while blocks:
        block = blocks.pop()
        if (rest := [at for at in kept if at not in block]) and suffice([items[at] for at in rest]):
            kept = rest
        elif len(block) > 1:
            blocks += [block[: len(block) // 2], block[len(block) // 2 :]]
    return [items[at] for at in kept]


def _narrowed(case: Case, rule: Relaxation, trials: Trials) -> list[int]:
    members: list[int] = np.flatnonzero(rule.members).tolist()
    return _deletion_filter(members, lambda some: trials.finds_plan(rule.relax(case, some)))


def _without(case: Case, rules: Sequence[Relaxation]) -> Case:
    return reduce(lambda case, rule: rule.relax(case, np.flatnonzero(rule.members).tolist()), rules, case)


def _singly(case: Case, rules: list[Relaxation], trials: Trials) -> Iterator[Cause]:
    """All rules get their first trial before any is narrowed, since time may run out."""
    culprits = [rule for rule in rules if trials.finds_plan(_without(case, [rule]))]
    for rule, members in [(rule, _narrowed(case, rule, trials)) for rule in culprits]:
        text = f"A plan exists without {rule.described(members)}.{_amount(case, rule, members, trials)}"
        yield Cause(rule.kind, text, rule.remedy)


def _amount(case: Case, rule: Relaxation, members: list[int], trials: Trials) -> str:
    """By bisection, an increase that is enough and one that is too little."""
    short, enough, amount = 0.0, math.inf, rule.scale
    with suppress(Undecided):
        for _ in range(_MOST_STEPS if rule.unit else 0):
            amount = float(f"{amount:.3g}")  # what is tried is what is shown
            short, enough = (short, amount) if trials.plan(rule.relax(case, members, amount)) else (amount, enough)
            if short >= enough * (1 - _NEAR):
                break
            amount = short * 4 if enough == math.inf else (short + enough) / 2 if short else enough / 4
    each, too_little = " for each" * (len(members) > 1), f", and {figure(short)} is not" if short else ""
    return f" Another {figure(enough)} {rule.unit}{each} is enough{too_little}." if enough < math.inf else ""


def _jointly(case: Case, rules: list[Relaxation], trials: Trials) -> Iterator[Cause]:
    if len(rules) > 1 and trials.finds_plan(_without(case, rules)):
        needed, parts = _deletion_filter(rules, lambda some: trials.finds_plan(_without(case, some))), []
        while needed:
            rule = needed.pop(0)
            members = _narrowed(_without(case, needed), rule, trials)
            case = rule.relax(case, members)
            parts.append(rule.described(members))
        yield Cause("several", f"A plan exists without {'; and without '.join(parts)}.", "Ease these together.")


def _other_levels(case: Case, trials: Trials) -> Iterator[Cause]:
    """Each service group's alpha, and beta."""
    problem, options, groups = case.problem, case.options, case.problem.service_groups

    def reach(index: int | None, level: float) -> float | None:
        lowered = tuple(replace(one, alpha=level) if k == index else one for k, one in enumerate(groups))
        changed = case.with_options(beta=level) if index is None else case.with_problem(service_groups=lowered)
        return level if trials.plan(changed) else None

    asked: list[tuple[int | None, str, float]] = [
        (index, f"the alpha of the service group {quoted(one.name)}", one.alpha) for index, one in enumerate(groups)
    ]
    if options.policy == "static" and problem.returns.any():
        asked.append((None, "beta", options.beta))
    for index, title, level in asked:
        levels = Levels.of(problem.probability, 0 if index is None else options.radius)
        reached, bound = highest_level(levels, levels.below(level), partial(reach, index))
        if reached:
            highest = ", and not at the next step up" * (bound <= reached)
            text = f"A plan exists with {title} at {reachable_level(reached)} in place of {level:g}{highest}."
            yield Cause("beta" if index is None else "service_group", text, "Lower it.")


def _first_period(case: Case, trials: Trials) -> Iterator[Cause]:
    """By bisection on the number of periods in which demand must be met."""
    periods = case.problem.network.periods

    def has_plan(count: int) -> bool:
        return trials.plan(_promising_only(case, np.arange(len(periods)) < count)) is not None

    with suppress(Undecided):
        if len(periods) > 1 and has_plan(0) and not has_plan(len(periods)):
            met, unmet = 0, len(periods)
            while unmet - met > 1:
                middle = (met + unmet) // 2
                met, unmet = (middle, unmet) if has_plan(middle) else (met, middle)
            why = "Demand before it can be met, but not with that period's" if met else "Its demand alone cannot be met"
            text = f"The first period that fails is {quoted(periods[met])}. {why}."
            yield Cause("period", text, "Check that period's demand against the limits.")


def _promising_only(case: Case, periods: Bools) -> Case:
    """The case with no promise to meet demand in the other periods. Those may still get all that they could before."""
    problem = case.problem
    if case.options.policy == "static":  # it has no level of 0, so the demand goes, and deliveries become a surplus
        network = replace(problem.network, surplus_cost=np.zeros(len(problem.network.products)))
        return case.with_problem(network=network, demand=problem.demand * periods, returned=problem.returns)
    groups = (replace(group, cells=group.cells & periods) for group in problem.service_groups)
    rest = ServiceGroup("\0", 0.0, np.broadcast_to(~periods, problem.demand.shape[1:]))  # no user's name is like it
    return case.with_problem(service_groups=(*groups, rest))


def _pricing(case: Case, trials: Trials) -> Iterator[Cause]:
    """Whether a given design can be priced with no promise of service."""
    unpriced = np.isnan(case.problem.network.shortage_cost).any()
    free = case.with_options(policy="adaptive", alpha=0.0, radius=0.0).changed("network.shortage_cost", np.nan_to_num)
    if case.problem.restriction and case.options.alpha and trials.finds_plan(free):
        needs = ", and give each product a shortage_cost" * bool(unpriced)
        remedy = f"To price it with its shortages, use --policy adaptive --alpha 0{needs}."
        yield Cause("shortage", "The given design has a plan if demand may go unmet.", remedy)
