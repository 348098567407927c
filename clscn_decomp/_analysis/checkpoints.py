"""Starts a solve from its folder's checkpoint, and keeps that up to date."""

import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from numpy.typing import NDArray

from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.files import sync
from clscn_decomp._base.options import Options
from clscn_decomp._base.status import Status
from clscn_decomp._files.checkpoint.archives import (
    ARCHIVE_NAME,
    read_plan,
    read_search,
    write_adaptive_plan,
    write_search,
    write_static_plan,
)
from clscn_decomp._files.checkpoint.manifest import (
    AFRESH,
    MANIFEST,
    Manifest,
    StoredPlan,
    StoredSearch,
    encode_manifest,
    is_foreign,
    read_manifest,
)
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store.lock import FolderLock, LockLost
from clscn_decomp._files.store.migrations import older_fingerprint
from clscn_decomp._files.store.subject import Subject
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Record, ScenarioPlans, Summary, code_sha256, made_by_this_code

from .certify import certify

if TYPE_CHECKING:
    from .methods import Solve

FOLDER = "checkpoint"
_DRAFT = ".checkpoint-draft"
_PAUSE_PER_SECOND_OF_WRITING = 20  # so that a slow disk or a large plan costs at most a twentieth of the time


class Checkpoints:
    """Lives on rank 0, for as long as the lock is held."""

    def __init__(
        self,
        lock: FolderLock,
        subject: Subject,
        problem: Problem,
        options: Options,
        interval: float,
        warn: Callable[[Iterable[Fault]], None],
    ) -> None:
        self.folder, self.subject, self._lock = lock.folder / FOLDER, subject, lock
        self.stored: Manifest | None = None  # what this solve has loaded or last written
        self._problem, self._options, self._interval, self._warn = problem, options, interval, warn
        self._notices: list[Fault] = []  # what of the loaded checkpoint was dropped, and why
        self._has_warned = False
        self._plan: Plan | None = None  # the one in `stored`
        self._plan_file: StoredPlan | None = None  # where that is on disk, in today's format
        self._designs: list[Bools] = []  # of a plan that was dropped
        self._search: Mapping[str, NDArray[Any]] = {}
        self._solve: Solve | None = None
        self._with_search = True
        self._due = math.inf
        self._saving = threading.Lock()
        self.failure: OSError | None = None  # of the last checkpoint, to be raised once the result is written
        _check_room(self.folder)

    @property
    def has_search(self) -> bool:
        return bool(self._search)

    def load(self) -> None:
        """Read the checkpoint if there is one, and change nothing. Raises InstanceError if it cannot be used.

        Without one, the design of the folder's result is tried first.
        """
        if not os.path.lexists(self.folder / MANIFEST):
            if (earlier := self._earlier_result()) and earlier.summary.objective is not None:
                self._designs = [
                    written_design(self._problem.network, earlier.tables["design"], self._problem.branches)
                ]
            return
        stored = read_manifest(self.folder / MANIFEST)
        subject = stored.subject
        if stored.code_sha256 is None and subject.instance_sha256 == older_fingerprint(self._problem):
            subject = Subject(self.subject.instance_sha256, subject.options)
        if differences := subject.differences(self.subject):
            problem = f"The checkpoint is for {' and '.join(differences)}."
            raise InstanceError([Fault(problem, f"Resume with the same data and options. {AFRESH}", str(self.folder))])
        plan = read_plan(stored.plan, self.folder, self._problem) if stored.plan else None
        if stored.code_sha256 != code_sha256():
            self._load_from_other_code(stored, plan)
            return
        if plan is not None:
            try:
                self._verified_cost(plan)
            except SolverError as error:
                fault = Fault(f"The checkpoint's plan does not hold. {error}", AFRESH, str(self.folder))
                raise InstanceError([fault]) from error
        self.stored, self._plan, self._plan_file = stored, plan, stored.plan
        search = stored.search
        if search and search.method == self._options.method and (self.folder / search.file.name).exists():
            self._search = read_search(search.file, self.folder)

    def _load_from_other_code(self, stored: Manifest, plan: Plan | None) -> None:
        """Other code may have had other rules, or a fault in its proofs, so its bound is never believed.

        We know how the rules of the formats 1 and 2 differ, so such a plan stays if it passes verification. Of any
        other plan only the design is tried, as a rule may have been added to the model and not to the verifier.
        """
        entry = None
        if plan is not None and stored.plan is not None:
            self._designs = [plan.operates]
            if stored.code_sha256 is None:
                with suppress(SolverError):
                    self._plan = replace(plan, cost=self._verified_cost(plan))
                    entry = msgspec.structs.replace(stored.plan, cost=self._plan.cost)
        self.stored = Manifest(self.subject, infeasible=False, bound=None, plan=entry, search=None)
        kept = "Its plan still holds and is kept. " if entry else "Its design is tried first. " if plan else ""
        problem = "This checkpoint was written by another version of the code, whose rules may differ."
        claim = "That there is no plan" if stored.infeasible else "The bound"
        self._notices = [Fault(problem, f"{kept}{claim} must be proved anew.", str(self.folder))]

    def _verified_cost(self, plan: Plan) -> float:
        """Raises SolverError unless the plan keeps every rule, and costs no more than it is said to."""
        options = msgspec.structs.replace(self._options, scenario_plans=False)
        summary = certify(self._problem, options, Outcome(Status.STALLED, plan, None, ()), seconds=0, ranks=1).summary
        assert summary.objective is not None
        return summary.objective

    def finished_result(self) -> Summary | None:
        """The summary of the folder's result, if this code wrote it and it is all that the solve asks for."""
        record, options = self._earlier_result(), self._options
        if record is None or not made_by_this_code(summary := record.summary) or summary.certificate:
            return None
        if summary.status is Status.INFEASIBLE:
            return summary
        lacks_holdout = self.subject.options["holdout"] and summary.holdout is None
        lacks_plans = options.policy == "adaptive" and options.scenario_plans and record.scenario_plans is None
        within_gap = options.within_gap(summary.objective, summary.bound)
        return summary if within_gap and not (lacks_holdout or lacks_plans) else None

    def _earlier_result(self) -> Record | None:
        """The folder's result, if it is of the same subject."""
        try:
            record = read_record(self._lock.folder)
        except InstanceError:
            return None
        return None if Subject.of_result(record.summary).differences(self.subject) else record

    def unloaded(self) -> Manifest | None:
        """A checkpoint of the same subject that this solve could have started from, and did not."""
        found = None if self.stored else self._on_disk()
        return found if found and not found.subject.differences(self.subject) else None

    def _on_disk(self) -> Manifest | None:
        with suppress(InstanceError):
            return read_manifest(self.folder / MANIFEST)
        return None

    def run(self, solve: "Solve", designs: Sequence[Bools]) -> Outcome:
        """Run the solve from what was loaded, and save at intervals while it lasts."""
        monitor = solve.monitor
        self._warn(self._notices)
        if stored := self.stored:
            unknown = math.inf if stored.infeasible else -math.inf
            plan = min(filter(None, (self._plan, solve.plan)), key=lambda one: one.cost, default=None)
            monitor.start_from(plan, max(monitor.bound, unknown if stored.bound is None else stored.bound))
        restored, self._search = self._search, {}
        self._solve, self._due = solve, time.monotonic() + self._interval
        try:
            with monitor.watched_by(self._save_if_due):
                return solve.run([*self._designs, *designs], restored)
        except KeyboardInterrupt:
            self._save_incumbent()
            raise

    def save(self, named: Iterable[ScenarioPlans] | None = None, *, to_resume: bool = False) -> None:
        """Replace the checkpoint, all or nothing. `named` are the incumbent's scenario plans. Raises OSError.

        An earlier plan stays until there is one to put in its place. Only a solve that has stopped and is `to_resume`
        needs the room sooner, and then only from a checkpoint that it could not resume from.
        """
        plan = self._solve.plan if self._solve else None
        earlier = self._on_disk() if plan is None else None
        if earlier and earlier.plan and (not to_resume or self.stored or self.unloaded()):
            return
        try:
            self._lock.confirm()
            self.folder.mkdir(exist_ok=True)
            self._commit(self._written_parts(plan, named), plan)
        except LockLost:
            raise
        except (OSError, MemoryError) as error:
            reason = (error.strerror or error) if isinstance(error, OSError) else "out of memory"
            raise OSError(f"could not write the checkpoint to {self.folder}: {reason}.") from error
        finally:
            self._remove_unused()

    def save_last(self, status: Status, named: Iterable[ScenarioPlans] | None = None) -> None:
        """If this fails, the result is still to be written. After a finished solve that is worth only a warning."""
        is_finished = status in (Status.OPTIMAL, Status.INFEASIBLE)
        try:
            self.save(named, to_resume=not is_finished)
        except OSError as error:
            if is_finished:
                self._warn([Fault(f"The solve is finished, but {error}")])
            else:
                self.failure = error

    def _save_incumbent(self) -> None:
        """After an exception, which may have left the search state half changed: save the plan and the bound alone."""
        self._with_search = False
        with suppress(OSError):
            self.save()

    def _save_if_due(self) -> None:
        # A method may check the monitor from more than one thread.
        if (began := time.monotonic()) >= self._due and self._saving.acquire(blocking=False):
            try:
                self.save()
            except LockLost:
                raise
            except OSError as error:
                if not self._has_warned:
                    self._warn([Fault(f"The solve goes on, but {error}", "It keeps trying.")])
                self._has_warned = True
            finally:
                now = time.monotonic()
                self._due = now + max(self._interval, _PAUSE_PER_SECOND_OF_WRITING * (now - began))
                self._saving.release()

    def _written_parts(self, best: Plan | None, named: Iterable[ScenarioPlans] | None) -> Manifest:
        solve, proved = self._solve, self._solve.monitor.bound if self._solve else -math.inf
        plan, search = self._plan_file, self.stored.search if self.stored else None
        unchanged = best is self._plan and plan and all((self.folder / file.name).exists() for file in plan.files)
        if best is not None and not unchanged:
            if self._options.policy == "static":
                plan = write_static_plan(best, self.folder)
            else:
                plan = write_adaptive_plan(best, self._problem, self.folder, named)
        # A method that is still setting up has no state yet, and the state that it was given stays.
        if solve and self._with_search and (snapshot := solve.snapshot()):
            search = StoredSearch(write_search(snapshot, self.folder), self._options.method)
        bound = float(proved) if math.isfinite(proved) else None
        return Manifest(self.subject, bool(proved == math.inf), bound, plan, search, code_sha256())

    def _commit(self, manifest: Manifest, plan: Plan | None) -> None:
        draft = self.folder / _DRAFT
        draft.write_bytes(encode_manifest(manifest))
        sync(draft)
        sync(self.folder)
        self._lock.confirm()
        draft.replace(self.folder / MANIFEST)
        self.stored, self._plan, self._plan_file = manifest, plan, manifest.plan
        sync(self.folder)

    def _remove_unused(self) -> None:
        """Drop the files of earlier checkpoints and of writes that failed. The user's own stay."""
        with suppress(OSError, InstanceError):
            self._lock.confirm()
            path = self.folder / MANIFEST
            used = read_manifest(path).file_names if path.exists() else set()
            for file in self.folder.iterdir():
                if file.name == _DRAFT or (ARCHIVE_NAME.fullmatch(file.name) and file.name not in used):
                    file.unlink()


def _check_room(folder: Path) -> None:
    for path, in_the_way in (
        (folder, os.path.lexists(folder) and not folder.is_dir()),
        (folder / MANIFEST, is_foreign(folder / MANIFEST)),
    ):
        if in_the_way:
            remedy = "Move it, or choose another folder for the result."
            raise InstanceError([Fault("A checkpoint would replace this file, which is not one.", remedy, str(path))])
