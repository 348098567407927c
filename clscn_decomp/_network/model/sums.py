"""Vectors of linear expressions, so that a rule states all of its rows at once and still reads like its formula."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.program import NONE


class Role(IntEnum):
    """What a variable is to the engine. The variables of each role are numbered from 0."""

    QUANTITY = 0  # x
    INDICATOR = 1  # u
    DESIGN = 2  # y
    PARAMETER = 3  # ξ
    CONSTANT = 4  # the number 1


@dataclass(frozen=True, eq=False)
class Sums:
    """`count` linear expressions, as a list of their terms. Arithmetic works on them as on a numpy vector."""

    count: int
    row: Ints  # [term]: the expression that it belongs to
    variable: Ints  # its position × the number of roles + its role
    coefficient: Floats

    __array_ufunc__ = None  # so that array * sums is left to this class

    @classmethod
    def of(cls, role: Role, positions: Ints) -> "Sums":
        """One expression for each of these variables."""
        return cls(len(positions), np.arange(len(positions)), positions * len(Role) + role, np.ones(len(positions)))

    @classmethod
    def constant(cls, values: Any, count: int) -> "Sums":
        values = np.broadcast_to(np.asarray(values, dtype=float), count)
        rows = np.flatnonzero(values)
        return cls(count, rows, np.full(len(rows), int(Role.CONSTANT)), values[rows])

    def __len__(self) -> int:
        return self.count

    def __add__(self, other: Any) -> "Sums":
        other = other if isinstance(other, Sums) else Sums.constant(other, self.count)
        assert other.count == self.count
        return Sums(
            self.count,
            np.concatenate([self.row, other.row]),
            np.concatenate([self.variable, other.variable]),
            np.concatenate([self.coefficient, other.coefficient]),
        )

    def __mul__(self, factor: Any) -> "Sums":
        """By a number, or by one for each expression. An expression that is multiplied by 0 loses its terms."""
        factor = np.broadcast_to(factor, self.count)[self.row]
        return replace(self, coefficient=self.coefficient * factor)._only(factor != 0)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Sums":
        return replace(self, coefficient=-self.coefficient)

    def __sub__(self, other: Any) -> "Sums":
        return self + -1 * other

    def __rsub__(self, other: Any) -> "Sums":
        return -self + other

    def __le__(self, other: Any) -> "Relation":
        return Relation(self - other, upper=0.0) if isinstance(other, Sums) else Relation(self, upper=other)

    def __ge__(self, other: Any) -> "Relation":
        return Relation(self - other, lower=0.0) if isinstance(other, Sums) else Relation(self, lower=other)

    def equals(self, other: Any) -> "Relation":
        return Relation(self - other, 0.0, 0.0)

    def __getitem__(self, rows: Ints | Bools) -> "Sums":
        """Some of the expressions, perhaps repeated."""
        shape = self.count, int(self.variable.max(initial=0)) + 1
        picked = sparse.csr_array((self.coefficient, (self.row, self.variable)), shape)[rows].tocoo()
        return Sums(picked.shape[0], picked.row.astype(np.intp), picked.col.astype(np.intp), picked.data)

    def into(self, groups: Any, count: int) -> "Sums":
        """`count` totals. Each expression is added to that of its group, unless its group is NONE."""
        row = np.broadcast_to(groups, self.count)[self.row]
        return replace(self, count=count, row=row)._only(row != NONE)

    def terms(self, role: Role) -> tuple[Ints, Ints, Floats]:
        """The rows, positions and coefficients of the variables of one role."""
        chosen = self.variable % len(Role) == role
        return self.row[chosen], self.variable[chosen] // len(Role), self.coefficient[chosen]

    def matrix(self, role: Role, width: int) -> sparse.csr_array:
        row, position, coefficient = self.terms(role)
        matrix = sparse.csr_array((coefficient, (row, position)), (self.count, width))
        matrix.eliminate_zeros()
        return matrix

    @property
    def constants(self) -> Floats:
        row, _, coefficient = self.terms(Role.CONSTANT)
        return totals(row, coefficient, self.count)

    @property
    def has_variables(self) -> Bools:
        return np.bincount(self.row[self.variable != Role.CONSTANT], minlength=self.count) > 0

    @property
    def positions(self) -> Ints:
        """Of expressions that are single variables, or empty: each one's position, or NONE."""
        positions = np.full(self.count, NONE)
        positions[self.row] = self.variable // len(Role)
        return positions

    def _only(self, terms: Bools) -> "Sums":
        if terms.all():
            return self
        return Sums(self.count, self.row[terms], self.variable[terms], self.coefficient[terms])


class Relation(NamedTuple):
    """lower ≤ sums ≤ upper. Each side is a number, or one for each expression."""

    sums: Sums
    lower: Any = -np.inf
    upper: Any = np.inf


def stacked(parts: list[Sums]) -> Sums:
    """The expressions of all parts, in order."""
    starts = np.cumsum([0, *map(len, parts)])
    none = np.zeros(0, dtype=np.intp)
    return Sums(
        int(starts[-1]),
        np.concatenate([none, *(part.row + start for part, start in zip(parts, starts, strict=False))]),
        np.concatenate([none, *(part.variable for part in parts)]),
        np.concatenate([np.zeros(0), *(part.coefficient for part in parts)]),
    )


def grid(*shape: int) -> list[Ints]:
    """For each axis, its index at every position of a flattened array of this shape."""
    return list(np.indices(shape).reshape(len(shape), -1))
