"""A basis for a large LP from that of its aggregate: each column and row is basic if the one that stands for it is."""

from typing import TYPE_CHECKING

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._engine.program import Aggregation, Structure
from clscn_decomp._engine.strategy import Strategy

if TYPE_CHECKING:
    from .subproblem import Subproblem


class BasisGuess:
    """Both LPs begin with the columns x and the linear rows."""

    def __init__(self, aggregation: Aggregation, large: "Subproblem", always: bool) -> None:
        self.aggregation, self._lp, self._y, self._always = aggregation, large.lp, large.y, always
        self._last: Bools | None = None  # [column]

    @classmethod
    def of(cls, structure: Structure, large: "Subproblem", strategy: Strategy) -> "BasisGuess | None":
        """None where a guess would cost more than it saves."""
        aggregation = structure.aggregation
        return cls(aggregation, large, strategy.tiny_aggregate) if aggregation and strategy.very_large else None

    @property
    def wanted(self) -> bool:
        """Whether to guess. After the first solve the last basis is often as good, so only a tiny aggregate is used."""
        return self._last is None or self._always

    def take_from(self, aggregate: "Subproblem", further_rows: tuple[Ints, Ints] | None = None) -> None:
        """Call it once the aggregate has been solved. `further_rows` pairs other rows of the two LPs."""
        (columns, rows), aggregation, last = aggregate.lp.basic(), self.aggregation, self._last
        self._last = guess = np.zeros(len(self._lp.program.cost), dtype=bool)
        guess[: len(aggregation.columns)], guess[self._y] = columns[aggregation.columns], columns[aggregate.y]
        # The last basis stays unless the guess has moved by a quarter of the columns that it had wrong.
        if last is None or not self._lp.has_basis or 4 * (guess != last).sum() > (self._lp.basic()[0] != last).sum():
            slack = np.ones(len(self._lp.rows_loaded), dtype=bool)
            slack[: len(aggregation.rows)] = rows[aggregation.rows]
            if further_rows:
                slack[further_rows[0]] = rows[further_rows[1]]
            self._lp.start_near(guess, slack)
