"""`sweep`: a verified result for each combination of service levels, carbon and risk terms."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.sweep.grid import Grid, Point
from clscn_decomp._analysis.sweep.results import SweepResults, run_sweep
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._files.store import check_destination
from clscn_decomp._files.store.sweep_file import COLUMNS, check_sweep_destination
from clscn_decomp._network.results.record import Summary

from .instance import Instance, StrPath, load_problem, path_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, read_result
from .rules import Rules, with_rules


class Sweep:
    """What `sweep` returns."""

    def __init__(self, found: SweepResults, /) -> None:
        self._found = found

    @property
    def interrupted(self) -> bool:
        """Whether a signal has ended it, which happens only to a command."""
        return self._found.interrupted

    @property
    def varied(self) -> list[str]:
        """The settings in which the points differ."""
        return self._found.grid.varied

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of sweep.csv."""
        return self._found.rows

    @property
    def table(self) -> dict[str, list[Any]]:
        """sweep.csv as a dict of columns."""
        rows = self.rows
        return {name: [row[name] for row in rows] for name in COLUMNS}

    @property
    def results(self) -> list[Result | None]:
        """The result of each row, or None if it was not run. Those in a folder are read from there."""
        return [self._result(point) if point in self._found.summaries else None for point in self._found.grid.points]

    def _result(self, point: Point) -> Result:
        if self._found.folder and point not in self._found.records:
            return read_result(self._found.folder / point.name)
        return Result(self._found.records.get(point, self._found.summaries[point]))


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
    rules: Rules = None,
    out: StrPath | None = None,
    resume: bool = False,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Sweep:
    """Solve every combination of the lists. The points share bounds, plans and the time limit.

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
        problem = with_rules(load_problem(instance, runner.tell), rules)
        return Sweep(run_sweep(runner, problem, grid, folder, resume, _plot))

    return on_rank_zero(work, comm, on_progress, lambda whole: Sweep(replace(whole._found, records={}, folder=None)))


def _plot(summaries: list[Summary]) -> bytes | None:
    from clscn_decomp._report.sweep import sweep_png  # matplotlib is slow to import

    return sweep_png(summaries)
