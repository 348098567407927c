"""Solves that only ask whether a plan exists, within a fixed time."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from clscn_decomp._analysis.certify import certify
from clscn_decomp._base.errors import InstanceError, SolverError
from clscn_decomp._base.options import FIRST_PLAN, Options
from clscn_decomp._base.status import Status
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Service
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

from .proofs import prove_infeasible

logger = logging.getLogger(__name__)

_SHARE_OF_ONE = 0.4  # of the whole time, so that one hard question leaves some for the others
_SMALL = 20_000  # variables and rows of the single MIP, up to which it settles the question sooner


class Undecided(Exception):
    """A trial found neither a plan nor a proof that there is none."""


@dataclass(frozen=True, eq=False)
class Case:
    problem: Problem
    options: Options

    def with_options(self, **changes: Any) -> "Case":
        return replace(self, options=self.options.changed(**changes))

    def with_problem(self, **changes: Any) -> "Case":
        return replace(self, problem=replace(self.problem, **changes))

    def changed(self, path: str, change: Callable[[Any], Any]) -> "Case":
        """`path` is such as options.budget, problem.restriction or network.lanes.min_load."""

        def within(owner: Any, name: str, *rest: str) -> Any:
            value = within(getattr(owner, name), *rest) if rest else change(getattr(owner, name))
            copy: Any = Options.changed if isinstance(owner, Options) else replace
            return copy(owner, **{name: value})

        case: Case = within(self, *["problem"] * path.startswith("network"), *path.split("."))
        return case


class Trials:
    def __init__(self, seconds: float, interrupted: Callable[[], bool]) -> None:
        self._deadline, self._longest = time.monotonic() + seconds, seconds * _SHARE_OF_ONE
        self._interrupted = interrupted
        self.all_decided = True

    def plan(self, case: Case) -> Service | None:
        """The service of a verified plan, or None if there is proved to be none. Raises Undecided."""
        try:
            return self._decide(case)
        except (Undecided, SolverError, InstanceError) as error:
            # A relaxed case may be one that the solver fails on or refuses. The user must still get the solve's answer.
            logger.debug("A trial solve is undecided: %r", error)
            self.all_decided = False
            raise Undecided from error

    def finds_plan(self, case: Case) -> bool:
        """False also where that is not known, so only True may be reported."""
        with suppress(Undecided):
            return self.plan(case) is not None
        return False

    def _decide(self, case: Case) -> Service | None:
        started = time.monotonic()
        if started >= self._deadline or self._interrupted():
            raise Undecided
        if prove_infeasible(case.problem, case.options):
            return None
        whole = case.options.method == "monolithic" or _is_small(case)
        method, seconds = "monolithic" if whole else "benders", min(self._longest, self._deadline - started)
        options = case.options.changed(method=method, strengthen=whole, time_limit=seconds, gap=FIRST_PLAN)
        options = options.changed(hedging_rounds=0, bundles=None, risk_weight=0.0, scenario_plans=False)
        monitor: Monitor = Monitor(options, started, lambda: monitor.incumbent is not None or self._interrupted())
        from clscn_decomp._analysis.methods import solve

        outcome = solve(case.problem, Pool(), monitor)
        if outcome.status is Status.INFEASIBLE:
            return None
        if outcome.plan is None:
            raise Undecided
        return certify(case.problem, options, outcome, seconds=0, ranks=1).summary.service


def _is_small(case: Case) -> bool:
    demand, flows = case.problem.demand, case.problem.network.lanes.unit_cost.size
    return demand.size + flows * (len(demand) if case.options.policy == "adaptive" else 1) <= _SMALL
