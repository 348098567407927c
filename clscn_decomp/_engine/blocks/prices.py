"""The duals of the whole recourse at a reference first stage. They give a Benders cut, and the costs left to share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.benders.subproblem import Subproblem
from clscn_decomp._engine.first_stage import tighter_gates
from clscn_decomp._engine.program import StochasticProgram
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.cancellation import Cancellation

from .form import AJAR, ROOM, StandardForm, gain_at_bounds


class Alike(NamedTuple):
    """The scenarios of a band that have the same costs."""

    cost_class: int
    weight: float
    mean: Floats


class Band(NamedTuple):
    """Like scenarios of one path. They share their prices, and in a large view their mean stands for them."""

    path: int
    members: Ints
    weight: float  # in the objective
    mean: Floats  # [parameter]
    parts: list[Alike]


def bands_of(program: StochasticProgram, weights: Floats, count: int) -> list[Band]:
    """About `count` bands by size, or one for each path. They narrow toward the hardest, where duals change most."""
    scenarios, bands = program.scenarios, []

    def weight_and_mean(members: Ints) -> tuple[float, Floats]:
        total = float(weights[members].sum())
        return total, weights[members] @ scenarios.values[members] / total

    order = np.argsort(-scenarios.size, kind="stable")
    order = order[weights[order] > 0]
    paths = program.every_path.of_scenario[order]
    for path in np.unique(paths).tolist():
        on_path = order[paths == path]
        chance = weights[on_path]
        middle = (chance.cumsum() - chance / 2) / chance.sum()
        number = (np.sqrt(middle) * max(1, round(count * chance.sum()))).astype(int)
        for members in (on_path[number == one] for one in np.unique(number)):
            classes = scenarios.cost_class[members]
            parts = [Alike(one, *weight_and_mean(members[classes == one])) for one in np.unique(classes).tolist()]
            bands.append(Band(path, members, *weight_and_mean(members), parts))
    return bands


@dataclass(frozen=True, eq=False)
class Prices:
    """For every plan, the band's weighted cost ≥ constant + slope · y + its weight × reduced · its mean x."""

    constant: float
    slope: Floats  # [variable of one path]
    reduced: Floats  # [column]
    tighter: Ints  # [column]: its less open gate at the reference
    # By cost class: at the reference, a member's recourse costs about  constant + slope · its parameters.
    estimates: dict[int, tuple[float, Floats]]


class Pricer:
    def __init__(self, form: StandardForm, cancellation: Cancellation, strategy: Strategy) -> None:
        self._form, self._sub = form, Subproblem(form.structure, cancellation, {}, binaries=False, strategy=strategy)

    def cost(self, bands: Sequence[Band], first: Bools) -> float:
        """About the expected cost of the recourse, from one LP for each band. `first` is [path, variable]."""
        sub, total = self._sub, 0.0
        for band in bands:
            likeliest = max(band.parts, key=lambda part: part.weight).cost_class
            total += band.weight * sub.solve(sub.given(sub.at(first[band.path], elastic=True), band.mean, likeliest))
        return total

    def prices(self, band: Band, reference: Bools) -> Prices | None:
        """The prices from one LP at the band's mean for each of its cost classes. None if an LP is infeasible."""
        form, sub, structure = self._form, self._sub, self._form.structure
        y = np.maximum(reference, AJAR * structure.first.core)
        at_reference = sub.at(y, elastic=True)
        tighter = tighter_gates(form.gates, form.gate_matrix @ y, form.always_open)[0]
        # Behind open gates the bounds stay loose, so that the prices arise in the rows.
        limits = np.where(at_reference.opening < 1, form.upper(band.mean)[sub.x], np.inf)
        constant, slope, estimates, solved = 0.0, np.zeros(len(y)), {}, []
        for part in band.parts:
            fixing = sub.given(at_reference, band.mean, part.cost_class, limits)
            fixing.upper[sub.x] *= ROOM if form.static else 1
            cost = sub.solve(fixing)
            if cost == np.inf or (duals := sub.lp.multipliers) is None or sub.fell_short():
                return None
            by_parameter = -(duals @ structure.recourse.linear.random)
            estimates[part.cost_class] = cost - float(by_parameter @ band.mean), by_parameter
            constant += part.weight * float(duals @ form.rhs(part.mean))
            slope -= part.weight * (duals @ form.on_first)
            reduced = form.padded(structure.cost_of(part.cost_class)) - duals @ form.matrix
            solved.append((part, np.where(np.isinf(form.fixed_upper), reduced.clip(min=0), reduced)))
        # What all classes have in common is left to the blocks. Any further gain is taken as if x were at its bound.
        reduced = np.array([costs for _, costs in solved])
        common = reduced.min(axis=0).clip(min=0) + reduced.max(axis=0).clip(max=0)
        by_gate = np.zeros(form.no_gate + 1)
        for part, of_class in solved:
            further = gain_at_bounds(of_class - common, form.upper(part.mean))
            by_gate += part.weight * totals(tighter, further, len(by_gate))
        return Prices(constant + by_gate[-1], slope + by_gate @ form.gate_matrix, common, tighter, estimates)
