"""A basis for a large LP from that of its aggregate: each column and row is basic if the one that stands for it is."""

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._engine.program import Aggregation, Structure
from clscn_decomp._engine.solver import LazyLp

_LEAST_COLUMNS = 30_000  # a smaller LP gains less from a guess than the guess costs
_FAR = 0.25  # the last basis stays unless the guess has moved by this share of the columns that it had wrong


class BasisGuess:
    """Both LPs begin with the columns x and the linear rows."""

    def __init__(self, aggregation: Aggregation, lp: LazyLp, y: slice) -> None:
        self.aggregation, self._lp, self._y = aggregation, lp, y
        self._last: Bools | None = None  # [column]

    @classmethod
    def if_worthwhile(cls, structure: Structure, lp: LazyLp, y: slice) -> "BasisGuess | None":
        aggregation = structure.aggregation
        return cls(aggregation, lp, y) if aggregation and len(structure.recourse) >= _LEAST_COLUMNS else None

    @property
    def wanted(self) -> bool:
        """Always for the first solve. Later only if the aggregate is tiny, since the last basis is often as good."""
        return self._last is None or self.aggregation.tiny

    def take_from(self, aggregate: LazyLp, y: slice, further_rows: tuple[Ints, Ints] | None = None) -> None:
        """Once the aggregate has been solved. `further_rows` pairs rows of the large LP with the same of its."""
        (columns, rows), aggregation, last = aggregate.basic(), self.aggregation, self._last
        self._last = guess = np.zeros(len(self._lp.program.cost), dtype=bool)
        guess[: len(aggregation.columns)], guess[self._y] = columns[aggregation.columns], columns[y]
        if last is None or not self._lp.has_basis or (guess != last).sum() > _FAR * (self._lp.basic()[0] != last).sum():
            slack = np.ones(len(self._lp.rows_loaded), dtype=bool)
            slack[: len(aggregation.rows)] = rows[aggregation.rows]
            if further_rows:
                slack[further_rows[0]] = rows[further_rows[1]]
            self._lp.start_near(guess, slack)
