"""Divides the reduced costs of one band among the blocks."""

from collections.abc import Sequence

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints, numbered

from .form import least
from .prices import Prices
from .views import View

_UNCLAIMED = 0.003  # of a reduced cost: what every block that sees the column is taken to need


class Shares:
    """Each block gets a part of a reduced cost in proportion to what it has been seen to need of it."""

    def __init__(self, views: Sequence[View], prices: Prices, upper: Floats) -> None:
        form, reduced = views[0].form, prices.reduced
        self._views, self._reduced = views, reduced
        # A column's home is the block that sees it in the most detail. A gain goes to the block whose gate it rests on.
        alike = np.array(
            [np.where(view.sees, np.bincount(view.columns)[view.columns], 2 * form.width) for view in views]
        )
        gains = np.array([view.decides[prices.tighter] & (reduced < 0) for view in views])
        gated = np.array([(view.gates != form.no_gate).any(axis=1) for view in views])
        self._home = np.where(gains, 0, 2 * alike - gated).argmin(axis=0) == np.arange(len(views))[:, None]
        self.full: Floats = np.where(self._home, reduced, reduced.clip(min=0))  # [block, column]: as if it were alone
        self._needs = np.array([view.sees * _UNCLAIMED * reduced.clip(min=0) for view in views])
        self._size = np.nan_to_num(upper, posinf=0) + 1e-9

    def apart(self, block: int) -> Ints:
        """[column]: numbers that split the view's classes.

        A class costs what its cheapest member does. So the cheap members form a class apart, and each gain stays alone.
        """
        view, reduced, size = self._views[block], self._reduced, self._size
        usual = (np.bincount(view.columns, reduced * size) / np.bincount(view.columns, size))[view.columns]
        cheap = ~view.form.lazy & (reduced < usual / 2)
        return numbered(np.where(self.full[block] < 0, 2 + np.arange(len(reduced)), cheap))

    def claim(self, block: int, needs: Floats, scale: float) -> None:
        self._needs[block] = np.maximum(self._needs[block], scale * np.minimum(needs, self._reduced))

    def take_claims(self, earlier: "Shares") -> None:
        self._needs = np.maximum(self._needs, earlier._needs) * (self._reduced > 0)

    def favour(self, used: Floats) -> None:
        """Give each block more of the costs of the columns that it has `used`, [block, column].

        That use is by the block's best point, if this point gains only because its shares are too small.
        """
        self._needs *= 1 + np.divide(used, used.max(axis=0), where=used > 0, out=0 * used)

    def spread(self, classes: Ints, values: Floats) -> Floats:
        """[column]: the values of the classes, divided among their members by size."""
        return self._size * (values / np.bincount(classes, self._size))[classes]

    def divided(self, classes: Sequence[Ints]) -> Floats:
        """[block, column]: costs that sum to the reduced costs. `classes` has each block's classes of columns."""
        parts = self._reduced * np.divide(
            self._needs, self._needs.sum(axis=0), where=self._needs > 0, out=0 * self._needs
        )
        # A block can use only the least part of each class, and the home takes all that is left.
        for part, columns, home in zip(parts, classes, self._home, strict=True):
            part[:] = np.where(home, 0, least(columns, np.where(home, np.inf, part))[columns])
        left = self._reduced - parts.sum(axis=0)
        return parts + self._home * np.where(self._reduced < 0, left, left.clip(min=0))
