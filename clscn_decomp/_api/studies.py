"""`study` and `alternatives`: what-ifs with their regret, and how firm each choice of a result is."""

import hashlib
import math
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, Unpack

import msgspec

from clscn_decomp._analysis.certify import certify, check_solvable
from clscn_decomp._analysis.checkpoints import Checkpoints
from clscn_decomp._analysis.pipeline import nothing_to_resume, prepare_solve, solve_and_store
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service.holdout import Holdout
from clscn_decomp._analysis.studies.design import with_design
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import CHECKPOINT_SECONDS, Options, SolveOptions, make_options
from clscn_decomp._base.status import Status
from clscn_decomp._base.wording import counted, money
from clscn_decomp._files.input import fingerprint
from clscn_decomp._files.input.cases import BASE, faults_in
from clscn_decomp._files.store import check_destination, read_record
from clscn_decomp._files.store import study_files as files
from clscn_decomp._files.store.evaluation_file import result_sha256
from clscn_decomp._files.store.lock import FolderLock, locked
from clscn_decomp._files.store.study_files import NOT_RUN, Alternative, CaseRow, Regret, StudyTables
from clscn_decomp._files.store.subject import Subject
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.record import Record, Summary, Table, design_sha256, flow_options
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

from .instance import Instance, StrPath, load_instance, load_problem, path_of
from .ranks import on_rank_zero
from .result import Result, read_result, record_of
from .service import require_plan
from .solving import Design, requested

_PRICING_SHARE = 0.2  # of a solve's time, for running a given design


@dataclass(frozen=True)
class Study:
    """What `study` returns. `rows` and `regret` are the rows of study.csv and regret.csv."""

    rows: list[dict[str, Any]]
    regret: list[dict[str, Any]]
    interrupted: bool = False
    _results: Mapping[str, Record | Summary | Path] = field(default_factory=dict, repr=False)

    def result(self, case: str) -> Result:
        """Raises KeyError if that case has no result. The ranks other than 0 get only its summary."""
        found = self._results[case]
        return read_result(found) if isinstance(found, Path) else Result(found)


def study(
    instance: Instance | StrPath | None,
    *,
    design: Design | None = None,
    warm_start: Result | StrPath | None = None,
    holdout: float = 0.0,
    out: StrPath | None = None,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Unpack[SolveOptions],
) -> Study:
    """Solve the instance, as the case "base", and each of its cases. Then run each case's design in each other case.

    The keywords are those of `solve`, and all solves share the time limit. With `out`, each result and the tables are
    written as soon as they are known, and `resume` goes on from them.
    """

    def work(runner: Runner) -> tuple[Study, dict[str, Summary]]:
        whole, folder = load_instance(instance, runner.tell, runner), None if out is None else Path(out)
        run = _StudyRun(
            runner, whole, lambda case, tell: requested(whole, options, case, design, tell), holdout, folder
        )
        if folder:
            files.check_own_table(folder / files.STUDY_TABLE, ("case", "status", "objective"))
            files.check_own_table(folder / files.REGRET_TABLE, ("design", "case", "status"))
            for place in (folder, *(folder / files.file_name(case) for case in whole.cases)):
                check_destination(place, path_of(instance))
        elif resume:
            raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword out.")])
        run.check()
        start = None if warm_start is None else record_of(warm_start)
        with locked(folder) if folder else nullcontext(), runner.deferring_signals():
            stored = files.read_study(folder) if folder else None
            with suppress(Stopped):
                run.solve_cases(start, resume, checkpoint_every, stored.regret if stored and resume else [])
                run.cross_designs()
        tables = run.tables()
        regret = [{name: getattr(row, name) for name in Regret.__struct_fields__[:-1]} for row in tables.regret]
        return Study(files.study_rows(tables), regret, runner.interrupted(), run.results), run.summaries

    return on_rank_zero(work, comm, on_progress, lambda found: (replace(found[0], _results=found[1]), {}))[0]


class _StudyRun:
    def __init__(
        self,
        runner: Runner,
        instance: Instance,
        request: Callable[[str, OnProgress], tuple[Problem, Options]],
        holdout: float,
        folder: Path | None,
    ) -> None:
        """`request` assembles a case anew at each call, so that only one is in memory at a time."""
        self._runner, self._request, self._holdout, self._folder = runner, request, holdout, folder
        self._cases = instance.cases
        self.results: dict[str, Record | Path] = {}
        self.summaries: dict[str, Summary] = {}
        self._designs: dict[str, Table] = {}
        self._priced: dict[str, tuple[str, float | None]] = {}  # the status and the objective, by key
        self._time_limit: float | None = None
        self._work_left = len(self._cases) * (1 + _PRICING_SHARE * (len(self._cases) - 1))

    def check(self) -> None:
        """Every case, before the first is solved."""
        for case in self._cases:
            problem, options = self._request(case, self._runner.tell)
            self._time_limit = options.time_limit if case == BASE else self._time_limit
            with faults_in(case):
                check_solvable(Holdout.of(problem, self._holdout, options.seed).solved, options)
        if len(self._cases) == 1:
            self._runner.tell(Fault("The instance has no cases, so only base is solved.", "Add a table named cases."))

    def solve_cases(self, start: Record | None, resume: bool, checkpoint_every: float, earlier: list[Regret]) -> None:
        runner, final = self._runner, (Status.OPTIMAL, Status.INFEASIBLE)
        self._priced = {row.key: (row.status, row.objective) for row in earlier if row.status in final}
        for number, case in enumerate(self._cases, start=1):
            (problem, options), started = self._request(case, lambda _: None), time.monotonic()
            options, out = self._timed(options, 1.0), self._folder and self._folder / files.file_name(case)
            runner.tell(f"Case {number} of {len(self._cases)}: {case}")
            with prepare_solve(
                runner,
                problem,
                options,
                folder=out,
                resume=resume,
                checkpoint_every=checkpoint_every,
                holdout=self._holdout,
                warm_start=start if options.method != "monolithic" or case == BASE else None,
                warn_of_start=case == BASE,  # the user chose no other case's start
            ) as prepared:
                if out and resume and nothing_to_resume(runner, prepared):
                    record = read_record(out)
                else:
                    record, written = solve_and_store(runner, prepared, options, started, out, resume=resume)
                    if out and not written:
                        self._check_interrupt()
                        record = read_record(out)  # an earlier plan of the same case
                if prepared.checkpoints and prepared.checkpoints.failure:
                    runner.failed_late(prepared.checkpoints.failure)
            self.results[case], self.summaries[case] = out or record, record.summary
            if record.summary.objective is not None:
                self._designs[case] = record.tables["design"]
                start = record if case == BASE else start
            self._save(earlier)

    def cross_designs(self) -> None:
        for case in self._cases:
            problem, options = self._request(case, lambda _: None)
            problem = Holdout.of(problem, self._holdout, options.seed).solved
            for owner, design in self._designs.items():
                if owner == case:
                    continue
                key, settings = self._key(owner, case), self._timed(options, _PRICING_SHARE)
                if case in self._designs and key == self._key(case, case):
                    self._priced[key] = self.summaries[case].status.value, self.summaries[case].objective
                if key not in self._priced:
                    self._priced[key] = self._run(problem, settings, design)
                    self._save()
                status, cost = self._priced[key]
                self._runner.tell(
                    f"The design of {owner} in {case}: {status}{f', cost {money(cost)}' * (cost is not None)}"
                )
        self._save()

    def _run(self, problem: Problem, options: Options, design: Table) -> tuple[str, float | None]:
        try:
            problem = with_design(problem, design, "another case")
        except InstanceError:  # it uses a site, a technology or a period that this case lacks
            return Status.INFEASIBLE.value, None
        options = msgspec.structs.replace(options, scenario_plans=False)
        summary = certify(problem, options, self._runner.solve(problem, options), seconds=0, ranks=1).summary
        return summary.status.value, summary.objective

    def _timed(self, options: Options, work: float) -> Options:
        """With its share of the time that is left, unless the case has a limit of its own."""
        share, self._work_left = work / max(work, self._work_left), self._work_left - work
        if self._time_limit is None or options.time_limit != self._time_limit:
            return options
        left = self._runner.started + self._time_limit - time.monotonic()
        return msgspec.structs.replace(options, time_limit=max(1e-3, share * left))

    def _key(self, owner: str, case: str) -> str:
        summary = self.summaries[case]
        parts = Subject.of_result(summary), summary.options["gap"], design_sha256(self._designs[owner])
        return hashlib.sha256(msgspec.json.encode(parts)).hexdigest()

    def tables(self) -> StudyTables:
        regret = []
        for owner, case in ((owner, case) for owner in self._designs for case in self.summaries if owner != case):
            status, cost = self._priced.get(key := self._key(owner, case), (NOT_RUN, None))
            own = self.summaries[case].objective
            regret.append(Regret(owner, case, status, cost, None if cost is None or own is None else cost - own, key))
        return StudyTables(
            [CaseRow(case, files.file_name(case), self.summaries.get(case)) for case in self._cases], regret
        )

    def _save(self, earlier: list[Regret] | None = None) -> None:
        """While a resumed study goes through its cases, the `earlier` rows of those still to come stay."""
        if self._folder:
            tables = self.tables()
            later = [row for row in earlier or () if {row.design, row.case} & {*self._cases} - {*self.summaries}]
            files.write_study(StudyTables(tables.cases, tables.regret + later), self._folder)
        self._check_interrupt()

    def _check_interrupt(self) -> None:
        if self._runner.interrupted():
            self._runner.stopped()


@dataclass(frozen=True)
class Alternatives:
    """What `alternatives` returns. A reverse that costs no more than `threshold` is a toss-up."""

    rows: list[Alternative]
    threshold: float
    designs: Mapping[str, Table]  # of each toss-up, by site, as `solve` takes it with the keyword design
    interrupted: bool = False


def alternatives(
    instance: Instance | StrPath | None,
    result: Result | StrPath | None,
    *,
    within: float = 0.01,
    time_limit: float | None = None,
    resume: bool = False,
    comm: Any = None,
    on_progress: OnProgress | None = None,
) -> Alternatives:
    """For each site that the solve was free to decide, bound the cost of deciding it the other way.

    If `result` is a folder, alternatives.csv and the designs of the toss-ups are written there after each search, and
    `resume` goes on from them. Raises InstanceError if the result has no plan, or is not one of this instance.
    """

    def work(runner: Runner) -> Alternatives:
        from clscn_decomp._analysis.studies.reversals import Reversals

        make_options(time_limit=time_limit)
        if isinstance(within, bool) or not isinstance(within, Real) or not 0 <= float(within) < math.inf:
            remedy = "It must be a share of the cost, such as 0.01 for 1%."
            raise InstanceError([Fault(f"The option within cannot be {within!r}.", remedy)])
        record, folder = record_of(result), path_of(result)
        if resume and folder is None:
            raise InstanceError([Fault("There is no folder to resume from.", "Give the result as its folder.")])
        problem = _decided_problem(instance, record, folder, runner)
        search = Reversals(problem, record, float(within), runner)

        def keep(sites: list[str]) -> None:
            for row in (search.rows[site] for site in sites):
                runner.tell(f"  {row.site}: {row.verdict}")
            if folder:
                found = files.Reversals(result_sha256(record.summary), float(within), list(search.rows.values()))
                files.write_alternatives(found, search.designs, folder)

        with locked(folder) if folder else nullcontext() as lock, runner.deferring_signals():
            if folder and lock:
                files.check_own_table(folder / files.ALTERNATIVES_TABLE, ("site", "open", "lower", "upper", "verdict"))
                if (earlier := files.read_alternatives(folder, record.summary)) and resume:
                    search.take_up(earlier.rows, files.read_designs(earlier, folder))
                search.cuts = _cuts_of_the_solve(lock, problem, record.summary)
            waiting = sum(row.verdict == "open" for row in search.rows.values())
            runner.tell(f"Reversing {counted(waiting, 'choice')}. A toss-up costs at most {money(search.threshold)}")
            search.run(time_limit, keep)
            keep([])
            if interrupted := runner.interrupted():
                runner.note_interruption()
        return Alternatives(list(search.rows.values()), search.threshold, search.designs, interrupted)

    return on_rank_zero(work, comm, on_progress)


def _decided_problem(
    instance: Instance | StrPath | None, record: Record, folder: Path | None, runner: Runner
) -> Problem:
    summary, place = record.summary, str(folder or "")
    if summary.options.get("design") or summary.certificate:
        text = "This plan was calibrated." if summary.certificate else "This design was given, so nothing was decided."
        raise InstanceError([Fault(text, "Name the result of a plain solve.", place)])
    problem = load_problem(instance, runner.tell, runner, solved=summary)
    if fingerprint(problem) != summary.instance_sha256:
        text = "This result was not solved from this instance, or the instance has changed since."
        raise InstanceError([Fault(text, "Give the instance as it was, or solve again.", place)])
    require_plan(problem, record, folder, "reverse")
    return solved_part(problem, record)


def _cuts_of_the_solve(lock: FolderLock, problem: Problem, summary: Summary) -> Mapping[str, Any]:
    """From the result's checkpoint, if this code made it by Benders. Without them the first search takes longer."""
    monitor = Monitor(flow_options(summary))
    with suppress(InstanceError):
        checkpoints = Checkpoints(lock, Subject.of_result(summary), problem, monitor.options, math.inf, lambda _: None)
        checkpoints.load()
        checkpoints.attach(monitor)
    return monitor.memory.restored
