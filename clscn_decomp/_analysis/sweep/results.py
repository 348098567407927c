"""A sweep from start to end, with each point's result kept as soon as it is known."""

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
from clscn_decomp._files.store.summary_file import read_summary
from clscn_decomp._files.store.sweep_file import sweep_row, write_sweep_plot, write_sweep_table
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.pricing import has_emissions
from clscn_decomp._network.results.record import Record, Summary

from .earlier import read_earlier
from .grid import Grid, Point


@dataclass(eq=False)
class SweepResults:
    grid: Grid
    folder: Path | None
    summaries: dict[Point, Summary] = field(default_factory=dict)
    records: dict[Point, Record] = field(default_factory=dict)  # only of a sweep without a folder
    interrupted: bool = False

    @property
    def rows(self) -> list[dict[str, Any]]:
        return [sweep_row(point._asdict(), self.summaries.get(point), point.name) for point in self.grid.points]


def run_sweep(runner: Runner, problem: Problem, grid: Grid, folder: Path | None, resume: bool) -> SweepResults:
    """Raises InstanceError, before any point is solved, if the grid does not suit the problem or the folder."""
    from .sweeping import Sweeper  # it loads the solver

    problem, found = planned(problem, grid.options, runner.tell), SweepResults(grid, folder)
    _check(runner, problem, grid)

    def keep(point: Point, record: Record) -> None:
        if folder is None:
            found.records[point], found.summaries[point] = record, record.summary
        elif store(record, folder / point.name):
            found.summaries[point] = record.summary
            write_sweep_table(found.rows, folder)
        elif record.summary.status is not Status.INTERRUPTED:
            runner.tell(f"Kept the earlier result in {folder / point.name}, as this sweep found no plan.")
            found.summaries[point] = read_summary(folder / point.name / SUMMARY)

    with locked(folder) if folder else nullcontext():
        if earlier := read_earlier(folder, problem, grid) if folder and resume else {}:
            runner.tell(f"Taking up the results of {counted(len(earlier), 'point')} in {folder}")
        found.summaries |= {point: summary for point, (summary, _) in earlier.items()}
        points, ranks = counted(len(grid.points), "point"), f", {runner.ranks} ranks" if runner.ranks > 1 else ""
        runner.tell(f"Sweeping {points} by {grid.options.method}: {grid.options.policy} policy{ranks}")
        with runner.deferring_signals():
            found.interrupted = Sweeper(problem, grid, runner, keep).run(earlier)
            if found.interrupted:
                runner.note_interruption()
            if folder and found.summaries:
                write_sweep_table(found.rows, folder)
                _plot(found, folder)
    return found


def _check(runner: Runner, problem: Problem, grid: Grid) -> None:
    for point in dict.fromkeys([grid.points[0], grid.points[-1]]):  # the lowest and the highest of every list
        check_solvable(problem, grid.options_at(point))
    if not has_emissions(problem.network) and {"carbon_price", "carbon_cap"} & set(grid.varied):
        text = "The instance gives no emissions, so there is no carbon to sweep over."
        raise InstanceError([Fault(text, "Fill in the column emissions of costs, or emissions_per_ton_km of modes.")])
    if grid.options.policy == "adaptive" and "beta" in grid.varied:
        runner.tell(Fault("Under the adaptive policy beta has no effect.", "Its points will have the same plans."))


def _plot(found: SweepResults, folder: Path) -> None:
    from clscn_decomp._report.sweep import sweep_png

    if png := sweep_png([found.summaries[point] for point in found.grid.points if point in found.summaries]):
        write_sweep_plot(png, folder)
