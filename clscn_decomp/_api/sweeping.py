"""`sweep`: a verified result for each combination of service levels, carbon and risk terms."""

from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from clscn_decomp._analysis.certify import check_solvable
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.sweep.earlier import read_earlier
from clscn_decomp._analysis.sweep.grid import Grid, Point
from clscn_decomp._analysis.sweep.sweeping import Sweeper
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._base.status import Status
from clscn_decomp._base.wording import counted
from clscn_decomp._files.store import check_destination
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.layout import SUMMARY
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.summary_file import read_summary
from clscn_decomp._files.store.sweep_file import (
    COLUMNS,
    check_sweep_destination,
    sweep_row,
    write_sweep_plot,
    write_sweep_table,
)
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.pricing import has_emissions
from clscn_decomp._network.results.record import Record, Summary

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, read_result


@dataclass(frozen=True, eq=False)
class Sweep:
    """What `sweep` returns."""

    _grid: Grid = field(repr=False)
    _summaries: dict[Point, Summary] = field(repr=False)
    _records: dict[Point, Record] = field(repr=False)  # only of a sweep without a folder
    _folder: Path | None = field(repr=False)
    interrupted: bool = False  # only a command is, by a signal

    @property
    def varied(self) -> list[str]:
        """The settings in which the points differ."""
        return self._grid.varied

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of sweep.csv."""
        return [sweep_row(point._asdict(), self._summaries.get(point), point.name) for point in self._grid.points]

    @property
    def table(self) -> dict[str, list[Any]]:
        """sweep.csv as a dict of columns."""
        rows = self.rows
        return {name: [row[name] for row in rows] for name in COLUMNS}

    @property
    def results(self) -> list[Result | None]:
        """The result of each row, or None if it was not run. Those in a folder are read from there."""
        return [self._result(point) if point in self._summaries else None for point in self._grid.points]

    def _result(self, point: Point) -> Result:
        if self._folder:
            return read_result(self._folder / point.name)
        return Result(self._records.get(point, self._summaries[point]))


@takes_options()
def sweep(
    instance: Instance | StrPath | None,
    *,
    alpha: float | Iterable[float] = DEFAULTS.alpha,
    beta: float | Iterable[float] = DEFAULTS.beta,
    carbon_price: float | Iterable[float] = DEFAULTS.carbon_price,
    carbon_cap: float | Iterable[float | None] | None = DEFAULTS.carbon_cap,
    radius: float | Iterable[float] = DEFAULTS.radius,
    risk_weight: float | Iterable[float] = DEFAULTS.risk_weight,
    out: StrPath | None = None,
    resume: bool = False,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Sweep:
    """Solve every combination of the lists. The points share cuts, bounds, plans and the time limit.

    With `out`, each result and the table are written as soon as they are known, and `resume` keeps the finished ones.
    """

    def work(runner: Runner) -> Sweep:
        lists = dict(zip(Point._fields, (alpha, beta, carbon_price, carbon_cap, radius, risk_weight), strict=True))
        grid, folder = Grid.of(lists | dict(options)), None if out is None else Path(out)
        if folder:
            check_sweep_destination(folder)
            for place in (folder, *(folder / point.name for point in grid.points)):
                check_destination(place, path_of(instance))
        elif resume:
            raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword out.")])
        problem = load_problem(instance, runner.tell, runner)
        for point in dict.fromkeys([grid.points[0], grid.points[-1]]):  # the lowest and the highest of every list
            check_solvable(problem, grid.options_at(point))
        if not has_emissions(problem.network) and {"carbon_price", "carbon_cap"} & set(grid.varied):
            text = "The instance gives no emissions, so there is no carbon to sweep over."
            raise InstanceError(
                [Fault(text, "Fill in the column emissions of costs, or emissions_per_ton_km of modes.")]
            )
        if grid.options.policy == "adaptive" and "beta" in grid.varied:
            runner.tell(Fault("Under the adaptive policy beta has no effect.", "Its points will have the same plans."))
        with locked(folder) if folder else nullcontext():
            return _run(problem, grid, folder, resume, runner)

    return on_rank_zero(work, comm, on_progress, lambda found: replace(found, _records={}, _folder=None))


def _run(problem: Problem, grid: Grid, folder: Path | None, resume: bool, runner: Runner) -> Sweep:
    if earlier := read_earlier(folder, problem, grid) if folder and resume else {}:
        runner.tell(f"Taking up the results of {counted(len(earlier), 'point')} in {folder}")
    found = Sweep(grid, {point: summary for point, (summary, _) in earlier.items()}, {}, folder)
    points, ranks = counted(len(grid.points), "point"), f", {runner.ranks} ranks" if runner.ranks > 1 else ""
    runner.tell(f"Sweeping {points} by {grid.options.method}: {grid.options.policy} policy{ranks}")

    def keep(point: Point, record: Record) -> None:
        if folder is None:
            found._records[point], found._summaries[point] = record, record.summary
        elif store(record, folder / point.name):
            found._summaries[point] = record.summary
            write_sweep_table(found.rows, folder)
        elif record.summary.status is not Status.INTERRUPTED:
            runner.tell(f"Kept the earlier result in {folder / point.name}, as this sweep found no plan.")
            found._summaries[point] = read_summary(folder / point.name / SUMMARY)

    with runner.deferring_signals():
        interrupted = Sweeper(problem, grid, runner, keep).run(earlier)
        if interrupted:
            runner.note_interruption()
        if folder and found._summaries:
            from clscn_decomp._report.sweep import sweep_png

            write_sweep_table(found.rows, folder)
            if png := sweep_png([found._summaries[point] for point in grid.points if point in found._summaries]):
                write_sweep_plot(png, folder)
    return replace(found, interrupted=interrupted)
