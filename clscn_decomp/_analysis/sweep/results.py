"""A sweep from start to end, with each point's result kept as soon as it is known."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from clscn_decomp._analysis.certify import check_solvable
from clscn_decomp._analysis.pipeline import planned
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.status import Status
from clscn_decomp._base.wording import counted
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.layout import SUMMARY
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.subject import Subject
from clscn_decomp._files.store.summary_file import read_summary
from clscn_decomp._files.store.sweep_file import sweep_row, write_sweep_plot, write_sweep_table
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.pricing import has_emissions
from clscn_decomp._network.results.record import Record, Summary, is_older

from .earlier import Earlier, read_earlier
from .grid import Grid, Point


@dataclass(eq=False)
class SweepResults:
    grid: Grid
    folder: Path | None
    summaries: dict[Point, Summary] = field(default_factory=dict)
    records: dict[Point, Record] = field(default_factory=dict)  # those that are in no folder
    interrupted: bool = False

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [
            sweep_row(
                point._asdict(), self.summaries.get(point), "" if self.folder and point in self.records else point.name
            )
            for point in self.grid.points
        ]


def run_sweep(
    runner: Runner,
    problem: Problem,
    grid: Grid,
    folder: Path | None,
    resume: bool,
    plot: Callable[[list[Summary]], bytes | None],
) -> SweepResults:
    """Raises InstanceError, before any point is solved, if the grid does not suit the problem or the folder."""
    from .sweeping import Sweeper  # it loads the solver

    problem, found = planned(problem, grid.options, runner.tell), SweepResults(grid, folder)
    _check(runner, problem, grid)

    def keep(point: Point, record: Record) -> None:
        summary = record.summary
        if folder and store(record, folder / point.name):
            found.records.pop(point, None)
        elif folder and summary.status is Status.INTERRUPTED:
            return
        elif folder and _is_same(kept := read_summary(folder / point.name / SUMMARY), summary):
            summary = kept
            runner.tell(f"Kept the earlier result in {folder / point.name}, as this sweep found no plan.")
        else:
            found.records[point] = record
            if folder:
                runner.tell(f"Kept another problem's result in {folder / point.name}, as this sweep found no plan.")
        found.summaries[point] = summary
        if folder:
            write_sweep_table(found.rows, folder)

    with locked(folder) if folder else nullcontext():
        earlier = read_earlier(folder, problem, grid) if folder and resume else Earlier()
        if earlier.results:
            runner.tell(f"Taking up the results of {counted(len(earlier.results), 'point')} in {folder}")
        if earlier.designs:
            runner.tell(f"Solving {counted(len(earlier.designs), 'point')} again from the designs in {folder}")
        found.summaries |= {point: summary for point, (summary, _) in earlier.results.items()}
        points, ranks = counted(len(grid.points), "point"), f", {runner.ranks} ranks" if runner.ranks > 1 else ""
        runner.tell(f"Sweeping {points} by {grid.options.method}: {grid.options.policy} policy{ranks}")
        with runner.deferring_signals():
            found.interrupted = Sweeper(problem, grid, runner, keep).run(earlier)
            if found.interrupted:
                runner.note_interruption()
            if folder and found.summaries:
                write_sweep_table(found.rows, folder)
                if png := plot([found.summaries[point] for point in grid.points if point in found.summaries]):
                    write_sweep_plot(png, folder)
    return found


def _is_same(earlier: Summary, summary: Summary) -> bool:
    return not (is_older(earlier) or Subject.of_result(earlier).differences(Subject.of_result(summary)))


def _check(runner: Runner, problem: Problem, grid: Grid) -> None:
    for point in dict.fromkeys([grid.points[0], grid.points[-1]]):  # the lowest and the highest of every list
        check_solvable(problem, grid.options_at(point))
    if not has_emissions(problem.network) and {"carbon_price", "carbon_cap"} & set(grid.varied):
        text = "The instance gives no emissions, so there is no carbon to sweep over."
        raise InstanceError([Fault(text, "Fill in the column emissions of costs, or emissions_per_ton_km of modes.")])
    if grid.options.policy == "adaptive" and "beta" in grid.varied:
        runner.tell(Fault("Under the adaptive policy beta has no effect.", "Its points will have the same plans."))
