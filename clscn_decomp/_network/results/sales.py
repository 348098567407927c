"""What becomes of each cell's demand under some plans: it is met, late or lost, and a surplus is thrown away."""

from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.tolerances import CELL_TOLERANCE

from .entries import Batch
from .outcome import Activity


class Sales(NamedTuple):
    """All are [plan, market, product, period]. `surplus` and `late` are None if the plans list none."""

    delivered: Floats  # all that arrives, also what is late or surplus
    short: Floats  # the demand that is not met in its period, whether it is late or lost
    surplus: Floats | None
    late: Floats | None  # by the period of the demand

    @classmethod
    def of(cls, batch: Batch, demand: Floats) -> "Sales":
        entries, shape = batch.entries, demand.shape[1:]
        delivered = batch.total(entries.deliveries(), *shape)
        surplus, late = (
            batch.total(entries.at_markets(activity), *shape) if (entries.activity == activity).any() else None
            for activity in (Activity.SURPLUS, Activity.LATE)
        )
        short = demand - delivered
        if surplus is not None:
            short += surplus
        if late is not None:
            short[..., 1:] += late[..., :-1]
        return cls(delivered, np.maximum(short, 0, out=short), surplus, late)

    @property
    def lost(self) -> Floats:
        return self.short if self.late is None else np.maximum(self.short - self.late, 0)


def tolerance(target: Floats) -> Floats:
    """A demand or an obligation counts as met if it is missed by no more than this."""
    return np.asarray(CELL_TOLERANCE * np.maximum(1.0, target))
