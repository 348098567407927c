"""`solve`, alone or on every rank of a communicator."""

import logging
import os
import pickle
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, TypeVar

from .._errors import Fault, SolverError
from .._monitor import Monitor
from .._options import CHECKPOINT_SECONDS, DEFAULTS, Options, make_options
from .._parallel import Team
from .._problem import Problem
from .._results.outcome import Iteration, Outcome
from .._results.record import Summary
from .._run import search
from .._service.engine import Engine, Job
from .instance import Instance, problem_of
from .pipeline import prepare_solve
from .result import Result, record_of

logger = logging.getLogger(__name__)

_Value = TypeVar("_Value")
_FAILURE_CODE = 70


def solve(
    instance: Instance | None,
    *,
    alpha: float = DEFAULTS.alpha,
    beta: float = DEFAULTS.beta,
    policy: Literal["static", "adaptive"] = DEFAULTS.policy,
    method: str = DEFAULTS.method,
    gap: float = DEFAULTS.gap,
    time_limit: float | None = DEFAULTS.time_limit,
    seed: int = DEFAULTS.seed,
    threads: int = DEFAULTS.threads,
    solver_options: Mapping[str, bool | int | float | str] | None = None,
    hedging_rounds: int = DEFAULTS.hedging_rounds,
    bundles: int | None = DEFAULTS.bundles,
    warm_start: Result | str | os.PathLike[str] | None = None,
    strengthen: bool = DEFAULTS.strengthen,
    solver: str = DEFAULTS.solver,
    scenario_plans: bool = DEFAULTS.scenario_plans,
    carbon_price: float = DEFAULTS.carbon_price,
    carbon_cap: float | None = DEFAULTS.carbon_cap,
    budget: float | None = DEFAULTS.budget,
    discount_rate: float = DEFAULTS.discount_rate,
    holdout: float = 0.0,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    comm: Any = None,
    on_iteration: Callable[[Iteration], object] | None = None,
) -> Result:
    """Find the cheapest plan that meets demand with probability `alpha` and keeps within returns with `beta`.

    The keywords are the flags of `clscn solve`. Infeasibility and limits show in the result's `status`, and any plan
    in it has passed `verify`. Raises InstanceError for bad options or a model too large for the memory, and
    SolverError if the solver fails.

    `warm_start` is an earlier result or its folder, whose design is tried first.

    `checkpoint` names a result folder to keep checkpoints in, and with `resume` the solve goes on from the one there.
    `on_iteration` is called on rank 0 at each improvement and about once a second.

    With `comm`, an mpi4py communicator, all its ranks must call this. Rank 0's arguments count, so the others may
    pass None as the instance. Every rank gets the same summary, or the same exception.
    """
    started = time.monotonic()
    with Team(comm).private() as team, ExitStack() as stack:
        if team.rank > 0:
            return Result(_follow(team, started))
        try:
            options = make_options(
                alpha=alpha,
                beta=beta,
                policy=policy,
                method=method,
                gap=gap,
                time_limit=time_limit,
                seed=seed,
                threads=threads,
                solver_options={} if solver_options is None else solver_options,
                hedging_rounds=hedging_rounds,
                bundles=bundles,
                strengthen=strengthen,
                solver=solver,
                scenario_plans=scenario_plans,
                carbon_price=carbon_price,
                carbon_cap=carbon_cap,
                budget=budget,
                discount_rate=discount_rate,
            )
            prepared = stack.enter_context(
                prepare_solve(
                    caller := _LibraryCaller(team, on_iteration),
                    problem_of(instance),
                    options,
                    folder=None if checkpoint is None else Path(checkpoint),
                    resume=resume,
                    checkpoint_every=CHECKPOINT_SECONDS,
                    holdout=holdout,
                    warm_start=None if warm_start is None else record_of(warm_start),
                )
            )
            record = prepared.run(options, started)
        except BaseException as error:
            _share_error(team, error)
            raise
        team.broadcast(record.summary)
        if prepared.checkpoints and (failure := prepared.checkpoints.failure):
            caller.warn([Fault(str(failure))])  # raising would cost the caller the result as well
        return Result(record)


class _LibraryCaller:
    def __init__(self, team: Team, on_iteration: Callable[[Iteration], object] | None) -> None:
        self._team, self._on_iteration = team, on_iteration
        self.engine: Engine = _TeamEngine(team)

    def search(self, problem: Problem, options: Options, started: float, set_up: Callable[[Monitor], None]) -> Outcome:
        monitor = Monitor(options, started, on_iteration=self._on_iteration)
        set_up(monitor)
        self._team.broadcast((search, problem, options))
        outcome = search(problem, options, self._team, monitor)
        assert outcome is not None
        return outcome

    def interrupted(self) -> bool:
        return False

    def warn(self, warnings: Iterable[Fault]) -> None:
        for warning in warnings:
            logger.warning("%s", warning)


def _follow(team: Team, started: float) -> Summary:
    """Run rank 0's jobs until it sends the summary or its exception."""
    nothing: Any = None
    try:
        while isinstance(message := team.broadcast(nothing), tuple):
            job, problem, options = message
            job(problem, options, team, Monitor(options, started if job is search else None))
    except Exception:
        # A method hands a failed task to rank 0. What escapes it cannot be handed over, and rank 0 would wait for ever.
        logger.exception("Rank %d failed and cannot tell the others, so all are ended.", team.rank)
        team.abort(_FAILURE_CODE)
    if isinstance(message, BaseException):
        raise message
    summary: Summary = message
    return summary


class _TeamEngine(Engine):
    """Sends a job to the ranks that wait in `_follow`."""

    def __init__(self, team: Team) -> None:
        self._team, self.ranks = team, team.size

    def run(self, job: Job[_Value], problem: Problem, options: Options, *_: Any, **__: Any) -> _Value | None:
        self._team.broadcast((job, problem, options))
        return job(problem, options, self._team, Monitor(options))


def _share_error(team: Team, error: BaseException) -> None:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # a callback may raise anything, and what cannot travel would leave the others waiting
        error = SolverError(f"Rank 0 failed: {error!r}")
    team.broadcast(error)
