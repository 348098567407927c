"""The problem that the methods solve.

    minimise   c·y + E[q·x]  (+ a weight × (CVaR − mean))
    such that  y is binary and keeps the first stage's rows,
               lower ≤ W x + B u + T y + H ξ ≤ upper,   u binary,
               0 ≤ x_j ≤ upper_j × the opening of each of its two gates,
               the chance constraints hold.

ξ are the random *parameters* of the right-hand side. A *gate* is a linear function of y that is 0 or 1, so the third
line holds the variable upper bounds. Each scenario has an (x, u) of its own, unless the program is `static`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._runtime.cancellation import Cancellation

from .chance import ChanceConstraint, MixingSet
from .solver import STRICT, Label, Program, solve_mip

T = TypeVar("T")

NONE = -1  # in an array of indexes
_TOWARD_CORE = 1e-4
_TINY = 8  # times fewer columns


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The binaries y. All but `program` and `gates` only guide the search."""

    program: Program  # the costs, the bounds and the rows that involve nothing else
    gates: sparse.csr_array  # [gate, variable]; a gate without entries is always open
    core: Floats  # a point with everything partly open (Magnanti and Wong 1981)
    largest: Bools  # the solution with the most capacity, which need not keep the rows
    choice: Ints  # [variable]: of those with the same number, at most one is 1
    classes: Bools  # [class, variable]: sets of like variables. "At most five of them" is a good branch
    neighbourhoods: Bools  # [neighbourhood, variable]: sets that can be optimised with the rest fixed

    def __len__(self) -> int:
        return len(self.program.cost)

    @property
    def cost(self) -> Floats:
        return self.program.cost

    @cached_property
    def always_open(self) -> Floats:
        """[gate]"""
        return (np.diff(self.gates.indptr) == 0).astype(float)

    def opening(self, y: Floats | Bools) -> Floats:
        """[gate]"""
        return self.gates @ y + self.always_open

    def toward_core(self, y: Floats) -> Floats:
        """Behind a closed gate the duals are arbitrary. Those at this point are also optimal at y, and strongest."""
        return y + _TOWARD_CORE * (self.core - y) * (self.program.lower < self.program.upper)

    def broken_rows(self, y: Bools) -> Bools:
        rows = self.program.matrix @ y
        slack = 1e-9 * np.abs(rows).clip(min=1)
        return (rows < self.program.row_lower - slack) | (rows > self.program.row_upper + slack)

    def allows(self, y: Bools) -> bool:
        return not (self.broken_rows(y).any() or (y < self.program.lower).any() or (y > self.program.upper).any())

    def nearest(self, wish: Bools, cancellation: Cancellation) -> Bools | None:
        """The solution that differs from `wish` in the fewest variables that open a gate, if there is any."""
        if self.allows(wish):
            return wish
        cost = np.where(wish, -1.0, 1.0) * (abs(self.gates).sum(axis=0) > 0)
        closest = replace(self.program, cost=cost, integer=np.ones(len(self), dtype=bool))
        found = solve_mip(closest, cancellation, {**STRICT, "mip_rel_gap": 0.02}).values if len(self) else None
        return found > 0.5 if found is not None and self.allows(found > 0.5) else None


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
    """The columns x, the binaries u, which cost nothing, and their rows. All after `gates` comes from presolve."""

    cost: Floats  # q; its mean if it is random
    upper: Floats  # finite
    linear: Rows  # those without binaries, which alone are a relaxation
    mixed: Rows
    gates: Ints  # [column, 2]
    # Random bounds: x_j ≤ bound_scale_j × |ξ| of this parameter, or NONE. Some optimum must keep them of itself.
    bound_parameter: Ints
    bound_scale: Floats
    relaxed_upper: Floats  # bounds that some optimum keeps once the rows with binaries are left out
    lazy: Bools  # the columns to leave out of a large LP until their reduced cost asks for them
    seldom: Bools  # those of them that are no good start, however cheap
    substitute: Ints  # a column that no binary governs and that can take over this one's value, or NONE
    thresholds: Thresholds | None = None
    unit_cost: float = 0.0  # about what one unit more of a positive parameter costs

    def __len__(self) -> int:
        return len(self.cost)

    @property
    def binaries(self) -> int:
        return self.mixed.binary.shape[1]

    def random_bounds(self, parameters: Floats, columns: Ints | slice = slice(None)) -> Floats:
        """The columns' bounds in one scenario, or on average over several with these mean parameters."""
        own = np.r_[np.abs(parameters), np.inf][self.bound_parameter[columns]] * self.bound_scale[columns]
        return np.minimum(self.upper[columns], own)


@dataclass(frozen=True, eq=False)
class RandomCosts:
    """Scenario s has the costs  base + factors[cost_class[s]] · terms."""

    base: Floats  # [column]
    terms: sparse.csr_array  # [term, column]
    factors: Floats  # [class, term]
    period: Ints | None = None  # [term]: one in which it is paid, for a planner who learns the factors as time passes

    def of(self, cost_class: int) -> Floats:
        """For NONE, costs that are no higher than those of any class."""
        if cost_class != NONE:
            return self.base + self.factors[cost_class] @ self.terms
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

    def term(self, cost: Floats, probability: Floats) -> float:
        loss = cost - self.offset
        return self.weight * float((self.tail(loss, probability) - probability) @ loss)


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each parameter keeps one sign. In a static program a higher value must never be easier to suit."""

    probability: Floats
    values: Floats  # [scenario, parameter]
    blocks: Mapping[str, Ints]  # the parameters, by name
    cost_class: Ints  # [scenario]: those of one class have the same costs

    def __len__(self) -> int:
        return len(self.probability)

    @cached_property
    def size(self) -> Floats:
        """[scenario]: the sum of its positive parameters."""
        return self.values.sum(axis=1, where=self.values > 0)

    @cached_property
    def hardest_first(self) -> Ints:
        """By size, within each cost class. Neighbours suit warm starts."""
        return np.lexsort((-self.size, self.cost_class))

    @cached_property
    def peak(self) -> Floats:
        return self.values.max(axis=0)

    @cached_property
    def typical(self) -> float:
        """The size of a parameter that is not 0."""
        return float(np.median(self.peak[self.peak > 0])) if (self.peak > 0).any() else 0.0


@dataclass(frozen=True, eq=False)
class Cover:
    """A valid inequality from presolve:  capacity · y ≥ weights[k] · ξ − offset[k]  for each k and each ξ suited."""

    name: str
    capacity: Floats  # [variable]; not negative, and perhaps inf
    weights: Floats  # [k, parameter]; not negative
    offset: Floats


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

    @property
    def tiny(self) -> bool:
        """Whether solving it costs next to nothing beside the real recourse."""
        return len(self.structure.recourse) * _TINY <= len(self.columns)

    def summed(self, parameters: Floats) -> Floats:
        """Its own parameters."""
        return totals(self.parameters, parameters, 0)


@dataclass(frozen=True)
class Labels:
    """For export. Each is worked out when it is called."""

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

    def cost_of(self, cost_class: int) -> Floats:
        return self.recourse.cost if self.costs is None else self.costs.of(cost_class)

    @cached_property
    def costless(self) -> bool:
        """Whether the recourse costs nothing, so that only its feasibility matters."""
        return not (self.recourse.cost.any() or self.cost_of(NONE).any())

    @cached_property
    def least_cost(self) -> float:
        """No recourse is cheaper: every negative cost taken in full, and nothing paid."""
        return float(self.cost_of(NONE).clip(max=0) @ self.recourse.upper)

    @cached_property
    def only_relaxes(self) -> Bools:
        """[variable]: those that never make the recourse dearer by being 1."""
        tightening = np.zeros(len(self.first), dtype=bool)
        for rows in (self.recourse.linear, self.recourse.mixed):
            entries = rows.first.tocoo()
            side = np.where(entries.data < 0, rows.lower[entries.row], rows.upper[entries.row])
            tightening[entries.col[np.isfinite(side)]] = True
        return ~tightening

    def without_idle(self, y: Bools, used: Bools) -> Bools:
        """`y` less the variables that no `used` column needs, where the first stage's rows allow."""
        first, needed = self.first, np.zeros(self.first.gates.shape[0])
        needed[self.recourse.gates[used]] = 1
        keep = (needed @ first.gates > 0) | (first.program.lower > 0) | (first.cost < 0)
        for rows in (self.recourse.linear, self.recourse.mixed):
            idle = (abs(rows.continuous) @ used == 0) & (np.diff(rows.random.indptr) + np.diff(rows.binary.indptr) == 0)
            # An idle row must still hold with any of its variables at 0.
            low, high = rows.first.minimum(0) @ y, rows.first.maximum(0) @ y
            keep |= ~(idle & (rows.lower <= low) & (high <= rows.upper)) @ abs(rows.first) > 0
        lean = y & keep
        while (more := y & ~lean & (first.broken_rows(lean) @ abs(first.program.matrix) > 0)).any():
            lean = lean | more
        return lean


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

    @property
    def static(self) -> bool:
        """Whether one recourse decision serves all scenarios."""
        return bool(self.mixing_sets)

    def expected(self, costs: Floats) -> float:
        """The objective's second stage, from each scenario's cost. It rises with each."""
        probability = self.scenarios.probability
        return float(probability @ costs) + (self.cvar.term(costs, probability) if self.cvar else 0.0)

    def cover_rows(self, least_totals: Callable[[Floats], Floats] | None = None) -> Iterator[tuple[str, Floats, float]]:
        """Each cover as a knapsack row and as a count: a name, the coefficients on y and their least sum.

        Some scenario that is not violated has a weighted total at its own quantile or above. `least_totals` may
        know better bounds on the rows of weights.
        """
        first, values = self.structure.first, self.scenarios.values
        for cover in self.covers:
            totals = np.zeros(len(cover.weights)) if least_totals is None else least_totals(cover.weights)
            for constraint in self.chance:
                own = cover.weights * np.isin(np.arange(values.shape[1]), constraint.parameters)
                totals = np.maximum(totals, [total[constraint.budget.at_quantile(total)] for total in own @ values.T])
            # The need shrinks a little, so that a capacity that fits exactly is not lost to rounding.
            need, capacity = (
                float((totals - cover.offset).max()) * (1 - 1e-9),
                np.where(first.program.upper, cover.capacity, 0),
            )
            if need > 0 and capacity.any():
                share, best = np.minimum(capacity / need, 1), np.zeros(len(first))
                np.maximum.at(best, first.choice, share)
                count = int(np.searchsorted(np.sort(best)[::-1].cumsum(), 1.0)) + 1
                yield f"{cover.name}_capacity", share, 1.0
                yield f"{cover.name}_count", (share > 0).astype(float), min(count, int(np.count_nonzero(best)))


Decisions = Mapping[int, tuple[Ints, Floats]]  # by scenario: the positive columns of x, and their values


@runtime_checkable
class OnRanks(Protocol):
    """Decisions that lie on the ranks that own their scenarios. Iterating fetches them."""

    def __iter__(self) -> Iterator[Decisions]: ...

    def each(
        self, task_for: Callable[[Ints], Callable[[Iterable[Decisions]], Iterator[T]]], take: Callable[[T], object]
    ) -> None:
        """Each rank runs the task for its scenarios on their decisions. All that it yields goes to `take` on rank 0."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A feasible solution. A static one has the one scenario 0."""

    first: Bools
    cost: float
    recourse: Iterable[Decisions]  # can be iterated again and again, and may be read from disk or from other ranks


def joined(sets: Sequence[MixingSet], parts: Iterable[Floats]) -> Floats:
    """[parameter], from an array for each mixing set."""
    values = np.empty(sum(len(own.parameters) for own in sets))
    for own, part in zip(sets, parts, strict=True):
        values[own.parameters] = part
    return values
