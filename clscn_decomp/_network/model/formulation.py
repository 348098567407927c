"""Collects the variables, rows and costs that the rules state, and turns them into the engine's matrices."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.program import NONE, Rows
from clscn_decomp._engine.solver import Program

from .layout import Family, Keys, Layout, Listing
from .sums import Relation, Role, Sums, stacked

_ROUNDING = 1e-9  # the share by which constants may break a row that has no variables


class Rule(NamedTuple):
    """A family of rows: one for each expression of the relation for which `where` is true."""

    family: str
    keys: Keys
    relation: Relation
    where: Bools | bool = True


class Variables(NamedTuple):
    """All variables of one role. The fields after `upper` are those of the engine's `Recourse`."""

    lower: Floats
    upper: Floats  # for a parameter, its largest absolute value
    gates: Ints  # [variable, 2]; NONE where there is no gate
    bound_parameter: Ints
    bound_scale: Floats
    integer: Bools


class Formulation:
    """In the rules, a parameter is its absolute value. `plan_rows` gives each the sign that the engine sees."""

    def __init__(self) -> None:
        self.layout = layout = Layout()
        self._listings = dict(zip(Role, (layout.columns, layout.binaries, layout.first, layout.parameters)))  # noqa: B905
        self._variables: dict[Role, list[Variables]] = {role: [] for role in self._listings}
        self._relations: dict[Listing, list[Relation]] = {layout.first_rows: [], layout.linear: [], layout.mixed: []}
        self._payments: list[Sums] = []
        for role in self._listings:
            self.add(role, "", (), np.zeros(0))

    def add(
        self,
        role: Role,
        family: str,
        keys: Keys,
        upper: Floats,
        *,
        lower: Any = 0.0,
        gates: Any = NONE,
        random_bound: tuple[Any, Any] = (NONE, 1.0),
        integer: Any = False,
    ) -> Sums:
        """New variables. A `random_bound` is a parameter and a factor. Their product is a bound that the rows imply."""
        listing, count = self._listings[role], len(upper)
        parameter, scale = np.full(count, random_bound[0]), np.full(count, random_bound[1], dtype=float)
        bounds = np.full(count, lower, dtype=float), upper.astype(float)
        gates, integer = np.broadcast_to(gates, (count, 2)), np.full(count, integer)
        self._variables[role].append(Variables(*bounds, gates, parameter, scale, integer))
        start = len(listing)
        if count:
            listing.families.append(Family(family, keys, count))
        return Sums.of(role, start + np.arange(count))

    def variables(self, role: Role) -> Variables:
        """All of a role so far."""
        if len(parts := self._variables[role]) > 1:
            parts[:] = [Variables(*map(np.concatenate, zip(*parts, strict=True)))]
        return parts[0]

    def most(self, sums: Sums) -> Floats:
        """[expression]: the highest value that it can have within the bounds of its variables."""
        most = sums.constants
        for role in self._listings:
            row, position, coefficient = sums.terms(role)
            upper = np.where(coefficient > 0, self.variables(role).upper[position], 0)
            most = most + totals(row, coefficient * upper, len(sums))
        return most

    def pay(self, amounts: Sums) -> None:
        self._payments.append(amounts)

    def require(self, rules: Iterable[Rule], *, on_design: bool = False) -> None:
        """Add rows. One without variables is left out if it holds, and else makes the model infeasible."""
        for name, keys, (sums, *sides), where in rules:
            constant, variable = sums.constants, sums.has_variables
            lower, upper = (side - constant for side in sides)
            broken = ~variable & where & (np.maximum(lower, -upper) > _ROUNDING * np.abs(constant).clip(min=1))
            if broken.any():  # solvers and their files need a variable in each row
                role = Role.DESIGN if on_design else Role.QUANTITY
                zero = self.add(role, "nothing", (str(len(self._listings[role])),), np.zeros(1))
                sums = sums + zero[np.zeros(len(sums), dtype=np.intp)] * broken
            kept = (variable & where & (np.isfinite(lower) | np.isfinite(upper))) | broken
            mixed = np.bincount(sums.terms(Role.INDICATOR)[0], minlength=len(sums)) > 0
            plain = self.layout.first_rows if on_design else self.layout.linear
            for listing, chosen in ((plain, kept & ~mixed), (self.layout.mixed, kept & mixed)):
                if count := int(chosen.sum()):
                    listing.families.append(Family(name, keys, len(sums)).only(chosen))
                    rows = sums.into(np.where(chosen, chosen.cumsum() - 1, NONE), count)
                    self._relations[listing].append(Relation(rows, lower[chosen], upper[chosen]))

    def cost(self, role: Role) -> Floats:
        """[variable of this role]: its coefficient in the sum of all payments."""
        _, position, coefficient = stacked(self._payments).terms(role)
        return totals(position, coefficient, len(self._listings[role]))

    def first_program(self) -> Program:
        design, (sums, lower, upper) = self.variables(Role.DESIGN), self._joined(self.layout.first_rows)
        matrix = sums.matrix(Role.DESIGN, len(design.upper))
        return Program(self.cost(Role.DESIGN), design.lower, design.upper, matrix, lower, upper)

    def plan_rows(self, listing: Listing, parameter_signs: Floats) -> Rows:
        """The rows of the layout's `linear` or `mixed`, as the engine takes them."""
        sums, lower, upper = self._joined(listing)
        x, u, y, xi = (sums.matrix(role, len(variables)) for role, variables in self._listings.items())
        signed = sparse.csr_array((xi.data * parameter_signs[xi.indices], xi.indices, xi.indptr), xi.shape)
        return Rows(x, u, y, signed, lower, upper)

    def _joined(self, listing: Listing) -> Relation:
        parts = self._relations[listing]
        lower, upper = (np.concatenate([np.zeros(0), *(part[side] for part in parts)]) for side in (1, 2))
        return Relation(stacked([part.sums for part in parts]), lower, upper)
