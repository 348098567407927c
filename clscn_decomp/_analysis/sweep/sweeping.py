"""The course of a sweep: the points in turn, each starting from what the others have found."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import msgspec

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.methods import Series, outcome_of
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.status import Iteration, Status, gap_text
from clscn_decomp._base.wording import money
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.record import Record, Summary
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

from .earlier import Earlier
from .grid import Grid, Point, setting_text
from .warm_starts import WarmStarts

_FINISHED = (Status.OPTIMAL, Status.INFEASIBLE)
_QUIET_SECONDS = 10.0  # a point reports no progress until it has taken this long


class _Solved(NamedTuple):
    outcome: Outcome  # its plan's cost is the accounts'
    seconds: float


class Sweeper:
    def __init__(self, problem: Problem, grid: Grid, runner: Runner, keep: Callable[[Point, Record], None]) -> None:
        """`keep` gets each point's verified result, and gets it again if its plan or bound improves later."""
        self._problem, self._grid, self._runner, self._keep = problem, grid, runner, keep
        self._starts, self._series = WarmStarts(problem, grid), Series(problem, runner.pool)
        self._solved: dict[Point, _Solved] = {}
        self._reported_at, self._interrupted = time.monotonic(), False

    def run(self, earlier: Earlier) -> bool:
        """Returns whether it was interrupted. Call it while signals are deferred."""
        self._starts.designs |= earlier.designs
        for point, (summary, plan) in earlier.results.items():
            if plan:
                self._starts.add_plan(point, plan, summary)
            self._starts.add_bound(point, summary.status, summary.bound)
            near = plan is not None and self._grid.options.within_gap(summary.objective, summary.bound)
            if summary.status is Status.INFEASIBLE or (near and summary.status is Status.OPTIMAL):
                self._solved[point] = _Solved(Outcome(summary.status, plan, summary.bound, ()), summary.seconds)
        self._improve_solved()
        order = self._grid.solving_order()
        self._solve_each([point for point in order if self._status(point) not in _FINISHED])
        if self._time_left() > 0:  # what the quick points did not use goes to those that ran out
            self._solve_each([point for point in order if self._status(point) is Status.TIME_LIMIT])
        return self._interrupted

    def _solve_each(self, points: list[Point]) -> None:
        for done, point in enumerate(points):
            self._interrupted = self._interrupted or self._runner.interrupted()
            if self._interrupted:
                return
            # Twice an equal share of the time, since the first points do work that the later ones profit from.
            self._solve(point, self._time_left() * 2 / (len(points) - done + 1))
            self._improve_solved()

    def _solve(self, point: Point, seconds: float) -> None:
        """A point's clock and log go on from its first turn, if it has had one."""

        def show(iteration: Iteration) -> None:
            if time.monotonic() - self._reported_at >= max(_QUIET_SECONDS, iteration.seconds / 4):
                self._report(
                    point, f"gap {gap_text(iteration.objective, iteration.bound)} after {iteration.seconds:.0f} s"
                )

        options, start = self._grid.options_at(point), self._starts.at(point)
        spent = self._solved[point].seconds if point in self._solved else 0.0
        if options.time_limit is not None:
            options = msgspec.structs.replace(options, time_limit=spent + seconds)
        monitor = Monitor(options, time.monotonic() - spent, self._runner.interrupted, show)
        monitor.start_from(start.plan, start.bound)
        try:
            monitor.check()  # it stops if the start has closed the gap, or no time is left
            outcome = self._series.solve(monitor, designs=start.designs)
        except Stopped:
            outcome = outcome_of(monitor, start.plan)
        self._interrupted = outcome.status is Status.INTERRUPTED
        summary = self._certify(point, outcome, monitor.seconds)
        self._starts.add_bound(point, outcome.status, outcome.bound)
        if outcome.plan and outcome.plan is not start.plan:
            self._starts.add_plan(point, outcome.plan, summary)
        cost = "" if summary.objective is None else f", cost {money(summary.objective)}"
        self._report(point, f"{summary.status}{cost}, {summary.seconds:.1f} s")

    def _improve_solved(self) -> None:
        """Give each solved point any cheaper plan that it allows, so that cost never falls as a point gets harder."""
        for point, (outcome, seconds) in self._solved.items():
            plan, cost = self._starts.plan_for(point), outcome.plan.cost if outcome.plan else math.inf
            cheaper = plan is not None and plan.cost < cost - self._noise(plan)
            if not cheaper and outcome.status in _FINISHED:
                continue
            monitor = Monitor(self._grid.options_at(point), time.monotonic() - seconds)
            monitor.start_from(best := plan if cheaper else outcome.plan, self._starts.bound_for(point))
            monitor.stop(outcome.status)  # which stays, unless the plan and the bound now prove more
            better = outcome_of(monitor, best)
            if cheaper or better.status is not outcome.status:
                self._certify(point, better, seconds)

    def _noise(self, plan: Plan) -> float:
        """A plan from another price or risk weight is priced by a formula, which rounds unlike the accounts."""
        return 1e-12 * abs(plan.cost) if {"carbon_price", "risk_weight"} & set(self._grid.varied) else 0.0

    def _certify(self, point: Point, outcome: Outcome, seconds: float) -> Summary:
        if before := self._solved.get(point):
            outcome = replace(outcome, iterations=before.outcome.iterations + outcome.iterations)
        record = certify(
            self._problem, self._grid.options_at(point), outcome, seconds=seconds, ranks=self._runner.ranks
        )
        summary = record.summary
        plan = replace(outcome.plan, cost=summary.objective) if outcome.plan and summary.objective is not None else None
        self._solved[point] = _Solved(replace(outcome, status=summary.status, plan=plan), seconds)
        self._keep(point, record)
        return summary

    def _report(self, point: Point, news: str) -> None:
        names = self._grid.varied or ["alpha"]
        settings = (f"{name.replace('_', ' ')} {setting_text(getattr(point, name))}" for name in names)
        self._runner.tell(f"  {', '.join(settings)}: {news}")
        self._reported_at = time.monotonic()

    def _status(self, point: Point) -> Status | None:
        return self._solved[point].outcome.status if point in self._solved else None

    def _time_left(self) -> float:
        limit = self._grid.options.time_limit
        return math.inf if limit is None else max(0.0, self._runner.started + limit - time.monotonic())
