"""A program under construction as a Pyomo model, for mpi-sppy's drivers. No solve of ours goes through Pyomo."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from clscn_decomp._base.arrays import Floats, Ints

from .solver import ProgramBuilder


def to_pyomo(builder: ProgramBuilder, name: str, first_stage: int) -> tuple[Any, list[Any]]:
    """A model under the builder's labels, and its variable for each column.

    The objective is `cost`. The expression `fixed_cost` is the cost of the first `first_stage` columns.
    """
    program, model = builder.program(), pyo.ConcreteModel(name)
    columns, rows = (_families(parts) for parts in (builder.column_labels, builder.row_labels))
    variables: list[Any] = [None] * builder.width
    bounds = list(
        zip(program.lower.tolist(), program.upper.tolist(), np.asarray(program.integer).tolist(), strict=True)
    )
    for family_name, members in columns.items():
        model.add_component(family_name, family := pyo.Var() if () in members else pyo.Var(list(members)))
        for variable, index in zip(family.values(), members.values(), strict=True):
            variable.domain = (pyo.Binary if bounds[index][1] <= 1 else pyo.Integers) if bounds[index][2] else pyo.Reals
            variable.bounds, variables[index] = bounds[index][:2], variable

    def total(coefficients: Floats, places: Ints) -> Any:
        terms = [variables[index] for index in places.tolist()]
        return LinearExpression(linear_coefs=coefficients.tolist(), linear_vars=terms)

    def relation(row: int) -> Any:
        span, low, high = slice(*program.matrix.indptr[row : row + 2]), program.row_lower[row], program.row_upper[row]
        if span.start == span.stop:
            return pyo.Constraint.Skip if low <= 0 <= high else (1, 0 * variables[0], None)
        body = total(program.matrix.data[span], program.matrix.indices[span])
        return body == float(low) if low == high else (float(low), body, float(high))

    for family_name, members in rows.items():
        if () in members:
            model.add_component(family_name, pyo.Constraint(expr=relation(members[()])))
            continue
        model.add_component(family_name, family := pyo.Constraint(pyo.Any))  # its keys need not be of one length
        for key, row in members.items():
            family[key if len(key) > 1 else key[0]] = relation(row)
    model.cost = pyo.Objective(expr=total(program.cost[program.cost != 0], np.flatnonzero(program.cost)))
    model.fixed_cost = pyo.Expression(expr=total(program.cost[:first_stage], np.arange(first_stage)))
    return model, variables


def _families(parts: Sequence[Any]) -> dict[str, dict[tuple[object, ...], int]]:
    families: dict[str, dict[tuple[object, ...], int]] = defaultdict(dict)
    for index, label in enumerate(chain.from_iterable(part() for part in parts)):
        assert label.key not in families[label.family], f"{label} is used twice"
        families[label.family][label.key] = index
    return families
