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

from .limits import bounding_prices, least_activity
from .program import Part, TwoStageProgram, refusal

_USE_THE_MIP = "Only the method monolithic solves such a program."


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The user's variables are  origin + to_user · (y, x), where x may go on with slack columns."""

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
                values = self.origin + self.to_user @ point[: self.to_user.shape[1]]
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


def standard_form(user: TwoStageProgram) -> StandardForm:
    """Raises InstanceError, with the name of a row or a column, for what the decompositions cannot solve."""
    _require_decomposable(user)
    origin, to_user, upper = _shifted_columns(user)
    groups = [_hard_rows(user), *(_chance_rows(user, chance.rows) for chance in user.chance if chance.level > 0)]
    matrix, base, equal, random, parameters = _stacked(groups)
    base, count = base - matrix @ origin, user.first
    on_first, continuous = matrix[:, :count], sparse.csr_array(matrix @ to_user[:, count:])
    # A row of a chance constraint gets a slack, which its parameter bounds, as a demand bounds its shortage.
    soft = np.arange(len(groups[0].base), len(base))
    soft_parameters = np.cumsum(random)[soft] - 1
    continuous = _with_unit_columns(continuous, soft, 1)
    upper, slacks = (
        np.append(upper[count:], parameters[:, soft_parameters].max(axis=0)),
        len(upper) - count + np.arange(len(soft)),
    )

    varying = np.flatnonzero(user.varies("cost") & (np.arange(len(origin)) >= count))
    classes, cost_class = np.unique(user.by_scenario("cost", varying), axis=0, return_inverse=True)
    user_costs, cost_class = np.tile(user.core.cost, (len(classes), 1)), cost_class.ravel()
    user_costs[:, varying], user_costs[:, :count] = classes, 0
    costs = np.pad(user_costs @ to_user[:, count:], ((0, 0), (0, len(soft))))
    weight = np.bincount(cost_class, user.probability)

    # The engine needs a bound on each column that earns money. Where one has none, multiples of the rows are taken off
    # the costs until no such column earns. Those rows become equations, so that the objective stays what it was.
    relaxed = Program(costs[0], 0 * costs[0], upper, continuous, base, np.where(equal, base, np.inf))
    names = [user.columns[column] for column in to_user.tocsc().indices[count:]] + [""] * len(soft)
    prices = bounding_prices(relaxed, costs, names)
    closed = np.flatnonzero(prices.any(axis=0) & ~equal)
    continuous, upper = _with_unit_columns(continuous, closed, -1), np.append(upper, np.full(len(closed), np.inf))
    costs = np.pad(costs, ((0, 0), (0, len(closed)))) - prices @ continuous
    costs[:, np.isinf(upper)], equal[closed] = costs[:, np.isinf(upper)].clip(min=0), True
    first = user.first_stage
    first_cost = first.cost - weight @ prices @ on_first
    first_cost[-1] += first.cost @ origin[:count] + weight @ (user_costs @ origin + prices @ base)
    first_cost[-1] += user.probability @ (prices[:, random][cost_class] * parameters).sum(axis=1)

    on_parameters = _with_unit_columns(sparse.csr_array((len(base), 0)), np.flatnonzero(random), -1)
    no_binaries = sparse.csr_array((len(base), 0))
    rows = Rows(continuous, no_binaries, on_first, on_parameters, base, np.where(equal, base, np.inf))
    integer = np.zeros(len(upper), dtype=bool)
    integer[: to_user.shape[1] - count] = user.integer @ abs(to_user[:, count:]) > 0
    bound_parameter = np.full(len(upper), NONE)
    bound_parameter[slacks] = soft_parameters
    recourse = replace(Recourse.plain(weight @ costs, upper, rows, integer), bound_parameter=bound_parameter)
    ends = np.cumsum([len(group.base) for group in groups[1:]], dtype=int)
    chance = tuple(
        ChanceConstraint(one.name, RiskBudget.of(user.probability, one.level), soft_parameters[part], slacks[part])
        for one, part in zip(
            (one for one in user.chance if one.level > 0), np.split(np.arange(len(soft)), ends), strict=False
        )
        if len(part)
    )
    shift, moved = origin[:count], first.matrix @ origin[:count]
    binaries = Program(
        first_cost,
        first.lower - shift,
        first.upper - shift,
        first.matrix,
        first.row_lower - moved,
        first.row_upper - moved,
    )
    structure = Structure.plain(binaries, recourse, _random_costs(costs))
    scenarios = Scenarios(user.probability, parameters, {}, cost_class)
    return StandardForm(StochasticProgram(structure, scenarios, chance), origin, to_user, user.integer)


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
    first = user.first_stage
    origin[:count], mirrored[:count], free = (
        np.where((first.lower == 0) | (first.lower == 1), 0, first.lower),
        False,
        free[free >= count],
    )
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
            terms = matrix[np.flatnonzero(absent)]
            base[absent] = terms.maximum(0) @ user.extremes("lower")[0] + terms.minimum(0) @ user.extremes("upper")[1]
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
        base, count = least_activity(user, user.core, rows[limited], sign), int(limited.sum())
        matrix, parameters = sign * user.core.matrix[rows[limited]], (needs[:, limited] - base).clip(min=0)
        found.append(_Sides(matrix, base, np.zeros(count, dtype=bool), np.ones(count, dtype=bool), parameters))
    return _stacked(found)


def _stacked(groups: list[_Sides]) -> _Sides:
    matrices, *vectors = zip(*groups, strict=True)
    return _Sides(sparse.csr_array(sparse.vstack(matrices)), *map(np.hstack, vectors))


def _random_costs(costs: Floats) -> RandomCosts | None:
    """From `costs[class, column]`."""
    if len(costs) == 1:
        return None
    differs = (costs != costs[0]).any(axis=0)
    terms = sparse.eye_array(len(differs), format="csr")[np.flatnonzero(differs)]
    return RandomCosts(np.where(differs, 0, costs[0]), terms, costs[:, differs])
