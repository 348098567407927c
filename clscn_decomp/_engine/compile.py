"""Between Pyomo and matrices, once in each direction, so that no inner loop goes through Pyomo."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints

from . import pyomo_api as pyo
from .program import NONE, FirstStage, Labels, Links, Recourse, Rows, Structure
from .solver import Label, Program, ProgramBuilder


def compile_structure(
    model: Any,
    first: Sequence[Any],
    continuous: Sequence[Any],
    binaries: Sequence[Any] = (),
    parameters: Sequence[Any] = (),
    *,
    cost: Floats | None = None,
    upper: Floats | None = None,
    signs: Floats | None = None,
) -> tuple[Structure, Labels]:
    """From a linear model whose variables are those of the four lists. The recourse's rows are in `model.recourse`.

    `cost` and `upper` stand in for the objective and the bounds of the continuous variables. A parameter is its
    variable times its sign. The result has no gates, and none of what presolve adds.
    """
    form = pyo.LinearStandardFormCompiler().write(model, format=pyo.StandardFormFormat.MIXED_STANDARD_FORM)
    # The compiler drops unused variables and has an order of its own, so columns are matched by identity.
    lists = continuous, binaries, first, parameters
    position = {id(variable): index for index, variable in enumerate(chain(*lists))}
    column = np.array([position[id(variable)] for variable in form.columns], dtype=np.intp)
    entries, ends = form.A.tocoo(), np.cumsum([0, *map(len, lists)])
    matrix = sparse.csr_array((entries.data, (entries.row, column[entries.col])), (len(form.rows), ends[-1]))
    matrix.eliminate_zeros()
    objective = np.zeros(ends[-1])
    objective[column] = form.c.toarray()[0]
    side, rhs = np.array([row.bound_type for row in form.rows]), np.asarray(form.rhs, dtype=float)
    row_lower, row_upper = np.where(side <= 0, rhs, -np.inf), np.where(side >= 0, rhs, np.inf)

    x, u, y, xi = (matrix[:, start:end] for start, end in pairwise(ends))
    xi = xi if signs is None else sparse.csr_array(xi @ sparse.diags_array(signs))
    own = np.array([row.constraint.parent_block() is model for row in form.rows], dtype=bool)
    mixed = np.diff(u.indptr) > 0

    def rows(chosen: Bools) -> Rows:
        return Rows(x[chosen], u[chosen], y[chosen], xi[chosen], row_lower[chosen], row_upper[chosen])

    low, high = np.array([variable.bounds for variable in first], dtype=float).reshape(-1, 2).T
    stage = Program(objective[ends[2] : ends[3]], low, high, y[own], row_lower[own], row_upper[own])
    everything, count = np.ones((1, len(first)), dtype=bool), len(continuous)
    upper = np.array([variable.ub for variable in continuous], dtype=float) if upper is None else upper
    assert np.isfinite(upper).all(), "every continuous variable needs an upper bound"
    nowhere, never = np.full(count, NONE), np.zeros(count, dtype=bool)
    recourse = Recourse(
        cost=objective[:count] if cost is None else cost,
        upper=upper,
        linear=rows(~own & ~mixed),
        mixed=rows(mixed),
        gates=np.zeros((count, 2), dtype=np.intp),
        bound_parameter=nowhere,
        bound_scale=np.ones(count),
        relaxed_upper=upper,
        lazy=never,
        seldom=never,
        substitute=nowhere,
    )
    no_gates = sparse.csr_array((1, len(first)))
    first_stage = FirstStage(stage, no_gates, (low + high) / 2, high > 0, np.arange(len(first)), everything, everything)
    links = Links(sparse.csr_array((0, count)), np.zeros(0, dtype=np.intp))

    def labels_of(components: Iterable[Any], chosen: Bools | None = None) -> Any:
        picked = (
            components
            if chosen is None
            else (row.constraint for row, yes in zip(components, chosen, strict=True) if yes)
        )
        return cache(partial(_labels, picked))

    labels = Labels(
        *(labels_of(first), labels_of(form.rows, own), labels_of(continuous), labels_of(binaries)),
        *(labels_of(parameters), labels_of(form.rows, ~own & ~mixed), labels_of(form.rows, mixed)),
    )
    return Structure(first_stage, recourse, links, np.zeros(0, dtype=np.intp)), labels


def _labels(components: Iterable[Any]) -> list[Label]:
    keys = ((one.parent_component().local_name, one.index()) for one in components)
    return [Label(name, key if isinstance(key, tuple) else () if key is None else (key,)) for name, key in keys]


def to_pyomo(builder: ProgramBuilder, name: str) -> tuple[Any, list[Any]]:
    """A model under the builder's labels, and its variable for each column. The objective is `cost`."""
    program, model = builder.program(), pyo.ConcreteModel(name)
    columns, rows = (_families(parts) for parts in (builder.column_labels, builder.row_labels))
    if scenarios := list(dict.fromkeys(scenario for scenario, _ in chain(columns, rows) if scenario is not None)):
        model.scenario = pyo.Block(scenarios)

    def add(scenario: str | None, family: str, component: Any) -> Any:
        (model if scenario is None else model.scenario[scenario]).add_component(family, component)
        return component

    variables: list[Any] = [None] * builder.width
    bounds = list(
        zip(program.lower.tolist(), program.upper.tolist(), np.asarray(program.integer).tolist(), strict=True)
    )
    for place, members in columns.items():
        family = add(*place, pyo.Var() if () in members else pyo.Var(list(members)))
        for variable, index in zip(family.values(), members.values(), strict=True):
            variable.domain = pyo.Binary if bounds[index][2] else pyo.Reals
            variable.bounds, variables[index] = bounds[index][:2], variable

    def total(coefficients: Floats, places: Ints) -> Any:
        terms = [variables[index] for index in places.tolist()]
        return pyo.LinearExpression(linear_coefs=coefficients.tolist(), linear_vars=terms)

    def relation(row: int) -> Any:
        span, low, high = slice(*program.matrix.indptr[row : row + 2]), program.row_lower[row], program.row_upper[row]
        if span.start == span.stop:
            return pyo.Constraint.Skip if low <= 0 <= high else (1, 0 * variables[0], None)
        body = total(program.matrix.data[span], program.matrix.indices[span])
        return body == float(low) if low == high else (float(low), body, float(high))

    for place, members in rows.items():
        if () in members:
            add(*place, pyo.Constraint(expr=relation(members[()])))
            continue
        family = add(*place, pyo.Constraint(pyo.Any))  # its keys need not be of one length
        for key, row in members.items():
            family[key if len(key) > 1 else key[0]] = relation(row)
    model.cost = pyo.Objective(expr=total(program.cost[program.cost != 0], np.flatnonzero(program.cost)))
    return model, variables


def _families(parts: Sequence[Any]) -> dict[tuple[str | None, str], dict[tuple[object, ...], int]]:
    families: dict[tuple[str | None, str], dict[tuple[object, ...], int]] = defaultdict(dict)
    for index, label in enumerate(chain.from_iterable(part() for part in parts)):
        assert label.key not in families[label.scenario, label.family], f"{label} is used twice"
        families[label.scenario, label.family][label.key] = index
    return families
