"""Blocks of a static program. They are solved at typical parameters, and each cut then allows for all others.

The parameters enter the whole's cost through their prices, and a block's cut through its duals. Each block gets a part
of those prices, and its cut is lowered by the most that another selection of scenarios can save on both together.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.chance import MixingSet
from clscn_decomp._engine.program import NONE, Scenarios, StochasticProgram, joined
from clscn_decomp._engine.selection import ROUNDS, selector_for
from clscn_decomp._engine.strategy import Strategy
from clscn_decomp._runtime.cancellation import Cancellation

from .form import StandardForm
from .prices import Alike, Band, Pricer


class Selections:
    """Selects scenarios for all mixing sets. It remembers its last selections, so it is quick at like prices."""

    def __init__(self, sets: Sequence[MixingSet], cancellation: Cancellation) -> None:
        self._sets, self._selectors = sets, [selector_for(mixing, cancellation) for mixing in sets]

    def cheapest(self, prices: Floats) -> Floats:
        """[parameter]: a mixture of selections."""
        found = [
            one.bound(prices[one.mixing.parameters].clip(min=0), math.inf, 0, 6 * ROUNDS)[1] for one in self._selectors
        ]
        return joined(
            self._sets, (one.range[1] if rhs is None else rhs for one, rhs in zip(self._sets, found, strict=True))
        )

    def most_saved(self, prices: Floats, typical: Floats) -> float:
        """No selection makes  prices · parameters  less than that of the typical ones by more than this."""
        least, tolerance = 0.0, 1e-4 * float(np.abs(prices) @ np.abs(typical))
        for selector in self._selectors:
            mine = prices[selector.mixing.parameters]
            known = float(mine.clip(min=0) @ typical[selector.mixing.parameters])
            least += selector.bound(mine.clip(min=0), known, tolerance, 6 * ROUNDS)[0].value
            least += float(mine.clip(max=0) @ selector.mixing.range[1])
        return float(prices @ typical) - least


def at_typical_parameters(
    program: StochasticProgram, cancellation: Cancellation, strategy: Strategy
) -> StochasticProgram:
    """The program with one scenario: the selection that is cheapest at the prices of the largest first stage."""
    selections, scenarios = Selections(program.mixing_sets, cancellation), program.scenarios
    typical, only = selections.cheapest(np.ones(scenarios.values.shape[1])), np.zeros(1, dtype=np.intp)
    band = Band(0, only, 1.0, typical, [Alike(NONE, 1.0, typical)])
    if prices := Pricer(StandardForm(program.structure, static=True), cancellation, strategy).prices(
        band, program.first.largest
    ):
        typical = selections.cheapest(prices.estimates[NONE][1])
    one = Scenarios(np.ones(1), typical[None], scenarios.blocks, only + NONE)
    return replace(program, scenarios=one, chance=(), cvar=None, covers=())
