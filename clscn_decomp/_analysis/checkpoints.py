"""Starts a solve from its folder's checkpoint, and keeps that up to date."""

import hashlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
from numpy.typing import NDArray

from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.files import sync
from clscn_decomp._base.options import DEFAULTS, Options
from clscn_decomp._base.status import Status
from clscn_decomp._files.checkpoint.archives import ARCHIVE_NAME, read_plan, read_search, write_plan, write_search
from clscn_decomp._files.checkpoint.manifest import (
    AFRESH,
    MANIFEST,
    Maker,
    Manifest,
    StoredSearch,
    encode_manifest,
    is_foreign,
    read_manifest,
)
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store.lock import FolderLock, LockLost
from clscn_decomp._files.store.subject import Subject
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome, Plan
from clscn_decomp._network.results.record import Record, Summary
from clscn_decomp._runtime.monitor import CONTRADICTION, Monitor

from .certify import certify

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
        self._doubts: list[Fault] = []  # why a loaded bound was dropped
        self._has_warned = False
        self._maker = Maker(options.method, _code_sha256())
        self._plan: Plan | None = None  # the one in `stored`
        self._search: Mapping[str, NDArray[Any]] = {}
        self._monitor = Monitor(options)
        self._due = math.inf
        self._saving = threading.Lock()
        self.failure: OSError | None = None  # of the last checkpoint, to be raised once the result is written
        _check_room(self.folder)

    @property
    def has_search(self) -> bool:
        return bool(self._search)

    def load(self) -> None:
        """Read the checkpoint if there is one, and change nothing. Raises InstanceError if it cannot be used."""
        if not os.path.lexists(self.folder / MANIFEST):
            return
        stored = read_manifest(self.folder / MANIFEST)
        if differences := stored.subject.differences(self.subject):
            problem = f"The checkpoint is for {' and '.join(differences)}."
            raise InstanceError([Fault(problem, f"Resume with the same data and options. {AFRESH}", str(self.folder))])
        self._plan = read_plan(stored.plan, self.folder, self._problem.network) if stored.plan else None
        if (search := stored.search) and search.maker == self._maker and (self.folder / search.file.name).exists():
            self._search = read_search(search.file, self.folder)
        self.stored = stored if stored.proofs_checked else self._without_false_proof(stored)
        self._verify()

    def _without_false_proof(self, stored: Manifest) -> Manifest:
        result = self._earlier_result()
        is_scaled = result and any(
            name.startswith("user_") for name in result.summary.options.get("solver_options", ())
        )
        cost = stored.plan.cost if stored.plan else math.inf
        is_too_high = stored.bound is not None and stored.bound > cost + CONTRADICTION * max(1.0, abs(cost))
        if not (stored.infeasible or is_scaled or is_too_high):
            return stored
        claim = "that there is no plan" if stored.infeasible else "its bound"
        problem = f"This checkpoint is from release 0.1.0, and may be wrong in {claim}. That is proved anew."
        self._doubts = [Fault(problem, table=str(self.folder))]
        return msgspec.structs.replace(stored, infeasible=False, bound=None, search=None)

    def finished_result(self) -> Summary | None:
        """The summary of the folder's result, if that is whole and is all that the solve asks for."""
        if (record := self._earlier_result()) is None or (summary := record.summary).certificate:
            return None
        options, settings = self._options, summary.options
        if summary.status is Status.INFEASIBLE:
            # Release 0.1.0 could take another solver's word at its time limit for a proof.
            is_ours = settings.get("solver", DEFAULTS.solver) == DEFAULTS.solver and not settings.get("solver_options")
            return summary if is_ours or (self.stored and self.stored.infeasible) else None
        lacks_holdout = self.subject.options["holdout"] and summary.holdout is None
        lacks_plans = options.policy == "adaptive" and options.scenario_plans and record.scenario_plans is None
        within_gap = summary.gap is not None and summary.gap <= options.gap and not self._doubts
        return summary if within_gap and not (lacks_holdout or lacks_plans) else None

    def _earlier_result(self) -> Record | None:
        """The folder's result, if it is of the same subject."""
        try:
            record = read_record(self._lock.folder)
        except InstanceError:
            return None
        return None if Subject.of_result(record.summary).differences(self.subject) else record

    def _verify(self) -> None:
        """Raise InstanceError unless the loaded plan keeps every rule and costs what it is said to."""
        if self._plan is not None:
            try:
                outcome = Outcome(Status.STALLED, self._plan, None, ())
                certify(self._problem, self._options, outcome, seconds=0, ranks=1)
            except SolverError as error:
                fault = Fault(f"The checkpoint's plan does not hold. {error}", AFRESH, str(self.folder))
                raise InstanceError([fault]) from error

    def unloaded(self) -> Manifest | None:
        """A checkpoint of the same subject that this solve could have started from, and did not."""
        if self.stored:
            return None
        try:
            found = read_manifest(self.folder / MANIFEST)
        except InstanceError:
            return None
        return None if found.subject.differences(self.subject) else found

    def attach(self, monitor: Monitor) -> None:
        """Hand the monitor what was loaded, and save at intervals from now on."""
        self._warn(self._doubts)
        if stored := self.stored:
            unknown = math.inf if stored.infeasible else -math.inf
            monitor.start_from(self._plan, unknown if stored.bound is None else stored.bound)
        monitor.memory.restored, self._search = self._search, {}
        self._monitor, self._due = monitor, time.monotonic() + self._interval
        monitor.on_check = self._save_if_due

    def save(self) -> None:
        """Replace the checkpoint, all or nothing. Raises OSError."""
        plan = self._monitor.plan
        if plan is None and (earlier := self.unloaded()) and earlier.plan:
            return  # like the earlier result, it stays until there is a plan to put in its place
        try:
            self._lock.confirm()
            self.folder.mkdir(exist_ok=True)
            self._commit(self._written_parts(plan), plan)
        except LockLost:
            raise
        except (OSError, MemoryError) as error:
            reason = (error.strerror or error) if isinstance(error, OSError) else "out of memory"
            raise OSError(f"could not write the checkpoint to {self.folder}: {reason}.") from error
        finally:
            self._remove_unused()

    def save_last(self, status: Status) -> None:
        """If this fails, the result is still to be written. After a finished solve that is worth only a warning."""
        try:
            self.save()
        except OSError as error:
            if status in (Status.OPTIMAL, Status.INFEASIBLE):
                self._warn([Fault(f"The solve is finished, but {error}")])
            else:
                self.failure = error

    def save_incumbent(self) -> None:
        """After an exception, which may have left the search state half changed: save the plan and the bound alone."""
        self._monitor.memory.snapshot = dict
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

    def _written_parts(self, best: Plan | None) -> Manifest:
        monitor = self._monitor
        plan, search = (self.stored.plan, self.stored.search) if self.stored else (None, None)
        unchanged = best is self._plan and plan and (self.folder / plan.file.name).exists()
        if best is not None and not unchanged:
            plan = write_plan(best, self._problem, self.folder)
        # A method that is still setting up has no state yet, and the state that it was given stays.
        if snapshot := monitor.memory.snapshot():
            search = StoredSearch(write_search(snapshot, self.folder), self._maker)
        bound = float(monitor.bound) if math.isfinite(monitor.bound) else None
        return Manifest(self.subject, bool(monitor.bound == math.inf), bound, plan, search, proofs_checked=True)

    def _commit(self, manifest: Manifest, plan: Plan | None) -> None:
        draft = self.folder / _DRAFT
        draft.write_bytes(encode_manifest(manifest))
        sync(draft)
        sync(self.folder)
        self._lock.confirm()
        draft.replace(self.folder / MANIFEST)
        self.stored, self._plan = manifest, plan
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


def _code_sha256() -> str:
    """The code gives a snapshot its meaning. A version number would miss a checkout that is updated between jobs."""
    package = Path(__file__).parents[1]
    sources = sorted(package.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _check_room(folder: Path) -> None:
    for path, in_the_way in (
        (folder, os.path.lexists(folder) and not folder.is_dir()),
        (folder / MANIFEST, is_foreign(folder / MANIFEST)),
    ):
        if in_the_way:
            remedy = "Move it, or choose another folder for the result."
            raise InstanceError([Fault("A checkpoint would replace this file, which is not one.", remedy, str(path))])
