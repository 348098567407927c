"""A user's program in the form that the decompositions take, and their solutions back in the user's variables.

That form has a binary first stage, recourse columns from 0 upwards, and rows whose random right-hand sides are
parameters of 0 or more.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.chance import ChanceConstraint, RiskBudget
from clscn_decomp._engine.program import (
    NONE,
    RandomCosts,
    Recourse,
    Rows,
    Scenarios,
    Solution,
    StochasticProgram,
    Structure,
)
from clscn_decomp._engine.solver import Program

from .gates import linked, with_gates
from .limits import big_m_base, bounding_prices, least_activity
from .program import Part, TwoStageProgram, refusal

_USE_THE_MIP = "Only the method monolithic solves such a program."


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The user's variables are  origin + to_user · (y, x)."""

    program: StochasticProgram
    origin: Floats
    to_user: sparse.csr_array
    integer: Bools  # [user's column]

    def values(self, solution: Solution) -> sparse.csr_array:
        """[scenario, user's column]."""
        first, rows = len(solution.first), {}
        for batch in solution.recourse:
            for scenario, (columns, x) in batch.items():
                point = np.zeros(first + len(self.program.structure.recourse))
                point[:first], point[first + columns] = solution.first, x
                values = self.origin + self.to_user @ point
                values[self.integer] = values[self.integer].round()
                rows[scenario] = np.flatnonzero(values), values[values != 0]
        indices, data = zip(*(rows[scenario] for scenario in range(len(self.program.scenarios))), strict=True)
        starts = np.cumsum([0, *map(len, indices)])
        return sparse.csr_array((np.concatenate(data), np.concatenate(indices), starts), (len(rows), len(self.origin)))


class _Sides(NamedTuple):
    """Rows in the user's columns:  matrix · x − the row's parameter ≥ base, or = base."""

    matrix: sparse.csr_array
    base: Floats
    equal: Bools
    random: Bools  # [row]: whether it has a parameter
    parameters: Floats  # [scenario, random row]


class _Costs(NamedTuple):
    first: Floats  # [variable]: expected, with the objective's constant on the last
    recourse: Floats  # [class, column]
    of_scenario: Ints  # [scenario]: its class


def standard_form(user: TwoStageProgram) -> StandardForm:
    """Raises InstanceError, with the name of a row or a column, for what the decompositions cannot solve."""
    _require_decomposable(user)
    origin, to_user, upper = _shifted_columns(user)
    count, stated = user.first, [chance for chance in user.chance if chance.level > 0]
    groups = [_hard_rows(user), *(_chance_rows(user, chance.rows) for chance in stated)]
    sides = _stacked(groups)
    # A row of a chance constraint gets a slack, which its parameter bounds, as a demand bounds its shortage.
    soft = np.arange(len(groups[0].base), len(sides.base))
    slacks, parameters = len(upper) - count + np.arange(len(soft)), np.cumsum(sides.random)[soft] - 1
    upper = np.append(upper[count:], sides.parameters[:, parameters].max(axis=0))
    base, nothing = sides.base - sides.matrix @ origin, sparse.csr_array((len(sides.base), 0))
    rows = Rows(
        continuous=_with_unit_columns(sides.matrix @ to_user[:, count:], soft, 1),
        binary=nothing,
        first=sides.matrix[:, :count],
        random=_with_unit_columns(nothing, np.flatnonzero(sides.random), -1),
        lower=base,
        upper=np.where(sides.equal, base, np.inf),
    )
    stands_for = to_user.tocsc().indices[count:]  # [recourse column but the slacks]: the user's column
    names = [user.columns[column] for column in stands_for]
    costs = _shifted_costs(user, origin, to_user, len(soft))
    rows, upper, costs = _without_open_earnings(rows, upper, costs, sides.parameters, user.probability, names)

    integer, bound_parameter = np.zeros(len(upper), dtype=bool), np.full(len(upper), NONE)
    integer[: len(stands_for)], bound_parameter[slacks] = user.integer[stands_for], parameters
    mean_cost = np.bincount(costs.of_scenario, user.probability) @ costs.recourse
    recourse = replace(Recourse.plain(mean_cost, upper, rows, integer), bound_parameter=bound_parameter)
    recourse, to_ungated = with_gates(recourse, costs.recourse, sides.parameters.max(axis=0))
    to_user = sparse.csr_array(sparse.hstack([to_user[:, :count], to_user[:, count:] @ to_ungated[: len(stands_for)]]))
    random_costs = _random_costs(costs.recourse @ to_ungated)
    structure = linked(Structure.plain(_binaries(user, origin[:count], costs.first), recourse, random_costs))
    owner = np.repeat(np.arange(len(stated)), [len(group.base) for group in groups[1:]])
    chance = tuple(
        ChanceConstraint(one.name, RiskBudget.of(user.probability, one.level), parameters[chosen], slacks[chosen])
        for index, one in enumerate(stated)
        if (chosen := owner == index).any()
    )
    scenarios = Scenarios(user.probability, sides.parameters, {}, costs.of_scenario)
    return StandardForm(StochasticProgram(structure, scenarios, chance), origin, to_user, user.integer)


def _binaries(user: TwoStageProgram, origin: Floats, cost: Floats) -> Program:
    first, moved = user.first_stage, user.first_stage.matrix @ origin
    lower, upper = first.lower - origin, first.upper - origin
    return Program(cost, lower, upper, first.matrix, first.row_lower - moved, first.row_upper - moved)


def _shifted_costs(user: TwoStageProgram, origin: Floats, to_user: sparse.csr_array, slacks: int) -> _Costs:
    """Scenarios with the same costs of the recourse are one class."""
    count, first = user.first, user.first_stage.cost.copy()
    varying = np.flatnonzero(user.varies("cost") & (np.arange(len(origin)) >= count))
    classes, of_scenario = np.unique(user.by_scenario("cost", varying), axis=0, return_inverse=True)
    later, of_scenario = np.tile(user.core.cost, (len(classes), 1)), of_scenario.ravel()
    later[:, varying], later[:, :count] = classes, 0
    first[-1] += first @ origin[:count] + user.probability @ (later @ origin)[of_scenario]
    return _Costs(first, np.pad(later @ to_user[:, count:], ((0, 0), (0, slacks))), of_scenario)


def _without_open_earnings(
    rows: Rows, upper: Floats, costs: _Costs, parameters: Floats, probability: Floats, names: list[str]
) -> tuple[Rows, Floats, _Costs]:
    """The same objective, in which no column that lacks an upper bound has a negative cost, as the engine needs.

    Multiples of the rows are taken off the costs, and what those rows are worth goes to the first stage. That is exact
    for equations, so each such row becomes one, with a column for its surplus.
    """
    relaxation = Program(costs.recourse[0], np.zeros(len(upper)), upper, rows.continuous, rows.lower, rows.upper)
    prices = bounding_prices(relaxation, costs.recourse, names)  # [class, row]
    closed = prices.any(axis=0) & np.isinf(rows.upper)
    continuous = _with_unit_columns(rows.continuous, np.flatnonzero(closed), -1)
    upper = np.append(upper, np.full(closed.sum(), np.inf))
    recourse = np.pad(costs.recourse, ((0, 0), (0, closed.sum()))) - prices @ continuous
    recourse[:, np.isinf(upper)] = recourse[:, np.isinf(upper)].clip(min=0)  # only rounding errors are cut off
    mean_prices = np.bincount(costs.of_scenario, probability) @ prices
    first = costs.first - mean_prices @ rows.first
    first[-1] += mean_prices @ rows.lower - probability @ ((prices @ rows.random)[costs.of_scenario] * parameters).sum(
        1
    )
    rows = replace(rows, continuous=continuous, upper=np.where(closed, rows.lower, rows.upper))
    return rows, upper, _Costs(first, recourse, costs.of_scenario)


def _require_decomposable(user: TwoStageProgram) -> None:
    first = user.first_stage
    binary = user.integer[: user.first] & (first.lower >= 0) & (first.upper <= 1)
    if (other := ~binary & (first.lower != first.upper)).any():
        raise refusal(f"The first stage is not binary: see {user.columns[int(other.argmax())]!r}.", _USE_THE_MIP)
    if "matrix" in user.varying:
        entry = user.varying["matrix"].positions[0]
        where = f"{user.columns[user.core.matrix.indices[entry]]!r} in {user.rows[user.row_of_entry[entry]]!r}"
        raise refusal(f"The matrix is random: see the coefficient of {where}.", _USE_THE_MIP)


def _shifted_columns(user: TwoStageProgram) -> tuple[Floats, sparse.csr_array, Floats]:
    """The origin, the map to the user's columns, and the upper bounds, of columns that start at 0.

    A column with only an upper bound is mirrored, and a free one is the difference of two.
    """
    lower, upper, count = user.extremes("lower")[0], user.extremes("upper")[1], user.first
    mirrored, free = np.isinf(lower) & np.isfinite(upper), np.flatnonzero(np.isinf(lower) & np.isinf(upper))
    origin = np.where(mirrored, upper, np.where(np.isinf(lower), 0, lower))
    fixed_at = user.first_stage.lower  # a variable of the first stage that is not binary is fixed
    origin[:count], mirrored[:count] = np.where(np.isin(fixed_at, (0, 1)), 0, fixed_at), False
    free = free[free >= count]
    to_user = _with_unit_columns(sparse.csr_array(sparse.diags_array(np.where(mirrored, -1.0, 1.0))), free, -1)
    return origin, to_user, np.append(upper - lower, np.full(len(free), np.inf))


def _with_unit_columns(matrix: sparse.csr_array, rows: Ints, value: float) -> sparse.csr_array:
    """With a further column for each of `rows`, which has `value` there."""
    units = sparse.csr_array(
        (np.full(len(rows), float(value)), (rows, np.arange(len(rows)))), (matrix.shape[0], len(rows))
    )
    return sparse.csr_array(sparse.hstack([matrix, units]))


def _hard_rows(user: TwoStageProgram) -> _Sides:
    """The rows of the recourse that always hold, and the random bounds of its columns. A range gives two rows."""
    rows = np.flatnonzero(~user.is_first_row & ~user.by_chance)
    equal = np.equal(*(user.extremes(part)[0] for part in ("row_lower", "row_upper")))
    varying = np.flatnonzero(user.varies("row_lower", "row_upper"))
    equal[varying] = (user.by_scenario("row_lower", varying) == user.by_scenario("row_upper", varying)).all(axis=0)
    identity, later = sparse.eye_array(len(user.columns), format="csr"), np.arange(len(user.columns)) >= user.first
    choices: list[tuple[Part, Ints]] = [("row_lower", rows), ("row_upper", rows[~equal[rows]])]
    choices += [(part, np.flatnonzero(user.varies(part) & later)) for part in ("lower", "upper")]
    found = []
    for part, chosen in choices:
        sign, is_row = 1 if part.endswith("lower") else -1, part.startswith("row")
        low, high = np.sort(sign * np.array(user.extremes(part)), axis=0)
        chosen = chosen[high[chosen] > -np.inf]
        matrix, random = sign * (user.core.matrix if is_row else identity)[chosen], low[chosen] < high[chosen]
        base = low[chosen]
        if (
            absent := np.isinf(base)
        ).any():  # where some scenarios have no such limit, one that is never reached serves
            base[absent] = least_activity(user, user.core.matrix, matrix[np.flatnonzero(absent)])
            base[absent] = np.minimum(base[absent], _least_finite(sign * user.by_scenario(part, chosen[absent])))
        if not np.isfinite(base).all():
            name = (user.rows if is_row else user.columns)[chosen[~np.isfinite(base)][0]]
            raise refusal(
                f"{name!r} has a limit in some scenarios and none in others.", f"Give it one in all. {_USE_THE_MIP}"
            )
        base = np.where(random, base.clip(max=0), base)
        parameters = (sign * user.by_scenario(part, chosen[random]) - base[random]).clip(min=0)
        found.append(
            _Sides(matrix, base, equal[chosen] if is_row else np.zeros(len(base), dtype=bool), random, parameters)
        )
    return _stacked(found)


def _least_finite(values: Floats) -> Floats:
    return np.asarray(values.min(axis=0, where=np.isfinite(values), initial=np.inf))


def _chance_rows(user: TwoStageProgram, rows: Ints) -> _Sides:
    """Each side of each row. Its parameter is the most by which it can be missed in the scenario."""
    found = []
    sides: tuple[tuple[Part, int], ...] = (("row_lower", 1), ("row_upper", -1))
    for part, sign in sides:
        needs = sign * user.by_scenario(part, rows)
        limited = np.isfinite(needs).any(axis=0)
        base, count = big_m_base(user, user.core.matrix, rows[limited], sign), int(limited.sum())
        matrix, parameters = sign * user.core.matrix[rows[limited]], (needs[:, limited] - base).clip(min=0)
        found.append(_Sides(matrix, base, np.zeros(count, dtype=bool), np.ones(count, dtype=bool), parameters))
    return _stacked(found)


def _stacked(groups: list[_Sides]) -> _Sides:
    matrices, *vectors = zip(*groups, strict=True)
    matrix = sparse.csr_array(sparse.vstack(matrices))
    matrix.eliminate_zeros()
    return _Sides(matrix, *map(np.hstack, vectors))


def _random_costs(costs: Floats) -> RandomCosts | None:
    """The random costs that give `costs`, [class, column]. None if there is only one class."""
    if len(costs) == 1:
        return None
    differs = (costs != costs[0]).any(axis=0)
    terms = sparse.eye_array(len(differs), format="csr")[np.flatnonzero(differs)]
    return RandomCosts(np.where(differs, 0, costs[0]), terms, costs[:, differs])
