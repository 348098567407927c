"""A two-stage program from Pyomo models in mpi-sppy's convention, one for each scenario."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.repn import generate_standard_repn
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._engine.solver import Program

from .program import Chance, Part, TwoStageProgram, Varying, checked_probabilities, normalised, refusal

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


class _Scenario(NamedTuple):
    """Rows and columns are numbered alike in all scenarios. Each array has one column for each thing that it has."""

    columns: Floats  # position, cost, lower and upper
    rows: Floats  # position, lower and upper
    entries: Floats  # row, column and coefficient
    probability: Any
    maximise: bool


class _Reader:
    def __init__(self, chance: Iterable[str]) -> None:
        self.columns: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.integer: dict[int, bool] = {}
        self.first = 0
        self.chance_rows: dict[str, set[int]] = {name: set() for name in chance}
        self.found: set[str] = set()

    def read(self, model: Any, name: str) -> _Scenario:
        first, objective = _first_stage(model, name), _objective(model, name)
        if not self.first:
            self.columns = {name: at for at, name in enumerate([*(variable.name for variable in first), "(constant)"])}
            self.first = len(self.columns)
        if len(first) != self.first - 1:
            raise refusal(f"The first stage of the scenario {name!r} differs in size from that of the first scenario.")
        # mpi-sppy matches the first stage by position, and nothing else. The recourse is matched by name.
        position = {id(variable): at for at, variable in enumerate(first)}
        columns = {at: self._column(variable, at) for at, variable in enumerate(first)}

        def terms(component: Any, expression: Any) -> tuple[list[int], Sequence[float], float]:
            try:
                linear = generate_standard_repn(expression, quadratic=False)
            except (ValueError, TypeError) as error:
                raise refusal(f"{component.name!r} cannot be evaluated in the scenario {name!r}: {error}") from error
            if not linear.is_linear():
                raise refusal(f"{component.name!r} is not linear.", "Only linear programs with integers are solved.")
            for variable in linear.linear_vars:
                if id(variable) not in position:
                    at = position[id(variable)] = self.columns.setdefault(variable.name, len(self.columns))
                    if at in columns:
                        raise refusal(f"The name {variable.name!r} stands for two variables in the scenario {name!r}.")
                    columns[at] = self._column(variable, at)
            return [position[id(variable)] for variable in linear.linear_vars], linear.linear_coefs, linear.constant

        places, costs, constant = terms(objective, objective.expr)
        columns[self.first - 1] = [self.first - 1, constant, 1, 1]
        for at, cost in zip(places, costs, strict=True):
            columns[at][1] = cost
        rows, entries, row_of = [], list[tuple[int, int, float]](), {}
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            row = row_of[id(constraint)] = self.rows.setdefault(constraint.name, len(self.rows))
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            except ValueError as error:
                raise refusal(f"{constraint.name!r} cannot be read: {error}") from error
            places, coefficients, constant = terms(constraint, body)
            rows.append((row, *(side - constant for side in _sides(lower, upper))))
            entries += zip([row] * len(places), places, coefficients, strict=True)
        for wanted, members in self.chance_rows.items():
            if (component := model.find_component(wanted)) is not None and component.ctype is pyo.Constraint:
                self.found.add(wanted)
                parts = component.values() if component.is_indexed() else [component]
                members.update(row_of[id(part)] for part in parts if id(part) in row_of)
        return _Scenario(
            np.array(list(columns.values()), dtype=float).T,
            np.array(rows, dtype=float).reshape(-1, 3).T,
            np.array(entries, dtype=float).reshape(-1, 3).T,
            getattr(model, "_mpisppy_probability", "uniform"),
            objective.sense == pyo.maximize,
        )

    def _column(self, variable: Any, at: int) -> list[float]:
        if not (variable.is_continuous() or variable.is_integer()):
            raise refusal(f"The domain of {variable.name!r} is neither an interval nor one of integers.")
        if self.integer.setdefault(at, variable.is_integer()) != variable.is_integer():
            raise refusal(f"{variable.name!r} is an integer in some scenarios only.")
        return [at, 0, *((pyo.value(variable),) * 2 if variable.fixed else _sides(*variable.bounds))]


def _sides(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _first_stage(model: Any, name: str) -> list[Any]:
    """The variables that mpi-sppy's extensive form would share between the scenarios."""
    if not (nodes := getattr(model, "_mpisppy_node_list", None)):
        raise refusal(f"The scenario {name!r} has no root node.", "Call mpisppy.utils.sputils.attach_root_node on it.")
    if len(nodes) > 1:
        raise refusal(f"The scenario {name!r} has {len(nodes) + 1} stages.", "Only two-stage programs are solved.")
    shared = [*nodes[0].nonant_vardata_list, *getattr(nodes[0], "nonant_ef_suppl_vardata_list", ())]
    surrogates = {id(variable) for variable in getattr(nodes[0], "surrogate_vardatas", ())}
    return list({id(variable): variable for variable in shared if id(variable) not in surrogates}.values())


def _objective(model: Any, name: str) -> Any:
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for component in model.component_data_objects(kind, active=True):
                raise refusal(f"{component.name!r} is a {kind.__name__}.", "State it with binaries and linear rows.")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise refusal(f"The scenario {name!r} has {len(objectives)} active objectives.", "It needs exactly one.")
    return objectives[0]


def from_models(create: Callable[[str], Any], names: Sequence[str], levels: Mapping[str, float]) -> TwoStageProgram:
    """`levels` are the probabilities of the chance constraints, by the name of their component.

    A scenario that lacks a row of another has it without limits.
    """
    reader = _Reader(levels)
    scenarios = [reader.read(create(name), name) for name in names]
    if missing := [name for name in levels if name not in reader.found]:
        raise refusal(f"No scenario has a constraint called {missing[0]!r}.", "Give chance the name of a component.")
    if len({scenario.maximise for scenario in scenarios}) > 1:
        raise refusal("Some scenarios minimise, and others maximise.")
    shares = [1 / len(names) if one.probability == "uniform" else one.probability for one in scenarios]
    if not all(isinstance(share, Real) for share in shares):
        raise refusal("A scenario's _mpisppy_probability is neither a number nor 'uniform'.")
    width, height = len(reader.columns), len(reader.rows)
    fields: dict[Part, tuple[Floats, Varying]] = {}
    keys, fields["matrix"] = _entries(scenarios, width)
    row_of, column_of = np.divmod(keys, width)
    usual = np.zeros((4, width))
    for one in scenarios:
        usual[:, one.columns[0].astype(np.intp)] = one.columns

    def bounds(one: _Scenario, field: int) -> Floats:
        """A variable that the scenario lacks is fixed at 0, if any of its rows would otherwise feel it."""
        absent = usual[field].copy()
        absent[column_of[np.isin(row_of, one.rows[0])]] = 0
        return _scattered(one.columns[0], one.columns[field], absent)

    fields["cost"] = _compared(_scattered(one.columns[0], one.columns[1], np.zeros(width)) for one in scenarios)
    fields["lower"] = _compared(bounds(one, 2) for one in scenarios)
    fields["upper"] = _compared(bounds(one, 3) for one in scenarios)
    fields["row_lower"] = _compared(_scattered(one.rows[0], one.rows[1], np.full(height, -np.inf)) for one in scenarios)
    fields["row_upper"] = _compared(_scattered(one.rows[0], one.rows[2], np.full(height, np.inf)) for one in scenarios)
    matrix = sparse.csr_array(
        (fields["matrix"][0], column_of, np.searchsorted(row_of, np.arange(height + 1))), (height, width)
    )
    integer = np.array([reader.integer.get(at, False) for at in range(width)])
    core = Program(**{part: fields[part][0] for part in fields if part != "matrix"}, matrix=matrix, integer=integer)
    chance = [Chance(name, np.array(sorted(reader.chance_rows[name]), dtype=int), levels[name]) for name in levels]
    probability, varying = checked_probabilities(shares, "The scenarios"), {part: fields[part][1] for part in fields}
    columns, rows, maximise = list(reader.columns), list(reader.rows), scenarios[0].maximise
    return normalised(TwoStageProgram(core, columns, rows, reader.first, names, probability, varying, maximise, chance))


def _entries(scenarios: Sequence[_Scenario], width: int) -> tuple[Ints, tuple[Floats, Varying]]:
    """The places row × width + column at which any scenario has a coefficient, and the coefficients there."""
    places = [one.entries[0].astype(np.int64) * width + one.entries[1].astype(np.int64) for one in scenarios]
    keys = np.unique(np.concatenate(places))
    positions, usual = [np.searchsorted(keys, place) for place in places], np.zeros(len(keys))
    for one, at in zip(scenarios, positions, strict=True):
        usual[at] = one.entries[2]

    def coefficients(one: _Scenario, at: Ints) -> Floats:
        """Those of a row or a column that the scenario lacks do not matter, and so do not make the matrix random."""
        matters = np.isin(keys // width, one.rows[0]) & np.isin(keys % width, one.columns[0])
        return _scattered(at, one.entries[2], np.where(matters, 0, usual))

    return keys, _compared(map(coefficients, scenarios, positions))


def _scattered(positions: Floats | Ints, values: Floats, into: Floats) -> Floats:
    into[positions.astype(np.intp)] = values
    return into


def _compared(vectors: Iterable[Floats]) -> tuple[Floats, Varying]:
    """The first scenario's vector, and the entries in which any other differs from it."""
    first = next(vectors := iter(vectors))
    changes = [(at := np.flatnonzero(vector != first), vector[at]) for vector in vectors]
    positions = np.unique(np.concatenate([np.zeros(0, dtype=np.intp), *(at for at, _ in changes)]))
    values = np.tile(first[positions], (len(changes) + 1, 1))
    for row, (at, changed) in zip(values[1:], changes, strict=True):
        row[np.searchsorted(positions, at)] = changed
    return first, Varying(positions, values)
