"""Local search for the scenarios to violate at given prices. It supplies solutions, never bounds."""

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._runtime.cancellation import Cancellation, work_of

from .chance import MixingSet


class _State:
    """A set of violated scenarios that can price each single change to itself."""

    def __init__(self, mixing: MixingSet, prices: Floats, violated: Bools) -> None:
        self.violated = violated.copy()
        self._mixing, self._weight = mixing, mixing.budget.weight
        self._heights = prices[:, None] * mixing.heights
        self._parameters = np.arange(len(prices))
        self.reach = mixing.chain.shape[1]
        self._measure()

    @property
    def excess(self) -> float:
        return float(self._weight[self.violated].sum()) - self._mixing.budget.limit

    def flip(self, scenarios: Ints | int) -> None:
        self.violated[scenarios] = ~self.violated[scenarios]
        self._measure()

    def losses(self) -> Floats:
        """[scenario]: what satisfying it would cost per unit of weight; inf if it is satisfied already."""
        above = np.maximum(self._heights[:, : self.reach] - self._rhs_cost[:, None], 0)
        loss = np.bincount(self._chain.ravel(), above.ravel(), len(self._weight))
        return np.where(self.violated, loss / self._weight, np.inf)

    def gains(self) -> Floats:
        """[scenario]: what violating it would save per unit of weight."""
        binding = self._first < self.reach
        saving = (self._rhs_cost - self._heights[self._parameters, self._second])[binding]
        return np.bincount(self._chain[binding, self._first[binding]], saving, len(self._weight)) / self._weight

    def _measure(self) -> None:
        """Find the first two satisfied scenarios of each chain, looking only as deep as they lie."""
        whole = self._mixing.chain.shape[1]
        while True:
            self._chain = self._mixing.chain[:, : self.reach]
            gone = np.zeros((len(self._parameters), self.reach + 2), dtype=bool)
            gone[:, :-2] = self.violated[self._chain]
            self._first = gone.argmin(axis=1)
            gone[self._parameters, self._first] = True
            self._second = gone.argmin(axis=1).clip(max=self.reach)
            deepest = int(self._second.max())
            if deepest < self.reach or self.reach == whole:
                if 2 * deepest + 8 >= self.reach:
                    break
                self.reach = deepest + 4
            else:
                self.reach = min(whole, 2 * self.reach)
        self._rhs_cost = self._heights[self._parameters, self._first]
        self.cost = float(self._rhs_cost.sum())


def peel(mixing: MixingSet, prices: Floats, ranking: Ints, cancellation: Cancellation) -> Bools:
    """The best of several starts: violate a generous head of the ranking, then take back what saves least."""
    spent, found = mixing.budget.weight[ranking].cumsum(), []
    for generosity in (1.0, 1.3, 2.0, 4.0):
        violated = np.zeros(len(ranking), dtype=bool)
        violated[ranking[spent <= generosity * mixing.budget.limit]] = True
        state = _State(mixing, prices, violated)
        while state.excess > 0:
            cancellation.check()
            count = int(np.clip(state.excess / 12, 1, state.violated.sum()))
            state.flip(np.argsort(state.losses(), kind="stable")[:count])
        found.append(state)
    return min(found, key=lambda state: state.cost).violated


def tabu_search(
    mixing: MixingSet,
    prices: Floats,
    violated: Bools,
    patience: int,
    rng: np.random.Generator,
    cancellation: Cancellation,
) -> Bools:
    """Violate the best scenario, take back the least useful, until `patience` moves bring nothing."""
    state = _State(mixing, prices, violated)
    best, best_cost = violated, state.cost
    frozen_until = np.zeros(len(violated), dtype=int)
    tenure = int(np.clip(violated.sum() // 3, 1, 10))
    move = idle = 0
    while idle < patience:
        cancellation.check()
        cancellation.spend(work_of(10 * len(prices) * state.reach))
        move, idle = move + 1, idle + 1
        gains = np.where(frozen_until < move, state.gains(), 0)
        if gains.max() <= 0:
            if frozen_until.max() < move:
                break
            continue
        state.flip(chosen := int(gains.argmax()))
        frozen_until[chosen] = move + rng.integers(tenure + 1)
        while state.excess > 0:
            losses = state.losses()
            free = np.where(frozen_until < move, losses, np.inf)
            state.flip(chosen := int((free if free.min() < np.inf else losses).argmin()))
            frozen_until[chosen] = move + 1 + rng.integers(tenure + 1)
        if state.cost < best_cost - 1e-12 * abs(best_cost):
            best, best_cost, idle = state.violated.copy(), state.cost, 0
    return best
