"""The problem that the methods solve.

    minimise   c·y + E[q·x]  (+ a weight × (CVaR − mean))
    such that  y is binary and keeps the first stage's rows,
               lower ≤ W x + B u + T y + H ξ ≤ upper,   u binary,   some of x integer,
               0 ≤ x_j ≤ upper_j × the opening of each of its two gates,
               the chance constraints hold.

ξ are the random *parameters* of the right-hand side. A *gate* is a linear function of y that is 0 or 1, so the fourth
line holds the variable upper bounds. Each scenario has an (x, u) of its own, unless the program is `static`. With
`paths`, each scenario also sees its own path's copy of y.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals

from .chance import ChanceConstraint, MixingSet
from .first_stage import FirstStage as FirstStage
from .first_stage import Paths as Paths
from .solver import Label, Program

T = TypeVar("T")

NONE = -1  # in an array of indexes
# The largest share of the probability that is moved to CVaR's tail. No band or bundle may be left without any.
_MOST_TILT = 0.999


@dataclass(frozen=True, eq=False)
class Rows:
    """lower ≤ continuous · x + binary · u + first · y + random · ξ ≤ upper."""

    continuous: sparse.csr_array
    binary: sparse.csr_array
    first: sparse.csr_array
    random: sparse.csr_array
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.lower)


@dataclass(frozen=True, eq=False)
class Thresholds:
    """Bound tightening by scenario: columns[k] is 0 wherever supplies[supply[k]] · ξ < least[k]."""

    columns: Ints
    supply: Ints
    least: Floats
    supplies: sparse.csr_array

    def shut(self, parameters: Floats) -> Ints:
        return self.columns[(self.supplies @ parameters)[self.supply] < self.least]


@dataclass(frozen=True, eq=False)
class Recourse:
    """The columns x, the indicator binaries u, which cost nothing, and their rows.

    The fields from `bound_parameter` to `unit_cost` come from presolve.
    """

    cost: Floats  # q; its mean if it is random
    upper: Floats  # inf only for a column that has no gate, is no slack, and never costs less than 0
    linear: Rows  # the rows without binaries, which alone are a relaxation
    mixed: Rows
    gates: Ints  # [column, 2]
    # Random bounds: x_j ≤ bound_scale_j × |ξ| of this parameter, or NONE. They are no rules, so an LP may leave them
    # out: some optimum keeps them anyway.
    bound_parameter: Ints
    bound_scale: Floats
    relaxed_upper: Floats  # bounds that some optimum keeps once the rows with binaries are left out
    lazy: Bools  # the columns to leave out of a large LP until their reduced cost asks for them
    seldom: Bools  # the lazy columns that an LP should not start with, however cheap they are
    substitute: Ints  # a column that no binary governs and that can take over this one's value, or NONE
    thresholds: Thresholds | None = None
    unit_cost: float = 0.0  # about what one unit more of a positive parameter costs
    integer: Bools | None = None  # the columns of x that must be whole numbers

    @classmethod
    def plain(cls, cost: Floats, upper: Floats, rows: Rows, integer: Bools | None = None) -> "Recourse":
        """A recourse for a `FirstStage.plain`, without indicators, and of which presolve knows nothing."""
        count, no_rows = len(cost), Rows(*(part[:0] for part in vars(rows).values()))
        nowhere, never, gates = np.full(count, NONE), np.zeros(count, dtype=bool), np.zeros((count, 2), dtype=np.intp)
        return cls(
            cost, upper, rows, no_rows, gates, nowhere, np.ones(count), upper, never, never, nowhere, integer=integer
        )

    def __len__(self) -> int:
        return len(self.cost)

    @cached_property
    def whole(self) -> Bools:
        """[column]: whether it must be a whole number. Unlike `integer`, this is never None."""
        return np.zeros(len(self), dtype=bool) if self.integer is None else self.integer

    @property
    def is_mip(self) -> bool:
        return bool(self.binaries or self.whole.any())

    @property
    def binaries(self) -> int:
        return self.mixed.binary.shape[1]

    def random_bounds(self, parameters: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """The columns' bounds in one scenario, or on average over several with these mean parameters."""
        random = np.r_[np.abs(parameters), np.inf][self.bound_parameter[columns]] * self.bound_scale[columns]
        return np.minimum(self.upper[columns], random)


@dataclass(frozen=True, eq=False)
class RandomCosts:
    """Scenario s has the costs  base + factors[cost_class[s]] · terms."""

    base: Floats  # [column]
    terms: sparse.csr_array  # [term, column]
    factors: Floats  # [class, term]
    period: Ints | None = None  # [term]: one in which it is paid, for a planner who learns the factors as time passes

    def of(self, cost_class: int) -> Floats:
        return self.base + self.factors[cost_class] @ self.terms

    @cached_property
    def least(self) -> Floats:
        """Costs that are no higher than those of any class. They stand for the class NONE."""
        low, high = self.factors.min(axis=0), self.factors.max(axis=0)
        return self.base + low @ self.terms.maximum(0) + high @ self.terms.minimum(0)


@dataclass(frozen=True, eq=False)
class Cvar:
    """Adds weight × (CVaR − mean) of the loss, which is a scenario's cost less its `offset`."""

    weight: float
    level: float
    offset: Floats  # [scenario]

    def tail(self, loss: Floats, probability: Floats) -> Floats:
        """The weights that give CVaR: the probabilities of the worst losses, scaled to sum to 1."""
        order, weights = np.argsort(-loss, kind="stable"), np.empty(len(loss))
        weights[order] = np.diff(np.r_[0, (probability[order].cumsum() / (1 - self.level)).clip(max=1)])
        return weights

    def tilt(self, cost: Floats, probability: Floats) -> Floats:
        """What to add to the probabilities, so that their mean of these costs comes near the objective from below."""
        return min(self.weight, _MOST_TILT) * (self.tail(cost - self.offset, probability) - probability)

    def term(self, cost: Floats, probability: Floats) -> float:
        loss = cost - self.offset
        return self.weight * float((self.tail(loss, probability) - probability) @ loss)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each parameter keeps one sign. In a static program, a recourse that suits a value also suits every lower one."""

    probability: Floats
    values: Floats  # [scenario, parameter]
    blocks: Mapping[str, Ints]  # the parameters, by name
    cost_class: Ints  # [scenario]: scenarios of one class have the same costs

    def __len__(self) -> int:
        return len(self.probability)

    @cached_property
    def size(self) -> Floats:
        """[scenario]: the sum of its positive parameters."""
        return self.values.sum(axis=1, where=self.values > 0)

    @cached_property
    def hardest_first(self) -> Ints:
        """The scenarios by falling size within each cost class, so that each is like the one before it."""
        return np.lexsort((-self.size, self.cost_class))

    @cached_property
    def peak(self) -> Floats:
        return self.values.max(axis=0)

    @cached_property
    def typical(self) -> float:
        """The typical size of a parameter: the median of the positive peaks."""
        return float(np.median(self.peak[self.peak > 0])) if (self.peak > 0).any() else 0.0


@dataclass(frozen=True, eq=False)
class Cover:
    """A valid inequality from presolve:  capacity · y ≥ weights[k] · ξ − offset[k]  for each k and each ξ served."""

    name: str
    capacity: Floats  # [variable]; not negative, and perhaps inf
    weights: Floats  # [k, parameter]; not negative
    offset: Floats


@dataclass(frozen=True, eq=False)
class FlowGraph:
    """Valid inequalities from presolve, one for each set of nodes that leaves out node 0.

    In a scenario that is not violated, the arcs into the set have room for each *load* whose sink is in the set and
    whose sources are not. An arc has its capacity while its variable is 1, and else none.
    """

    tail: Ints  # [arc]
    head: Ints
    variable: Ints  # of one path's first stage
    capacity: Floats  # perhaps inf. In a scenario, random_capacity · |ξ| is added to it
    random_capacity: sparse.csr_array  # [arc, parameter]
    loads: sparse.csr_array  # [load, parameter]: each is this · |ξ|, over the parameters of a chance constraint
    sink: Ints  # [load]
    sources: Bools  # [load, node]

    @property
    def nodes(self) -> int:
        return self.sources.shape[1]


@dataclass(frozen=True, eq=False)
class Links:
    """The rows that stand for the gates in a MIP:  sums · x ≤ sums · upper × the gate's opening."""

    sums: sparse.csr_array  # [link, column]
    gate: Ints


@dataclass(frozen=True, eq=False)
class Aggregation:
    """A smaller structure with the same first stage, and the place in it of each column, linear row and parameter."""

    structure: "Structure"
    columns: Ints
    rows: Ints
    parameters: Ints
    shares: Floats  # [column]: of the column that stands for it

    def summed(self, parameters: Floats) -> Floats:
        """The aggregate's parameters: the sums of these real ones by class."""
        return totals(self.parameters, parameters, 0)


@dataclass(frozen=True)
class Labels:
    """The names of columns, rows and scenarios, for export. Each list is worked out when it is called."""

    first: Callable[[], Sequence[Label]] = tuple
    first_rows: Callable[[], Sequence[Label]] = tuple
    columns: Callable[[], Sequence[Label]] = tuple
    binaries: Callable[[], Sequence[Label]] = tuple
    parameters: Callable[[], Sequence[Label]] = tuple
    linear: Callable[[], Sequence[Label]] = tuple
    mixed: Callable[[], Sequence[Label]] = tuple
    links: Callable[[], Sequence[Label]] = tuple
    scenarios: Callable[[], Sequence[str]] = tuple


@dataclass(frozen=True, eq=False)
class Structure:
    """All of a program that does not depend on the scenarios. Every rank has a copy."""

    first: FirstStage
    recourse: Recourse
    links: Links
    elastic: Ints  # the parameters that a subproblem may lower at a steep price, rather than be infeasible
    costs: RandomCosts | None = None
    aggregation: Aggregation | None = None  # from presolve; it only guides the search

    @classmethod
    def plain(cls, first: Program, recourse: Recourse, costs: RandomCosts | None = None) -> "Structure":
        """A structure with no gates, from a `Recourse.plain`."""
        none = np.zeros(0, dtype=np.intp)
        return cls(FirstStage.plain(first), recourse, Links(sparse.csr_array((0, len(recourse))), none), none, costs)

    def cost_of(self, cost_class: int) -> Floats:
        if self.costs is None:
            return self.recourse.cost
        return self.costs.least if cost_class == NONE else self.costs.of(cost_class)

    @cached_property
    def costless(self) -> bool:
        """Whether the recourse costs nothing, so that only its feasibility matters."""
        return not (self.recourse.cost.any() or self.cost_of(NONE).any())

    @cached_property
    def least_cost(self) -> float:
        """No recourse is cheaper: every negative cost taken in full, and nothing paid."""
        cost = self.cost_of(NONE)
        return float(cost[cost < 0] @ self.recourse.upper[cost < 0])

    @cached_property
    def only_relaxes(self) -> Bools:
        """[variable]: whether setting it to 1 can never make the recourse dearer."""
        tightening = np.zeros(len(self.first), dtype=bool)
        for rows in (self.recourse.linear, self.recourse.mixed):
            entries = rows.first.tocoo()
            side = np.where(entries.data < 0, rows.lower[entries.row], rows.upper[entries.row])
            tightening[entries.col[np.isfinite(side)]] = True
        return ~tightening

    def needed(self, y: Bools, used: Bools) -> Bools:
        """[variable]: whether it must stay as it is in `y`, for a recourse whose positive columns are `used`."""
        gates = np.zeros(self.first.gates.shape[0])
        gates[self.recourse.gates[used]] = 1
        needed = gates @ self.first.gates > 0
        for rows in (self.recourse.linear, self.recourse.mixed):
            idle = (abs(rows.continuous) @ used == 0) & (np.diff(rows.random.indptr) + np.diff(rows.binary.indptr) == 0)
            # An idle row must still hold with any of its variables at 0.
            low, high = rows.first.minimum(0) @ y, rows.first.maximum(0) @ y
            needed |= ~(idle & (rows.lower <= low) & (high <= rows.upper)) @ abs(rows.first) > 0
        return needed


@dataclass(frozen=True, eq=False)
class Block:
    """Variables that are chosen together, and how much of the recourse they need to see. It only guides the search."""

    name: str
    variables: Bools  # [variable of one path]; each is in exactly one block
    rows: Ints  # [linear row]: those with the same number are summed, and those with NONE are left out
    open_rows: Bools  # those of the rows left out that the engine may keep or sum, where that costs little
    stages: Ints  # [linear row]: numbers from 0. Few columns should have entries in more than one stage


@dataclass(frozen=True, eq=False)
class StochasticProgram:
    structure: Structure
    scenarios: Scenarios
    chance: tuple[ChanceConstraint, ...] = ()
    # In a static program, one for each chance constraint. Together they cover each parameter once.
    mixing_sets: tuple[MixingSet, ...] = ()
    cvar: Cvar | None = None
    covers: tuple[Cover, ...] = ()
    labels: Labels = field(default_factory=Labels)
    paths: Paths | None = None  # with them, `structure.first` is the first stage of one path
    blocks: Callable[[], Sequence[Block]] = tuple  # worked out only if they are wanted
    graph: FlowGraph | None = None  # not in a static program

    @cached_property
    def every_path(self) -> Paths:
        """The paths, or else the one path on which all scenarios lie."""
        if self.paths is not None:
            return self.paths
        return Paths(np.zeros(len(self.scenarios), dtype=np.intp), np.arange(len(self.structure.first))[None])

    @cached_property
    def first(self) -> FirstStage:
        """The whole first stage, with its expected costs."""
        if (paths := self.paths) is None:
            return self.structure.first
        return paths.whole(self.structure.first, totals(paths.of_scenario, self.scenarios.probability, len(paths)))

    @property
    def static(self) -> bool:
        """Whether one recourse decision serves all scenarios."""
        return bool(self.mixing_sets)

    def expected(self, costs: Floats) -> float:
        """The objective's second stage, from each scenario's cost. It rises with each."""
        probability = self.scenarios.probability
        return float(probability @ costs) + (self.cvar.term(costs, probability) if self.cvar else 0.0)

    @cached_property
    def only_relaxes(self) -> Bools:
        """[whole variable]: whether setting it to 1 can never make the objective's second stage dearer."""
        # With paths, what a path pays for the first stage is a part of its scenarios' loss.
        in_the_loss = (self.structure.first.cost != 0) & (self.cvar is not None and self.paths is not None)
        return self.every_path.gathered(self.structure.only_relaxes & ~in_the_loss) > 0

    def whole_first_stage(self, values: Bools) -> Bools:
        """The whole first stage, from values by [path, variable], or by [variable] of one path or of the whole."""
        return values if values.shape == (len(self.first),) else self.every_path.gathered(values) > 0

    def no_easier_than(self, other: "StochasticProgram") -> bool:
        """Whether the cuts of a program that differs only in its risk budgets and its risk weight hold for this one."""
        weights = [0.0 if program.cvar is None else program.cvar.weight for program in (self, other)]
        budgets = zip(self.chance, other.chance, strict=True)
        return weights[0] >= weights[1] and all(new.budget.limit <= old.budget.limit for new, old in budgets)

    def given(self, y: Bools) -> "StochasticProgram":
        """The program whose `expected` suits a fixed first stage: each path's cost of it is a part of the loss."""
        if self.cvar is None or self.paths is None:
            return self
        paid = (y[self.paths.seen] @ self.structure.first.cost)[self.paths.of_scenario]
        return replace(self, cvar=replace(self.cvar, offset=self.cvar.offset - paid))

    def solution(self, y: Bools, costs: Floats, recourse: Iterable["Decisions"]) -> "Solution":
        """A solution, from the whole first stage and from the cost and the decisions of each scenario."""
        cost = float(self.first.cost @ y) + (float(costs[0]) if self.static else self.given(y).expected(costs))
        return Solution(y if self.paths is None else y[self.paths.seen], cost, recourse)

    def cover_rows(self, least_totals: Callable[[Floats], Floats] | None = None) -> Iterator[tuple[str, Floats, float]]:
        """Each cover as a knapsack row and as a count: a name, the coefficients on y and their least sum.

        Some scenario that is not violated has a weighted total at its own quantile or above. `least_totals` may
        know better bounds on the rows of weights.
        """
        first, values, paths = self.structure.first, self.scenarios.values, self.every_path
        for cover, path in product(self.covers, range(len(paths))):
            least = np.zeros(len(cover.weights)) if least_totals is None else least_totals(cover.weights)
            for constraint in self.chance:
                weights = cover.weights * np.isin(np.arange(values.shape[1]), constraint.parameters)
                on_path = np.where(paths.of_scenario == path, weights @ values.T, -np.inf)
                least = np.maximum(least, [total[constraint.budget.at_quantile(total)] for total in on_path])
            # The need shrinks by the error of its two terms, so that what fits exactly is not lost to rounding.
            need = float((least - cover.offset - 1e-9 * (1 + np.abs(least) + np.abs(cover.offset))).max())
            capacity, name = np.where(first.program.upper, cover.capacity, 0), cover.name + f"_{path}" * (path > 0)
            if need > 0 and capacity.any():
                share, best = np.minimum(capacity / need, 1), np.zeros(len(first))
                np.maximum.at(best, first.choice, share)
                count = min(int(np.searchsorted(np.sort(best)[::-1].cumsum(), 1.0)) + 1, int(np.count_nonzero(best)))
                yield f"{name}_capacity", paths.spread(share, path), 1.0
                yield f"{name}_count", paths.spread((share > 0).astype(float), path), count


Decisions = Mapping[int, tuple[Ints, Floats]]  # by scenario: the positive columns of x, and their values


@runtime_checkable
class OnRanks(Protocol):
    """Decisions that lie on the ranks that found them. Iterating fetches them."""

    def __iter__(self) -> Iterator[Decisions]: ...

    def each(
        self, task_for: Callable[[Ints], Callable[[Iterable[Decisions]], Iterator[T]]], take: Callable[[T], object]
    ) -> None:
        """Each rank runs the task for its scenarios on their decisions. All that it yields goes to `take` on rank 0."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible solution. A static one has the one scenario 0."""

    first: Bools  # [variable], or [path, variable] if the program has paths
    cost: float
    recourse: Iterable[Decisions]  # can be iterated again and again, and may be read from disk or from other ranks


def joined(sets: Sequence[MixingSet], parts: Iterable[Floats]) -> Floats:
    """[parameter], from an array for each mixing set."""
    values = np.empty(sum(len(mixing.parameters) for mixing in sets))
    for mixing, part in zip(sets, parts, strict=True):
        values[mixing.parameters] = part
    return values
