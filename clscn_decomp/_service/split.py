"""What the calibration of either policy works with."""

import time
from dataclasses import dataclass
from functools import cached_property

import msgspec

from .._arrays import Ints
from .._options import Options
from .._problem import Problem
from .._results.evidence import Pair
from .._results.outcome import Outcome, Status
from . import binomial
from .engine import Engine

FIRST_PLAN = 1e6  # a gap so wide that a solve ends at its first plan
_LEAST_SECONDS = 1e-3


class Uncertified(Exception):
    """No plan can be given the certificate that was asked for. The message says why, and what would help."""


class Infeasible(Exception):
    """No plan reaches the service levels even on the instance's own scenarios."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A plan for the whole instance that has passed its test. The other fields are the certificate's."""

    outcome: Outcome
    needed: Pair[int]
    looks: int
    in_sample: Pair[float] | None
    margin: Pair[float]
    bound_scope: str


@dataclass(frozen=True, eq=False)
class SampleSplit:
    """An instance divided in two. Nothing but the final test may depend on the `test` scenarios."""

    problem: Problem
    options: Options
    risk: float  # of a false certificate
    search: Ints
    test: Ints
    engine: Engine

    @cached_property
    def searched(self) -> Problem:
        return self.problem.subset(self.search)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.engine.started

    def solve(self, problem: Problem, time_share: float, **settings: float) -> Outcome:
        """Solve with other settings, in a share of the time that is left."""
        limit = self.options.time_limit
        if limit is not None:
            limit = max(_LEAST_SECONDS, time_share * (limit - self.seconds))
        return self.engine.solve(problem, msgspec.structs.replace(self.options, time_limit=limit, **settings))

    def can_plan(self, problem: Problem, time_share: float) -> bool:
        """Whether there is a plan for all its scenarios. Raises Uncertified if the time does not suffice to tell."""
        outcome = self.solve(problem, time_share, alpha=1.0, beta=1.0, gap=FIRST_PLAN)
        require_answer(outcome)
        return outcome.plan is not None

    def require_feasible(self) -> None:
        """Raise Infeasible if the whole instance is: a part of its scenarios cannot prove that."""
        outcome = self.solve(self.problem, 0.5, gap=FIRST_PLAN)
        if outcome.status is Status.INFEASIBLE:
            raise Infeasible(outcome)

    def advice(self, reached: float, risk: float) -> str:
        """What would help, when the best plan found meets demand in a share `reached` of the scenarios."""
        otherwise = "lower --alpha, or give the network more capacity."
        trials = binomial.trials_to_show(self.options.alpha, reached, risk)
        if trials is None:
            return f"No plan found does better than alpha on the sample, so more scenarios may not help: {otherwise}"
        advised = max(2 * trials, 2 * len(self.problem.scenarios))
        return f"Its best plan serves about {reached:.1%}. Give about {advised:,} scenarios, {otherwise}"


def require_answer(outcome: Outcome) -> None:
    if outcome.plan is None and outcome.status is not Status.INFEASIBLE:
        raise Uncertified("A solve found no plan in its time. Run again with a longer --time-limit.")
