"""The steps of `clscn sweep`: check, solve the points on all ranks, and write each as it comes."""

import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from .._errors import Fault, InstanceError
from .._problem import Problem
from .._results.outcome import Iteration, Plan, Status
from .._results.record import Record, Summary
from .._run import check_solvable
from .._store import check_destination
from .._store.folder import store
from .._store.lock import locked
from .._store.sweep_file import (
    NOT_RUN,
    SWEEP_PLOT,
    SWEEP_TABLE,
    check_sweep_destination,
    sweep_row,
    write_sweep_plot,
    write_sweep_table,
)
from .._sweep.earlier import Earlier, read_earlier
from .._sweep.grid import Grid, Point, plain
from .exit_codes import Exit
from .reading import read_and_describe
from .session import Session, StaysHere
from .terminal import aligned, counted, money, percent, say, warn

_QUIET_SECONDS = 10.0  # a point says nothing until it has taken this long


def run_sweep(session: Session, instance: Path, grid: Grid, out: Path, *, resume: bool) -> Exit:
    check_destination(out, instance)
    check_sweep_destination(out)
    for point in grid.points:
        check_destination(out / point.name, instance)
    problem = read_and_describe(instance)
    check_solvable(problem, grid.options)
    _check_lists(problem, grid)
    with locked(out):
        host = _Host(grid, out, session.started, read_earlier(out, problem, grid) if resume else {})
        ranks = f", {counted(session.team.size, 'rank')}" if session.team.size > 1 else ""
        points, options = counted(len(grid.points), "point"), grid.options
        say(f"Sweeping {points} by {options.method}: {options.policy} policy{ranks}")
        with session.signals.deferred():
            if stopped := session.on_all_ranks(_sweep, problem, grid, StaysHere(host)):
                session.adopt_signal()
            _conclude(host, grid, out, stopped=stopped)
    return _exit_code([host.summaries.get(point) for point in grid.points])


def _sweep(session: Session, problem: Problem, grid: Grid, host: "StaysHere[_Host]") -> bool:
    from .._sweep.sweeping import sweep

    return sweep(problem, grid, session.team, session.signals.stop_requested, host.value)


def _check_lists(problem: Problem, grid: Grid) -> None:
    if problem.network.emissions is None and {"carbon_price", "carbon_cap"} & set(grid.varied):
        remedy = "Fill in the column emissions of costs, or emissions_per_ton_km of modes."
        raise InstanceError([Fault("The instance gives no emissions, so there is no carbon to sweep over.", remedy)])
    if grid.options.policy == "adaptive" and "beta" in grid.varied:
        warn([Fault("Under the adaptive policy beta has no effect.", "Its points will have the same plans.")])


class _Host:
    """Writes each point's result and the table as soon as they are known, so that a kill loses one point at most."""

    def __init__(self, grid: Grid, out: Path, started: float, earlier: Earlier) -> None:
        self._grid, self._out, self.started, self._earlier = grid, out, started, earlier
        self.summaries = {point: summary for point, (summary, _) in earlier.items()}
        self._spoke_at = time.monotonic()
        if earlier:
            say(f"Taking up the results of {counted(len(earlier), 'point')} in {out}")

    def earlier(self) -> Iterable[tuple[Point, Summary, Plan | None]]:
        return ((point, *found) for point, found in self._earlier.items())

    def show(self, point: Point, iteration: Iteration) -> None:
        if time.monotonic() - self._spoke_at >= max(_QUIET_SECONDS, iteration.seconds / 4):
            self._say(point, f"gap {percent(iteration.gap)} after {iteration.seconds:.0f} s")

    def keep(self, point: Point, record: Record, *, improved: bool) -> None:
        summary = record.summary
        try:
            written = store(record, self._out / point.name)
        except InstanceError as error:  # too late to be bad input: the other ranks are waiting
            raise OSError(" ".join(map(str, error.faults))) from error
        if written:
            self.summaries[point] = summary
            self.write_table()
        if not improved:
            cost = "" if summary.objective is None else f", cost {money(summary.objective)}"
            self._say(point, f"{summary.status}{cost}, {summary.seconds:.1f} s")

    def write_table(self) -> None:
        rows = [sweep_row(point._asdict(), self.summaries.get(point), point.name) for point in self._grid.points]
        write_sweep_table(rows, self._out)

    def _say(self, point: Point, news: str) -> None:
        settings = (f"{_label(name)} {_setting(point, name)}" for name in self._grid.varied or ["alpha"])
        say(f"  {', '.join(settings)}: {news}")
        self._spoke_at = time.monotonic()


def _conclude(host: _Host, grid: Grid, out: Path, *, stopped: bool) -> None:
    if not host.summaries:
        say("Stopped before any point had a result.")
        return
    from .._report.sweep import sweep_png

    host.write_table()
    summaries = [host.summaries[point] for point in grid.points if point in host.summaries]
    say("", *_table_lines(grid, host.summaries), "")
    if png := sweep_png(summaries):
        write_sweep_plot(png, out)
    statuses = Counter(summary.status.value for summary in summaries)
    statuses[NOT_RUN] = len(grid.points) - len(summaries)
    say(f"Points: {', '.join(f'{count} {status}' for status, count in statuses.items() if count)}.")
    if stopped or set(+statuses) - {Status.OPTIMAL, Status.INFEASIBLE}:
        longer = " and a longer --time-limit" if statuses[Status.TIME_LIMIT] or statuses[Status.STALLED] else ""
        say(f"To go on with the unfinished ones, run the same command with --resume{longer}.")
    say(f"Wrote {SWEEP_TABLE}{f', {SWEEP_PLOT}' if png else ''} and each point's result to {out}")


def _table_lines(grid: Grid, summaries: dict[Point, Summary]) -> list[str]:
    names = grid.varied or ["alpha"]
    emits = any(summary.emissions is not None for summary in summaries.values())
    rows = [[*map(_label, names), "status", "cost", "gap", "demand met", "sites", *["emissions"] * emits]]
    for point in grid.points:
        row = sweep_row(point._asdict(), summaries.get(point), point.name)
        figures = [money(row["objective"]), percent(row["gap"]), percent(row["demand_service"])]
        figures += ["-" if row["open_sites"] is None else str(row["open_sites"]), *[money(row["emissions"])] * emits]
        rows.append([*(_setting(point, name) for name in names), str(row["status"]), *figures])
    return aligned(rows, "<" * (len(names) + 1) + ">" * (4 + emits))


def _exit_code(summaries: list[Summary | None]) -> Exit:
    feasible = [summary for summary in summaries if not (summary and summary.status is Status.INFEASIBLE)]
    if not feasible:
        return Exit.INFEASIBLE
    return Exit.DONE if all(summary and summary.objective is not None for summary in feasible) else Exit.INCONCLUSIVE


def _label(name: str) -> str:
    return name.replace("_", " ")


def _setting(point: Point, name: str) -> str:
    return "none" if (value := getattr(point, name)) is None else plain(value)
