"""The first stage: its binaries, and the paths of a scenario tree, on each of which a scenario sees a part of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._runtime.cancellation import Cancellation

from .solver import STRICT, Program, solve_mip


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The binaries y. Only `program` and `gates` define the problem; the other fields guide the search."""

    program: Program  # the costs, the bounds and the rows that involve nothing else
    gates: sparse.csr_array  # [gate, variable]; a gate without entries is always open
    core: Floats  # a point with everything partly open (Magnanti and Wong 1981)
    largest: Bools  # the solution with the most capacity, which need not keep the rows
    choice: Ints  # [variable]: of those with the same number, at most one is 1
    classes: Bools  # [class, variable]: sets of like variables. "At most five of them" is a good branch
    neighbourhoods: Bools  # [neighbourhood, variable]: sets that can be optimised with the rest fixed

    @classmethod
    def plain(cls, program: Program) -> "FirstStage":
        """A first stage with one gate, which is always open, and of which nothing more is known."""
        count = len(program.cost)
        everything, middle = np.ones((1, count), dtype=bool), (program.lower + program.upper) / 2
        no_gates = sparse.csr_array((1, count))
        return cls(program, no_gates, middle, program.upper > 0, np.arange(count), everything, everything)

    def __len__(self) -> int:
        return len(self.program.cost)

    @property
    def cost(self) -> Floats:
        return self.program.cost

    @cached_property
    def always_open(self) -> Floats:
        """[gate]: 1 for a gate that depends on no variable."""
        return (np.diff(self.gates.indptr) == 0).astype(float)

    @cached_property
    def gating(self) -> Bools:
        """[variable]: whether it opens a gate."""
        return abs(self.gates).sum(axis=0) > 0

    def undecided_lower(self, only_relaxes: Bools) -> Floats:
        """The lower bounds, with 1 for each variable that costs nothing, is in no row and only relaxes the recourse."""
        harmless = only_relaxes & (self.cost == 0) & (abs(self.program.matrix).sum(axis=0) == 0)
        return np.where(harmless, self.program.upper, self.program.lower)

    def opening(self, y: Floats | Bools) -> Floats:
        """[gate]: how far each gate is open at y."""
        return self.gates @ y + self.always_open

    def broken_rows(self, y: Bools) -> Bools:
        rows = self.program.matrix @ y
        slack = 1e-9 * np.abs(rows).clip(min=1)
        return (rows < self.program.row_lower - slack) | (rows > self.program.row_upper + slack)

    def allows(self, y: Bools) -> bool:
        return not (self.broken_rows(y).any() or (y < self.program.lower).any() or (y > self.program.upper).any())

    def nearest(self, wish: Bools, cancellation: Cancellation) -> Bools | None:
        """The solution that differs from `wish` in the fewest variables, if there is any.

        Where there are gates, only the variables that open one count. The others, such as those that charge for
        opening a site, are set as cheaply as the rows allow.
        """
        if self.allows(wish):
            return wish
        if not len(self):
            return None
        counted = self.gating | ~self.gating.any()
        following = self.cost * ~counted
        cost = np.where(wish, -1.0, 1.0) * counted + following / (2 * np.abs(following).sum() or 1)
        closest = replace(self.program, cost=cost, integer=np.ones(len(self), dtype=bool))
        found = solve_mip(closest, cancellation, {**STRICT, "mip_rel_gap": 0.0}).values
        return found > 0.5 if found is not None and self.allows(found > 0.5) else None

    def pared(self, y: Bools, needed: Bools) -> Bools:
        """`y` with the variables that are not `needed` set to 0, as far as that saves money and the rows allow it."""
        pared = y & (needed | (self.program.lower > 0) | (self.cost < 0))
        while (more := y & ~pared & (self.broken_rows(pared) @ abs(self.program.matrix) > 0)).any():
            pared = pared | more
        return pared


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths of a scenario tree. Each has a copy of the first stage, and shares some of its variables with others.

    The *whole* first stage has each of those variables once. A path may have no scenario.
    """

    of_scenario: Ints  # [scenario]: its path
    variable: Ints  # [path, variable]: equal numbers mark a variable that paths share
    # [path, variable]: bounds that are tighter on some paths than those of the first stage
    lower: Floats | None = None
    upper: Floats | None = None

    def __len__(self) -> int:
        return len(self.variable)

    @cached_property
    def seen(self) -> Ints:
        """[path, variable]: the position of each variable in the whole first stage."""
        return np.unique(self.variable, return_inverse=True)[1].reshape(self.variable.shape)

    @cached_property
    def width(self) -> int:
        """The number of variables in the whole first stage."""
        return int(self.seen.max(initial=-1)) + 1

    def spread(self, coefficients: Floats, path: int) -> Floats:
        """Coefficients on one path's variables, as coefficients on the whole first stage."""
        return totals(self.seen[path], coefficients, self.width)

    def spread_rows(self, matrix: sparse.csr_array, path: int) -> sparse.csr_array:
        """As `spread`, for each row of a matrix."""
        moved = matrix.data.copy(), self.seen[path][matrix.indices], matrix.indptr.copy()
        return sparse.csr_array(moved, (matrix.shape[0], self.width))

    def gathered(self, values: Floats | Bools) -> Floats:
        """[whole variable], from values by [variable] or by [path, variable]. Where paths differ, the last one wins."""
        whole = np.zeros(self.width)
        whole[self.seen] = values
        return whole

    def distinct_rows(self, matrix: sparse.csr_array) -> list[Bools]:
        """For each path, the rows of a matrix on its variables that no earlier path has as well."""
        size = abs(matrix)
        return [(size @ (self.seen[:path] != seen).T > 0).all(axis=1) for path, seen in enumerate(self.seen)]

    def whole(self, first: FirstStage, probability: Floats) -> FirstStage:
        """Every path keeps the rows of `first`, and pays its costs with its `probability`, [path]."""

        def on_each_path(matrix: sparse.csr_array, chosen: list[Bools]) -> sparse.csr_array:
            return sparse.vstack(
                [self.spread_rows(matrix[rows], path) for path, rows in enumerate(chosen)], format="csr"
            )

        program, classes = first.program, sparse.csr_array(first.classes * 1.0)
        distinct = self.distinct_rows(program.matrix)
        lower, upper = self.gathered(program.lower), self.gathered(program.upper)
        if self.lower is not None:
            np.maximum.at(lower, self.seen, self.lower)
        if self.upper is not None:
            np.minimum.at(upper, self.seen, self.upper)
        whole = Program(
            totals(self.seen, np.outer(probability, first.cost), self.width),
            lower,
            upper,
            on_each_path(program.matrix, distinct),
            np.concatenate([program.row_lower[rows] for rows in distinct]),
            np.concatenate([program.row_upper[rows] for rows in distinct]),
        )
        _, leader, choice = np.unique(first.choice, return_index=True, return_inverse=True)
        origin = self.gathered(np.arange(len(first), dtype=float)).astype(np.intp)
        return FirstStage(
            whole,
            on_each_path(first.gates, [np.ones(first.gates.shape[0], dtype=bool)] * len(self)),
            first.core[origin],
            first.largest[origin],
            self.gathered(1.0 * self.seen[:, leader[choice]]).astype(np.intp),
            on_each_path(classes, self.distinct_rows(classes)).toarray() > 0,
            first.neighbourhoods[:, origin],
        )


def tighter_gates(gates: Ints, opening: Floats, always_open: Floats | Bools) -> tuple[Ints, Floats]:
    """The less open of each column's two gates, and how far it is open. Each array but `gates` is by gate."""
    ends = np.where(always_open, np.inf, opening)[gates]
    return np.where(ends[:, 0] < ends[:, 1], gates[:, 0], gates[:, 1]), np.minimum(np.minimum(*ends.T), 1)
