"""How the studies run their many solves: in turns under one time limit, and side by side on the ranks."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.runner import Clock, Runner
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._base.status import Status
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._network.results.outcome import Plan
from clscn_decomp._network.results.record import OLDER_RULES, Record, Summary, flow_options, is_older, made_by_this_code
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Link, Pool

from .design import design_in

K = TypeVar("K")


@dataclass(frozen=True, eq=False)
class Job:
    """One solve, with all that is known before it starts."""

    problem: Problem
    options: Options
    starts: Sequence[Bools] = ()  # designs to try first
    bound: float = -math.inf  # proved for this problem
    decisive: float | None = None  # the solve ends once its bound passes this cost, or it has a plan under it
    keep_plan_below: float = -math.inf  # a plan under this cost is returned with every scenario's quantities
    shortest_turn: float = 0.0  # in seconds; a shorter share of a time limit would be wasted on it

    def within(self, seconds: float | None) -> "Job":
        return replace(self, options=self.options.changed(time_limit=seconds))


class Solved(NamedTuple):
    record: Record  # verified, and without scenario plans
    operates: Bools | None  # the design of its plan
    plan: Plan | None  # only if the job asked for it


def bound_of(summary: Summary) -> float:
    """The bound as a number: inf if there is proved to be no plan, and -inf if nothing is proved."""
    if summary.status is Status.INFEASIBLE:
        return math.inf
    return -math.inf if summary.bound is None else summary.bound


def trusted_bound(summary: Summary) -> float:
    """The bound of a stored solve. One that other code has made may rest on other rules, and proves nothing."""
    return bound_of(summary) if made_by_this_code(summary) else -math.inf


def check_comparable(runner: Runner, problem: Problem, record: Record) -> None:
    """Raise InstanceError if a result is of older rules, and its design has another cost under today's."""
    if not is_older(summary := record.summary):
        return
    design, options = design_in(problem, record.tables["design"]), flow_options(summary)
    now = solve(runner, Job(replace(problem, restriction=Restriction(design, design)), options)).record.summary
    costs = now.objective, summary.objective
    if not (options.within_gap(*costs) and options.within_gap(*costs[::-1])):
        text = f"{OLDER_RULES} Its design has another cost now, so other designs cannot be set against it."
        raise InstanceError([Fault(text, "Solve again, with --resume to start from its design.")])


def _verified(job: Job, pool: Pool, monitor: Monitor) -> Solved:
    from clscn_decomp._analysis import methods  # the solver is loaded no sooner than it is needed

    monitor.start_from(None, job.bound)
    monitor.decisive = job.decisive
    outcome = methods.solve(job.problem, pool, monitor, job.starts)
    options, plan = job.options.changed(scenario_plans=False), outcome.plan
    record = certify(job.problem, options, outcome, seconds=monitor.seconds, ranks=pool.size)
    if plan is None or (cost := record.summary.objective) is None:
        return Solved(record, None, None)
    whole = replace(plan, cost=cost, batches=list(plan.batches)) if cost < job.keep_plan_below else None
    return Solved(record, plan.operates, whole)


def solve(runner: Runner, job: Job) -> Solved:
    """Solve on all ranks. Raises Stopped after a signal."""
    with runner.monitor(job.problem, job.options) as monitor:
        solved = _verified(job, runner.pool, monitor)
    if runner.interrupted():
        runner.stopped()
    return solved


def solve_in_turns(
    runner: Runner,
    clock: Clock,
    questions: Iterable[K],
    job_for: Callable[[K], Job | None],
    take: Callable[[K, Solved], bool | None],
) -> None:
    """Work through independent questions until none is left or the time is up. Raises Stopped after a signal.

    `job_for` is asked just before a question's turn, so it can use all answers so far, and gives None if they have
    settled it. If `take` returns True, the question goes to the back of the queue, and its next turn is at least twice
    as long.

    With as many questions as ranks, each rank solves one at a time. Otherwise all ranks work on each in turn.
    """
    waiting, running = deque((question, 0.0) for question in questions), dict[Job, tuple[K, float]]()
    at_once = runner.ranks if len(waiting) >= runner.ranks else 1

    def next_job(rank: int = 0) -> Job | None:
        while waiting and clock.left:
            question, shortest = waiting.popleft()
            if job := job_for(question):
                # Most questions are settled early, so each may take up to twice its equal share.
                job = job.within(clock.turn(2 * at_once / (len(waiting) + 2), max(shortest, job.shortest_turn)))
                running[job] = question, time.monotonic()
                return job
        return None

    def take_answer(job: Job, answer: Solved) -> None:
        question, started = running.pop(job)
        if take(question, answer):
            waiting.append((question, 2 * (time.monotonic() - started)))

    if at_once == 1:
        while job := next_job():
            take_answer(job, solve(runner, job))
        return
    signals = Monitor(DEFAULTS, interrupted=runner.interrupted)
    with suppress(Stopped), runner.deferring_signals(), runner.pool.checking(signals):
        runner.pool.link.stream(_on_one_rank, next_job, take_answer)
    if runner.interrupted():
        runner.stopped()


def _on_one_rank(link: Link, job: Job) -> Solved:
    answer = _verified(job, Pool(), Monitor(job.options, within=link))
    link.check()
    return answer
