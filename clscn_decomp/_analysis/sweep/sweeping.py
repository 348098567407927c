"""The course of a sweep: the points in turn, each starting from what the others have found, and kept at once."""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from clscn_decomp._analysis.certify import certify, check_solvable
from clscn_decomp._analysis.methods import Series, outcome_of
from clscn_decomp._analysis.pipeline import Kept, planned
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.status import FINAL, Status
from clscn_decomp._base.wording import counted, money
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.layout import SUMMARY
from clscn_decomp._files.store.subject import Subject
from clscn_decomp._files.store.summary_file import read_summary
from clscn_decomp._files.store.sweep_file import sweep_row, write_sweep_table
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.pricing import has_emissions
from clscn_decomp._network.results.record import Record, Summary, is_older
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

from .earlier import read_earlier
from .grid import Grid, Point, setting_text
from .warm_starts import WarmStarts


class _Solved(NamedTuple):
    outcome: Outcome  # its plan has the verified cost
    seconds: float


class Sweeper:
    def __init__(self, runner: Runner, problem: Problem, grid: Grid, folder: Path | None) -> None:
        """Raises InstanceError if the grid does not suit the problem."""
        self._problem = problem = planned(problem, grid.options, runner.tell)
        _check(runner, problem, grid)
        self._runner, self._grid, self._folder = runner, grid, folder
        self._starts, self._series = WarmStarts(problem, grid), Series(problem, runner.pool)
        self._clock = runner.clock(grid.options.time_limit)
        self._solved: dict[Point, _Solved] = {}
        self.results: dict[Point, Kept] = {}

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Those of sweep.csv. A point names no folder if that holds another problem's result."""
        rows = []
        for point in self._grid.points:
            summary, whole = self.results.get(point, (None, None))
            folder = "" if self._folder and isinstance(whole, Record) else point.name
            rows.append(sweep_row(point._asdict(), summary, folder))
        return rows

    def resume(self, folder: Path) -> None:
        """Raises InstanceError if a result in the folder is for another problem, or fails verification."""
        results, designs = read_earlier(folder, self._problem, self._grid)
        if results:
            self._runner.tell(f"Taking up the results of {counted(len(results), 'point')} in {folder}")
        if designs:
            self._runner.tell(f"Solving {counted(len(designs), 'point')} again from the designs in {folder}")
        self._starts.designs |= designs
        for point, (summary, plan) in results.items():
            self.results[point] = Kept(summary, folder / point.name)
            if plan:
                self._starts.add_plan(point, plan, summary)
            self._starts.add_bound(point, summary.status, summary.bound)
            near = plan is not None and self._grid.options.within_gap(summary.objective, summary.bound)
            if summary.status is Status.INFEASIBLE or (near and summary.status is Status.OPTIMAL):
                self._solved[point] = _Solved(Outcome(summary.status, plan, summary.bound, ()), summary.seconds)

    def run(self) -> None:
        """Call it while signals are deferred. One ends the sweep with what is known."""
        runner, options, order = self._runner, self._grid.options, self._grid.solving_order()
        ranks = f", {runner.ranks} ranks" if runner.ranks > 1 else ""
        runner.tell(f"Sweeping {counted(len(order), 'point')} by {options.method}: {options.policy} policy{ranks}")
        self._improve_solved()
        self._solve_each([point for point in order if self._status(point) not in FINAL])
        if self._clock.left:  # what the quick points did not use goes to those that ran out
            self._solve_each([point for point in order if self._status(point) is Status.TIME_LIMIT])
        if runner.interrupted():
            runner.note_interruption()
        if self._folder and self.results:
            write_sweep_table(self.rows, self._folder)

    def _solve_each(self, points: list[Point]) -> None:
        for done, point in enumerate(points):
            if self._runner.interrupted():
                return
            # Twice an equal share of the time, since the first points do work that the later ones profit from.
            self._solve(point, self._clock.left * 2 / (len(points) - done + 1))
            self._improve_solved()

    def _solve(self, point: Point, seconds: float) -> None:
        """A point's clock and log go on from its first turn, if it has had one."""
        options, start = self._grid.options_at(point), self._starts.at(point)
        spent = self._solved[point].seconds if point in self._solved else 0.0
        options = options.changed(time_limit=options.time_limit and spent + seconds)
        with self._runner.monitor(self._problem, options, time.monotonic() - spent) as monitor:
            monitor.start_from(start.plan, start.bound)
            try:
                monitor.check()  # it stops if the start has closed the gap, or no time is left
                outcome = self._series.solve(monitor, designs=start.designs)
            except Stopped:
                outcome = outcome_of(monitor, start.plan)
        summary = self._certify(point, outcome, monitor.seconds)
        self._starts.add_bound(point, outcome.status, outcome.bound)
        if outcome.plan and outcome.plan is not start.plan:
            self._starts.add_plan(point, outcome.plan, summary)
        names = self._grid.varied or ["alpha"]
        settings = ", ".join(f"{name.replace('_', ' ')} {setting_text(getattr(point, name))}" for name in names)
        cost = "" if summary.objective is None else f", cost {money(summary.objective)}"
        self._runner.tell(f"  {settings}: {summary.status}{cost}, {summary.seconds:.1f} s")

    def _improve_solved(self) -> None:
        """Give each solved point any cheaper plan that it allows, so that cost never falls as a point gets harder."""
        for point, (outcome, seconds) in self._solved.items():
            plan, cost = self._starts.plan_for(point), outcome.plan.cost if outcome.plan else math.inf
            cheaper = plan is not None and plan.cost < cost - self._noise(plan)
            if not cheaper and outcome.status in FINAL:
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
        options = self._grid.options_at(point)
        record = certify(self._problem, options, outcome, seconds=seconds, ranks=self._runner.ranks)
        summary = record.summary
        plan = replace(outcome.plan, cost=summary.objective) if outcome.plan and summary.objective is not None else None
        self._solved[point] = _Solved(replace(outcome, status=summary.status, plan=plan), seconds)
        self._keep(point, record)
        return summary

    def _keep(self, point: Point, record: Record) -> None:
        """A point without a plan leaves an earlier plan in its folder."""
        place, kept = self._folder and self._folder / point.name, Kept(record.summary, record)
        if place and store(record, place):
            kept = Kept(record.summary, place)
        elif place and record.summary.status is Status.INTERRUPTED:
            return
        elif place:
            earlier, whose = read_summary(place / SUMMARY), "another problem's"
            if not (is_older(earlier) or Subject.of_result(earlier).differences(Subject.of_result(record.summary))):
                kept, whose = Kept(earlier, place), "the earlier"
            self._runner.tell(f"Kept {whose} result in {place}, as this sweep found no plan.")
        self.results[point] = kept
        if self._folder:
            write_sweep_table(self.rows, self._folder)

    def _status(self, point: Point) -> Status | None:
        return self._solved[point].outcome.status if point in self._solved else None


def _check(runner: Runner, problem: Problem, grid: Grid) -> None:
    for point in dict.fromkeys([grid.points[0], grid.points[-1]]):  # the lowest and the highest of every list
        check_solvable(problem, grid.options_at(point))
    if not has_emissions(problem.network) and {"carbon_price", "carbon_cap"} & set(grid.varied):
        text = "The instance gives no emissions, so there is no carbon to sweep over."
        raise InstanceError([Fault(text, "Fill in the column emissions of costs, or emissions_per_ton_km of modes.")])
    if grid.options.policy == "adaptive" and "beta" in grid.varied:
        runner.tell(Fault("Under the adaptive policy beta has no effect.", "Its points will have the same plans."))
