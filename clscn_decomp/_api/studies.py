"""`study`, `alternatives` and `sweep`: what-ifs, how firm each choice is, and what other targets would cost."""

import math
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from clscn_decomp._analysis.pipeline import Kept
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.studies.alternatives import Reverser
from clscn_decomp._analysis.studies.solves import check_comparable
from clscn_decomp._analysis.studies.what_ifs import WhatIfs
from clscn_decomp._analysis.sweep.grid import Grid, Point
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import CHECKPOINT_SECONDS, DEFAULTS, make_options
from clscn_decomp._files.store import study_files as files
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.migrations import solved_from
from clscn_decomp._files.store.study_files import Alternative
from clscn_decomp._files.store.sweep_file import COLUMNS, check_sweep_destination, write_sweep_plot
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.record import Record, Table

from .instance import Instance, StrPath, load_instance, load_problem, path_of, problem_of
from .keywords import output_folder, takes_options
from .ranks import on_rank_zero
from .result import Result, read_result, record_of
from .rules import Rules, with_rules
from .service import require_plan
from .solving import Design, requested

DEFAULT_WITHIN = 0.01

Many = TypeVar("Many", "Study", "Sweep")


@dataclass(frozen=True)
class Study:
    """What `study` returns. `rows` and `regret` are the rows of study.csv and regret.csv."""

    rows: list[dict[str, Any]]
    regret: list[dict[str, Any]]
    interrupted: bool = False
    _results: Mapping[str, Kept] = field(default_factory=dict, repr=False)

    def result(self, case: str) -> Result:
        """Raises KeyError if that case has no result. The ranks other than 0 get only its summary."""
        return _result(self._results[case])


@takes_options()
def study(
    instance: Instance | StrPath | None,
    *,
    design: Design | None = None,
    warm_start: Result | StrPath | None = None,
    holdout: float = 0.0,
    rules: Rules = None,
    out: StrPath | None = None,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Study:
    """Solve the instance, as the case "base", and each of its cases. Then run each case's design in each other case.

    The keywords are those of `solve`, and all solves share the time limit. With `out`, each result and the tables are
    written as soon as they are known, and `resume` goes on from them.
    """

    def work(runner: Runner) -> Study:
        whole = load_instance(instance, runner.tell)
        if folder := output_folder(out, instance, map(files.file_name, whole.cases), resume=resume):
            files.check_study_destination(folder)
        compiled = with_rules(problem_of(whole), rules).rules if rules else None
        what_ifs = WhatIfs(
            runner,
            whole.cases,
            lambda case, tell: requested(whole, options, case, design, tell, holdout, compiled),
            holdout=holdout,
            folder=folder,
            checkpoint_every=checkpoint_every,
        )
        start = None if warm_start is None else record_of(warm_start)
        with locked(folder) if folder else nullcontext(), runner.deferring_signals():
            what_ifs.run(start, resume=resume)
        tables = what_ifs.tables()
        regret = [{name: getattr(row, name) for name in files.REGRET_COLUMNS} for row in tables.regret]
        return Study(files.study_rows(tables), regret, runner.interrupted(), what_ifs.results)

    return on_rank_zero(work, comm, on_progress, _summaries_alone)


@dataclass(frozen=True)
class Alternatives:
    """What `alternatives` returns. A reverse that costs no more than `threshold` is a toss-up."""

    rows: list[Alternative]
    threshold: float
    designs: Mapping[str, Table]  # of each toss-up, by its row's `name`, for the keyword design of `solve`
    interrupted: bool = False


def alternatives(
    instance: Instance | StrPath | None,
    result: Result | StrPath | None,
    *,
    within: float | None = None,
    within_amount: float | None = None,
    rules: Rules = None,
    time_limit: float | None = None,
    resume: bool = False,
    comm: Any = None,
    on_progress: OnProgress | None = None,
) -> Alternatives:
    """Bound the cost of reversing each decision: the use of a site, each opening, closure and change, and its date.

    A reverse is a toss-up if it costs at most the share `within` more than the result, which is 0.01 by default, or at
    most the money `within_amount` more. Given alone, the amount replaces the default share.

    If `result` is a folder, alternatives.csv and the designs of the toss-ups are written there after each solve, and
    `resume` goes on from them. Raises InstanceError if the result has no plan, or is not one of this instance.
    """

    def work(runner: Runner) -> Alternatives:
        make_options(time_limit=time_limit)
        share = _margin("within", within, "a share of the cost, such as 0.01 for 1%")
        amount = _margin("within_amount", within_amount, "an amount of money of 0 or more")
        if share is None:
            share = DEFAULT_WITHIN if amount is None else 0.0
        record, folder = record_of(result), path_of(result)
        if resume and folder is None:
            raise InstanceError([Fault("There is no folder to resume from.", "Give the result as its folder.")])
        reverser = Reverser(_decided_problem(instance, rules, record, folder, runner), record, share, amount, runner)
        reverser.run(folder, time_limit, resume=resume)
        if interrupted := runner.interrupted():
            runner.note_interruption()
        return Alternatives(list(reverser.rows.values()), reverser.threshold, reverser.designs, interrupted)

    return on_rank_zero(work, comm, on_progress)


def _decided_problem(
    instance: Instance | StrPath | None, rules: Rules, record: Record, folder: Path | None, runner: Runner
) -> Problem:
    summary, place = record.summary, str(folder or "")
    if summary.options.get("design") or summary.certificate:
        text = "This plan was calibrated." if summary.certificate else "This design was given, so nothing was decided."
        raise InstanceError([Fault(text, "Name the result of a plain solve.", place)])
    problem = with_rules(load_problem(instance, runner.tell, solved=summary), rules)
    if not solved_from(problem, summary):
        text = "This result was not solved from this instance, or the instance has changed since."
        raise InstanceError([Fault(text, "Give the instance as it was, or solve again.", place)])
    require_plan(problem, record, folder, "reverse")
    problem = solved_part(problem, record)
    check_comparable(runner, problem, record)
    return problem


def _margin(name: str, value: Any, wanted: str) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InstanceError([Fault(f"The option {name} cannot be {value!r}.", f"It must be {wanted}.")])
    return float(value)


@dataclass(frozen=True)
class Sweep:
    """What `sweep` returns. `rows` are those of sweep.csv, and `varied` the settings in which they differ."""

    rows: list[dict[str, Any]]
    varied: list[str]
    interrupted: bool = False
    _results: Mapping[int, Kept] = field(default_factory=dict, repr=False)  # by row

    @property
    def table(self) -> dict[str, list[Any]]:
        """sweep.csv as a dict of columns."""
        return {name: [row[name] for row in self.rows] for name in COLUMNS}

    @property
    def results(self) -> list[Result | None]:
        """The result of each row, or None if it was not run. Those in a folder are read from there."""
        return [_result(self._results[row]) if row in self._results else None for row in range(len(self.rows))]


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
        from clscn_decomp._analysis.sweep.sweeping import Sweeper  # it loads the solver

        lists = dict(zip(Point._fields, (alpha, beta, carbon_price, carbon_cap, radius, risk_weight), strict=True))
        grid = Grid.of(lists | dict(options))
        if folder := output_folder(out, instance, (point.name for point in grid.points), resume=resume):
            check_sweep_destination(folder)
        sweeper = Sweeper(runner, with_rules(load_problem(instance, runner.tell), rules), grid, folder)
        with locked(folder) if folder else nullcontext():
            if folder and resume:
                sweeper.resume(folder)
            with runner.deferring_signals():
                sweeper.run()
                kept = {row: sweeper.results[at] for row, at in enumerate(grid.points) if at in sweeper.results}
                if folder and kept:
                    from clscn_decomp._report.sweep import sweep_png  # matplotlib is slow to import

                    if png := sweep_png([one.summary for one in kept.values()]):
                        write_sweep_plot(png, folder)
        return Sweep(sweeper.rows, grid.varied, runner.interrupted(), kept)

    return on_rank_zero(work, comm, on_progress, _summaries_alone)


def _result(kept: Kept) -> Result:
    return read_result(kept.whole) if isinstance(kept.whole, Path) else Result(kept.whole or kept.summary)


def _summaries_alone(found: Many) -> Many:
    """What the ranks other than 0 get."""
    return replace(found, _results={key: Kept(kept.summary, None) for key, kept in found._results.items()})
