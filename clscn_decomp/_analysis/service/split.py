"""What the calibration of either policy works with."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Uncertified
from clscn_decomp._base.options import FIRST_PLAN, Options
from clscn_decomp._base.status import Status
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.outcome import Outcome

from . import binomial


class Infeasible(Exception):
    """No plan reaches the service levels even on the instance's own scenarios."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


@dataclass(frozen=True, eq=False)
class Calibrated:
    """A plan for the whole instance that has passed its test. The other fields are the certificate's."""

    outcome: Outcome
    served: Bools  # [service, scenario]
    looks: int
    in_sample: Floats | None  # [claim]
    margins: Sequence[float]  # [claim]
    bound_scope: str


@dataclass(frozen=True, eq=False)
class SampleSplit:
    """An instance divided in two. Nothing but the final test may depend on the `test` scenarios.

    The *claims* are the levels of the services, that of the cells in no group first, and last that of the returns.
    """

    problem: Problem
    options: Options
    risk: float  # of a false certificate
    looks: int  # the most that may be taken at the test scenarios
    search: Ints
    test: Ints
    runner: Runner

    @cached_property
    def levels(self) -> Floats:
        """[claim]"""
        return np.array([self.options.alpha, *(one.alpha for one in self.problem.service_groups), self.options.beta])

    @cached_property
    def tested(self) -> Bools:
        """[claim]: those that a plan can fail. An adaptive plan always keeps within its returns."""
        problem = self.problem
        stated = problem.past_sales is not None or problem.returned is not None
        returns = self.options.policy == "static" and (stated or problem.network.return_fraction.any())
        return np.asarray(np.r_[problem.service_cells.any(axis=(1, 2, 3)), returns] & (self.levels > 0))

    @property
    def risk_each(self) -> float:
        """For each claim at each look. Their sum bounds the risk that any claim is false."""
        return self.risk / self.looks / int(self.tested.sum())

    @cached_property
    def needed(self) -> Ints:
        """[claim]: the number of test scenarios to pass."""
        counts = [binomial.passes_needed(len(self.test), level, self.risk_each) for level in self.levels]
        return np.where(self.tested, counts, 0)

    @cached_property
    def searched(self) -> Problem:
        return self.problem.subset(self.search)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.runner.started

    def solve(self, problem: Problem, time_share: float, levels: Floats | None = None, **settings: float) -> Outcome:
        """Solve at other `levels` [claim] or with other settings, in a share of the time that is left."""
        if levels is not None:
            alpha, *alphas, beta = levels.tolist()
            groups = tuple(
                replace(group, alpha=level) for group, level in zip(problem.service_groups, alphas, strict=True)
            )
            problem, settings = replace(problem, service_groups=groups), settings | {"alpha": alpha, "beta": beta}
        limit = self.runner.clock(self.options.time_limit).turn(time_share) or self.options.time_limit
        return self.runner.solve(problem, self.options.changed(time_limit=limit, **settings))

    def require_feasible(self) -> None:
        """Raise Infeasible if the whole instance is: a part of its scenarios cannot prove that."""
        outcome = self.solve(self.problem, 0.5, gap=FIRST_PLAN)
        if outcome.status is Status.INFEASIBLE:
            raise Infeasible(outcome)

    def advice(self, reached: Floats) -> str:
        """What would help, when the best plan found meets each service in a share `reached` of the scenarios."""
        grouped = bool(self.problem.service_groups)
        otherwise = f"lower {'the service levels' if grouped else '--alpha'}, or give the network more capacity."
        services = np.flatnonzero(self.tested[:-1]).tolist()
        trials = [binomial.trials_to_show(self.levels[one], reached[one], self.risk_each) or 0 for one in services]
        if not all(trials):
            return f"No plan found does better than alpha on the sample, so more scenarios may not help: {otherwise}"
        hardest, advised = services[int(np.argmax(trials))], 2 * max(*trials, len(self.problem.scenarios))
        whom = f"{self.problem.service_groups[hardest - 1].name} in " if hardest else ""
        return f"Its best plan serves {whom}about {reached[hardest]:.1%}. Give about {advised:,} scenarios, {otherwise}"


def require_answer(outcome: Outcome) -> None:
    if outcome.plan is None and outcome.status is not Status.INFEASIBLE:
        raise Uncertified("A solve found no plan in its time. Run again with a longer --time-limit.")
