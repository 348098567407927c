"""What the rows and costs of a user's rules come to, for a design and for batches of plans."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._network.problem import Network
from clscn_decomp._network.user_rules import Measure, Total, UserRules

from .entries import Arcs, Batch
from .outcome import Activity


def design_totals(totals: Sequence[Total], network: Network, operates: Bools, chosen: Bools) -> Floats:
    """[..., total], for designs [..., facility, period]: the constant, the facilities and the user's binaries."""
    values = np.zeros((*operates.shape[:-2], len(totals)))
    for at, total in enumerate(totals):
        values[..., at] = total.constant + sum(weight * chosen[variable] for variable, weight in total.design)
        for measure, weight in total.measures:
            if measure.of == "open":
                counted = np.outer(measure.facilities(network), measure.periods(network))
                values[..., at] += weight * (operates & counted).sum(axis=(-2, -1))
    return values


class PlanTotals:
    """The plan's rows, and lastly its cost, as matrices over all that they can count."""

    def __init__(self, rules: UserRules, arcs: Arcs, designs: Bools, chosen: Bools) -> None:
        network, totals = arcs.network, [*(row.total for row in rules.plan_rows), rules.plan_cost]
        cells, periods = (len(network.markets), len(network.products), len(network.periods)), len(network.periods)
        self._by_path = design_totals(totals, network, designs, chosen)
        # The columns are the entries, then the cells' demand, the periods' emissions and the user's variables.
        self._starts = starts = np.cumsum([0, arcs.size, np.prod(cells), periods, len(rules.plan_variables)])

        def columns(measure: Measure) -> np.ndarray:
            when = measure.periods(network)
            if measure.of == "emissions":
                return starts[2] + np.flatnonzero(when)
            if measure.of == "demand":
                axes = measure.sites(network)[network.markets], measure.items(network)[: cells[1]], when
                return starts[1] + np.ravel_multi_index(np.ix_(*axes), cells).ravel()
            if measure.of == "flow":
                axes = measure.lanes(network), measure.commodities(network), when
            else:
                at_sites = (arcs.activity == Activity[measure.of.upper()]) & measure.sites(network)[arcs.site]
                axes = at_sites, measure.items(network), when
            return np.ravel_multi_index(np.ix_(*axes), arcs.shape).ravel()

        terms = [(np.zeros(0, dtype=np.intp), 0, 0.0)]
        for at, total in enumerate(totals):
            terms += [(columns(measure), at, weight) for measure, weight in total.measures if measure.of != "open"]
            terms += [(starts[3:4] + variable, at, weight) for variable, weight in total.plan]
        column, row, weight = zip(*terms, strict=True)
        counts = list(map(len, column))
        self._matrix = sparse.csr_array(
            (np.repeat(weight, counts), (np.concatenate(column), np.repeat(row, counts))), (starts[-1], len(totals))
        )
        self._counts_emissions = self._matrix[starts[2] : starts[3]].nnz > 0

    def of(self, batch: Batch, path: int, demand: Floats, variables: Floats) -> Floats:
        """[plan, total]. `variables` are the values of the user's, [plan, variable]."""
        emissions = np.zeros((demand.shape[-1], len(demand)))
        for charge in batch.entries.charges() if self._counts_emissions else ():
            np.add.at(emissions, charge.period, charge.emissions[:, None] * batch.quantity[charge.entries])
        others = np.vstack([demand.reshape(len(demand), -1).T, emissions, variables.T])
        values = self._matrix[batch.entries.numbers].T @ batch.quantity + self._matrix[self._starts[1] :].T @ others
        return np.asarray(values.T + self._by_path[path])
