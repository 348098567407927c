"""What is known of a plan's service beyond the scenarios that shaped it."""

from typing import Generic, TypeVar

import msgspec

from clscn_decomp._base.options import Policy

T = TypeVar("T")

Interval = tuple[float, float]


class Pair(msgspec.Struct, Generic[T], frozen=True):
    """One figure for each of the two service levels."""

    demand: T
    returns: T


class Risk(msgspec.Struct, frozen=True):
    """Of the loss: a scenario's cost, with the design's, less its discounted price times demand."""

    level: float
    mean: float
    cvar: float


class FailingCell(msgspec.Struct, frozen=True):
    market: str
    product: str
    period: str
    probability: float  # that this cell fails
    expected_units: float  # short of demand, or planned to be collected beyond the returns


class GroupService(msgspec.Struct, frozen=True):
    alpha: float
    service: float
    interval: Interval | None


class Evaluation(msgspec.Struct, frozen=True, kw_only=True):
    """A plan on scenarios that it was not made for: evaluation.json, and `holdout` in a summary.

    The intervals have 95% confidence each. They are None if the probabilities are unequal, as that is no random sample.
    """

    format: int = 1
    policy: Policy
    alpha: float
    beta: float
    scenarios: int
    service: Pair[float]
    service_interval: Pair[Interval] | None
    both: float  # the probability that demand is met in every cell and collection is within returns
    both_interval: Interval | None
    fill_rate: float  # expected units delivered against demand, over expected demand
    expected_shortage: float  # units
    expected_cost: float | None  # with the design's; None if an adaptive design has no plan in some scenario
    failing_cells: Pair[list[FailingCell]]  # those that fail most often, the worst first
    groups: dict[str, GroupService] | None = None  # with service groups, `demand` covers the cells in none of them
    fill_rates: dict[str, float] | None = None  # by product, if there are several: their units may be unlike
    cost_note: str | None = None  # why `expected_cost` may exceed the solve's objective even on its own scenarios
    risk: Risk | None = None  # None if `expected_cost` is
    beyond_available: float | None = None  # static, with disruptions: the probability that the plan does not fit
    source: str | None = None  # the demand file; None for a holdout
    own_scenarios: int = 0  # how many are the instance's own; any at all void the intervals
    warnings: tuple[str, ...] = ()  # about the scenarios given
    result_sha256: str | None = None  # of the summary of the result evaluated; None for a holdout


class LowerBound(msgspec.Struct, frozen=True, kw_only=True):
    """With this confidence, no plan whose true service reaches alpha and beta costs less than `cost`."""

    cost: float
    confidence: float
    levels: Pair[float]  # the lowered service levels at which the bound was proved on the sample


class GroupTest(msgspec.Struct, frozen=True):
    """A service group's part of a certificate, whose fields these are named after."""

    alpha: float
    needed: int
    passed: int
    margin: float


class Certificate(msgspec.Struct, frozen=True, kw_only=True):
    """With this confidence the plan's true service reaches both `alpha` and `beta`: `certificate` in a summary."""

    alpha: float
    beta: float
    confidence: float
    search_scenarios: int
    test_scenarios: int  # which the search did not see
    needed: Pair[int]  # how many test scenarios the plan had to pass; 0 where it cannot fail
    passed: Pair[int]
    looks: int  # how often the test scenarios were consulted
    in_sample: Pair[float] | None  # the service levels of the solve that shaped the plan; None: the cells' means did
    margin: Pair[float]  # standard deviations by which each cell's demand was raised and its returns lowered
    bound_scope: str  # a sentence for the reader: what the summary's bound, gap and status refer to
    lower_bound: LowerBound | None = None
    groups: dict[str, GroupTest] | None = None  # the claim covers these too; `demand` is then the cells in none


class Performance(msgspec.Struct, frozen=True, kw_only=True):
    """How a design does on some scenarios. The figures mean what they do in an `Evaluation`."""

    cost: float | None  # the mean, with the design's; None if some scenario has no plan that keeps the rules
    service: Pair[float]
    service_interval: Pair[Interval] | None
    fill_rate: float
    groups: dict[str, GroupService] | None = None


class Simulation(Performance, frozen=True, kw_only=True):
    """A design run period by period, by a planner who does not know the future: simulation.json."""

    cost: float
    foresight: Performance  # of plans that know their whole scenario
    broken_rules: dict[str, float]  # those that the planner could not keep, each with the probability of that
    waiting: float  # the probability that some goods wait on a lane
    scenarios: int
    futures: int
    seed: int
    source: str | None = None  # the demand file; None for the instance's own scenarios
    warnings: tuple[str, ...] = ()
    result_sha256: str | None = None  # of the summary of the result simulated
    format: int = 1
