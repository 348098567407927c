"""One solve of a user's two-stage program from start to end, on rank 0."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.options import CHECKPOINT_SECONDS, DEFAULTS, Options
from clscn_decomp._base.status import Iteration, Status, relative_gap
from clscn_decomp._engine.program import Solution
from clscn_decomp._engine.solve import Arrays, ProgramSolve
from clscn_decomp._engine.solver import option_faults
from clscn_decomp._engine.two_stage.extensive import solve_extensive_form
from clscn_decomp._engine.two_stage.program import Answer, TwoStageProgram
from clscn_decomp._engine.two_stage.standard_form import standard_form
from clscn_decomp._files.program_folder import CHECKPOINT, Checkpoint, check_folder, read_checkpoint, write_checkpoint
from clscn_decomp._files.store.lock import locked
from clscn_decomp._network.results.record import code_sha256
from clscn_decomp._runtime.cancellation import Stopped
from clscn_decomp._runtime.monitor import Monitor

from .runner import Runner

_PRICING_TOLERANCE = 1e-6  # as a share, between a method's cost of a solution and that in the user's terms
_PAUSE_PER_SECOND_OF_WRITING = 20


class ProgramResult(NamedTuple):
    """The end of a solve. Without a solution, `objective` and `gap` are None and `first_stage` is empty."""

    status: Status
    objective: float | None
    bound: float | None  # proved: a lower one for a minimum, and an upper one for a maximum
    gap: float | None
    first_stage: dict[str, float]  # by the variable's name


def solve_two_stage(
    runner: Runner,
    user: TwoStageProgram,
    options: Options,
    folder: Path | None,
    resume: bool,
    checkpoint_every: float = CHECKPOINT_SECONDS,
) -> ProgramResult:
    """Checkpoints go to `folder`. Raises InstanceError, before anything is changed, for what cannot be solved."""
    if resume and folder is None:
        raise InstanceError([Fault("There is no folder to resume from.", "Name it with the keyword checkpoint.")])
    if options.solver == DEFAULTS.solver and (faults := option_faults(options.solver_options)):
        raise InstanceError(faults)
    with ExitStack() as stack:
        if folder is not None:
            check_folder(folder)
            stack.enter_context(locked(folder))
        stack.enter_context(runner.deferring_signals())
        listener = stack.enter_context(runner.progress(runner.started))
        monitor = Monitor(options, runner.started, runner.interrupted, listener and _in_sense_of(user, listener))
        solve = _Solve(runner, user, monitor, folder, checkpoint_every)
        solve.run(solve.resumed() if resume else {})
        answer = solve.answer()
        status, log = monitor.conclude()
        solve.save()
    if status is Status.INTERRUPTED:
        runner.note_interruption()
    sign, bound = -1 if user.maximise else 1, log[-1].bound
    if answer is None:
        return ProgramResult(status, None, None if bound is None else sign * bound, None, {})
    first = (answer.values[[0]].toarray()[0, : user.first - 1] + 0.0).tolist()
    bound, gap = (None, None) if bound is None else (sign * min(bound, answer.cost), relative_gap(answer.cost, bound))
    return ProgramResult(status, sign * answer.cost, bound, gap, dict(zip(user.columns, first, strict=False)))


def _in_sense_of(user: TwoStageProgram, listener: Callable[[Iteration], object]) -> Callable[[Iteration], object]:
    def negated(one: Iteration) -> object:
        return listener(replace(one, objective=one.objective and -one.objective, bound=one.bound and -one.bound))

    return negated if user.maximise else listener


class _Solve:
    def __init__(self, runner: Runner, user: TwoStageProgram, monitor: Monitor, folder: Path | None, interval: float):
        self._runner, self._user, self._monitor = runner, user, monitor
        self._folder, self._interval, self._due = folder, interval, time.monotonic() + interval
        self._saving = threading.Lock()  # a method may check the monitor from more than one thread
        self._snapshot: Callable[[], Arrays] = dict
        self._checked: tuple[Solution | None, Answer | None] = None, None
        # Bounds that cross are all the proof that it takes, and no method expects them.
        lower, upper = user.extremes("lower"), user.extremes("upper")
        if (lower[0] > upper[1]).any() or (user.first_stage.lower > user.first_stage.upper).any():
            monitor.update_bound(math.inf)
        self._form = (
            None if monitor.options.method == "monolithic" or monitor.bound == math.inf else standard_form(user)
        )

    def resumed(self) -> Arrays:
        """Give the monitor the checkpoint's solution and bound. Returns the state of its search, if that is of use."""
        if self._folder is None or (stored := read_checkpoint(self._folder)) is None:
            self._runner.tell("There is no checkpoint to resume from, so the solve starts afresh.")
            return {}
        if stored.program_sha256 != self._user.fingerprint():
            remedy = "Resume with the same program, or start afresh without resume."
            raise InstanceError([Fault("The checkpoint is for another program.", remedy, str(self._folder))])
        answer = None if stored.values is None else self._user.checked(stored.values)
        if stored.code_sha256 != code_sha256():
            self._runner.tell(Fault("Another version wrote the checkpoint, so only its solution is kept."))
            stored = stored._replace(bound=-math.inf, search={})
        self._runner.tell("Resuming from the checkpoint.")
        self._monitor.start_from(answer, max(stored.bound, self._monitor.bound))
        return stored.search if stored.method == self._monitor.options.method else {}

    def run(self, restored: Arrays) -> None:
        pool, monitor = self._runner.pool, self._monitor
        with suppress(Stopped), monitor.watched_by(self._save_if_due):
            self._snapshot = lambda: restored
            monitor.check()
            if self._form is None:
                with pool.checking(monitor):
                    solve_extensive_form(self._user, monitor)
            else:
                solve = ProgramSolve(self._form.program, pool, monitor, restored=restored)
                self._snapshot = lambda: solve.snapshot() or restored
                solve.run()

    def answer(self) -> Answer | None:
        """The incumbent in the user's variables, once it has been checked against the user's rows."""
        incumbent = self._monitor.incumbent
        if isinstance(incumbent, Solution) and self._form and incumbent is not self._checked[0]:
            answer = self._user.checked(self._form.values(incumbent))
            if not np.isclose(answer.cost, incumbent.cost, _PRICING_TOLERANCE, _PRICING_TOLERANCE):
                raise SolverError(f"A solution that was found at {incumbent.cost} has the objective {answer.cost}.")
            self._checked = incumbent, answer
        return incumbent if isinstance(incumbent, Answer) else self._checked[1]

    def save(self) -> None:
        """A checkpoint without a solution does not replace one that has a solution. A failure is only a warning."""
        if self._folder is None:
            return
        answer, monitor = self.answer(), self._monitor
        with suppress(InstanceError):
            if answer is None and (earlier := read_checkpoint(self._folder)) and earlier.values is not None:
                return
        stamps = self._user.fingerprint(), code_sha256(), monitor.options.method
        try:
            write_checkpoint(
                self._folder, Checkpoint(*stamps, monitor.bound, answer and answer.values, self._snapshot())
            )
        except OSError as error:
            self._runner.tell(Fault(f"Could not write {self._folder / CHECKPOINT}: {error.strerror or error}."))

    def _save_if_due(self) -> None:
        if (began := time.monotonic()) >= self._due and self._saving.acquire(blocking=False):
            try:
                self.save()
            finally:
                now = time.monotonic()
                self._due = now + max(self._interval, _PAUSE_PER_SECOND_OF_WRITING * (now - began))
                self._saving.release()
