"""A tabu search over the recourse's choices, such as the one origin of each single-source market.

Rounding an LP packs tight capacities badly. But once the choices are made, the duals of any LP price them: the option
that is taken carries its parameters in full. Rays then read as capacities, and duals as costs, of a generalised
assignment problem that serves all scenarios at one first stage. It only proposes: an LP decides what the result costs.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints, totals
from clscn_decomp._engine.program import NONE
from clscn_decomp._runtime.cancellation import Cancellation, work_of

from .subproblem import Fixing, Subproblem

_COST_CUTS, _RAYS = 6, 200  # the latest are kept
_FIRST_MOVES = 12  # the best moves of a step, each of which is tried alone and paired with every other move
_OPTIONS_PER_CHOICE = 3  # on average; the options with the highest reduced costs are left out
_TENURE = 2, 6  # steps for which an option that was left may not be taken again
_STEEP = 20  # times a unit's usual cost: the price of an overload where no slack could take it
_PENALTY_STEP = 1.5  # the factor by which the penalty on overloads rises or falls in each step


class _Cut(NamedTuple):
    """Its value is  constant + parameters · ξ + Σ rate × ξ  over the entries of the options taken."""

    constant: float
    parameters: Floats
    rates: Floats  # [entry]


class ChoiceSearch:
    """An *option* is a binary with rivals. An *entry* is an option and a parameter that its columns can carry."""

    def __init__(
        self, sub: Subproblem, shut: sparse.csr_array, choice: Ints, has_rivals: Bools, cancellation: Cancellation
    ) -> None:
        """`shut` is [column, binary], and rivals share their number in `choice`."""
        self._sub, self._choice, parameter = sub, choice, sub.structure.recourse.bound_parameter
        column, option = shut.nonzero()
        carrying = has_rivals[option] & (parameter[column] != NONE)
        order = np.lexsort((parameter[column[carrying]], option[carrying]))
        self._columns, option = column[carrying][order], option[carrying][order]
        new = (np.diff(option, prepend=-1) != 0) | (np.diff(parameter[self._columns], prepend=-1) != 0)
        self._starts, self._option, self._parameter = np.flatnonzero(new), option[new], parameter[self._columns[new]]
        self._carrying = np.isin(np.arange(len(parameter)), self._columns)
        self.slacks = np.flatnonzero(np.isin(parameter, self._parameter) & ~self._carrying)
        self._costs: deque[_Cut] = deque(maxlen=_COST_CUTS)
        self._rays: deque[_Cut] = deque(maxlen=_RAYS)
        self._first, self._cost_class = b"", NONE
        self._cancellation = cancellation
        self._rng = np.random.default_rng(0)

    def __len__(self) -> int:
        return len(self._option)

    def learn(self, fixing: Fixing, cost: float) -> None:
        """Keep the duals or the ray of the last LP, which gave `cost`. `fixing` leaves the options free."""
        sub, y = self._sub, fixing.lower[self._sub.y]
        if y.tobytes() != self._first:
            self._rays.clear()
        if (y.tobytes(), fixing.cost_class) != (self._first, self._cost_class):
            self._costs.clear()
        self._first, self._cost_class = y.tobytes(), fixing.cost_class
        if (duals := sub.duals(fixing, cost)) is None:
            return
        others = duals.rates @ (fixing.upper[duals.columns] * ~self._carrying[duals.columns])
        rates = np.where(self._open(fixing), np.minimum.reduceat(sub.lp.reduced[self._columns], self._starts), 0)
        unit = 1.0 if duals.feasible else float(np.abs(rates).max())  # so that an overload counts in units carried
        if unit > 0:
            constant = duals.constant + duals.first @ y + others
            (self._costs if duals.feasible else self._rays).append(
                _Cut(float(constant) / unit, duals.parameters / unit, rates / unit)
            )

    def carried(self, x: Floats) -> Floats:
        """[binary]: how much each option carries."""
        return totals(self._option, np.add.reduceat(x[self._columns], self._starts), len(self._choice))

    def search(self, fixing: Fixing, start: Floats, regret: Floats, steps: int) -> tuple[Ints, bool]:
        """The options found, and whether they seem to fit. Each choice begins at its highest in `start`, [binary]."""
        usable = np.unique(self._option[self._open(fixing)])
        names, choice = np.unique(self._choice[usable], return_inverse=True)
        order = np.lexsort((regret[usable], -start[usable], choice))
        taken = order[np.searchsorted(choice[order], np.arange(len(names)))]
        listed = np.union1d(taken, np.argsort(regret[usable], kind="stable")[: _OPTIONS_PER_CHOICE * len(names)])
        options, choice, taken = usable[listed], choice[listed], np.searchsorted(listed, taken)

        constants, values = self._priced([*self._costs, *self._rays], fixing)
        values, costs = values[:, options], len(self._costs)
        slack_costs = self._sub.lp.program.cost[self.slacks[fixing.upper[self.slacks] > 0]]
        steep = float(slack_costs.mean() if len(slack_costs) else _STEEP * self._sub.structure.recourse.unit_cost)
        taken, fits = _tabu_search(constants, values, costs, choice, taken, max(steep, 1e-6), steps, self._rng)
        self._cancellation.spend(steps * work_of(values.size))
        return options[taken], fits

    def regret(self, fixing: Fixing) -> Floats:
        """[binary]: by the latest duals, what each option costs more than the cheapest of its rivals."""
        values, least = self._priced([self._costs[-1]], fixing)[1][0], np.full(self._choice.max() + 1, np.inf)
        usable = self._option[self._open(fixing)]
        np.minimum.at(least, self._choice[usable], values[usable])
        return values - least[self._choice]

    def columns_of(self, options: Ints) -> Ints:
        return self._columns[
            np.repeat(np.isin(self._option, options), np.diff(np.r_[self._starts, len(self._columns)]))
        ]

    def _open(self, fixing: Fixing) -> Bools:
        """[entry]: whether any of its columns may be positive."""
        return np.logical_or.reduceat(fixing.upper[self._columns] > 0, self._starts)

    def _priced(self, cuts: list[_Cut], fixing: Fixing) -> tuple[Floats, Floats]:
        """At these parameters, the constants, [cut], and what each option adds, [cut, binary]."""
        xi, (constants, parameters, rates) = fixing.lower[self._sub.xi], map(np.array, zip(*cuts, strict=True))
        values, first = np.zeros((len(cuts), len(self._choice))), np.flatnonzero(np.diff(self._option, prepend=-1))
        values[:, self._option[first]] = np.add.reduceat(rates * np.abs(xi[self._parameter]), first, axis=1)
        return constants + parameters @ xi, values


def _tabu_search(
    constants: Floats,
    values: Floats,
    costs: int,
    choice: Ints,
    taken: Ints,
    steep: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Ints, bool]:
    """The first `costs` rows are cost cuts, of which the highest counts. The other rows measure overloads.

    Each step moves one or two choices. The penalty on overloads swings, so that the search passes in and out of what
    fits (Yagiura, Ibaraki and Glover 2004).
    """
    rows, penalty, free_at = constants + values[:, taken].sum(axis=1), steep / _STEEP, np.zeros(len(choice))
    best, best_score, fits = taken.copy(), math.inf, False
    for step in range(steps + 1):
        overload = rows[costs:].clip(min=0)
        if (score := rows[:costs].max() + steep * overload.sum()) < best_score:
            best, best_score, fits = taken.copy(), score, overload.sum() <= 1e-9
        penalty = min(steep, penalty * _PENALTY_STEP) if overload.any() else penalty / _PENALTY_STEP
        moves = np.flatnonzero((free_at <= step) & (taken[choice] != np.arange(len(choice))))
        if step == steps or not len(moves):
            break
        change = values[:, moves] - values[:, taken[choice[moves]]]
        near = np.flatnonzero((rows + 2 * change.max(axis=1) > 0) | (np.arange(len(rows)) < costs))
        after = rows[near, None] + change[near]
        # A first move is judged without the overloads that it causes, which the second may take away.
        relief = np.minimum(after[costs:].clip(min=0), rows[near[costs:], None].clip(min=0)).sum(axis=0)
        firsts = np.argsort(after[:costs].max(axis=0) + penalty * relief)[:_FIRST_MOVES]
        both = after[:, firsts, None] + np.c_[change[near], np.zeros(len(near))][:, None]
        scores = both[:costs].max(axis=0) + penalty * np.maximum(both[costs:], 0).sum(axis=0)
        scores[:, :-1][choice[moves[firsts], None] == choice[moves]] = np.inf
        first, second = divmod(int(scores.argmin()), len(moves) + 1)
        for move in (firsts[first], second)[: 1 + (second < len(moves))]:
            changed = choice[moves[move]]
            free_at[taken[changed]], taken[changed] = step + rng.integers(*_TENURE) + 1, moves[move]
            rows = rows + change[:, move]
    return best, fits
