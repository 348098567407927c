"""The recourses of all paths side by side, as one recourse that sees the whole first stage."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats, Ints

from .program import NONE, Aggregation, FirstStage, Paths, Recourse, Rows, Structure


def side_by_side(structure: Structure, first: FirstStage, paths: Paths, probability: Floats) -> Structure:
    """A copy of the recourse without its binaries for each path, with the costs weighted by `probability`, [path].

    Each copy has its own columns, rows and parameters, in the order of the paths. Paths without probability have none.
    """
    recourse, rows, used = structure.recourse, structure.recourse.linear, np.flatnonzero(probability)
    parameters, count = rows.random.shape[1], len(used)

    def diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag([matrix] * count))

    def numbered(indexes: Ints, step: int) -> Ints:
        return np.concatenate([np.where(indexes == NONE, NONE, indexes + copy * step) for copy in range(count)])

    stacked = Rows(
        diagonal(rows.continuous),
        sparse.csr_array((count * len(rows), 0)),
        sparse.vstack([paths.spread_rows(rows.first, path) for path in used.tolist()], format="csr"),
        diagonal(rows.random),
        np.tile(rows.lower, count),
        np.tile(rows.upper, count),
    )
    cost = np.outer(probability[used], structure.cost_of(NONE)).ravel()
    copies = replace(
        Recourse.plain(cost, np.tile(recourse.relaxed_upper, count), stacked),
        gates=np.concatenate([recourse.gates + path * structure.first.gates.shape[0] for path in used]),
        bound_parameter=numbered(recourse.bound_parameter, parameters),
        bound_scale=np.tile(recourse.bound_scale, count),
        lazy=np.tile(recourse.lazy, count),
        seldom=np.tile(recourse.seldom, count),
        unit_cost=recourse.unit_cost,
    )
    if aggregation := structure.aggregation:
        small = aggregation.structure.recourse
        aggregation = Aggregation(
            side_by_side(aggregation.structure, first, paths, probability),
            numbered(aggregation.columns, len(small)),
            numbered(aggregation.rows, len(small.linear)),
            numbered(aggregation.parameters, small.linear.random.shape[1]),
            np.tile(aggregation.shares, count),
        )
    elastic = numbered(structure.elastic, parameters)
    if costs := structure.costs:
        terms = sparse.csr_array(sparse.kron(probability[None, used], costs.terms))
        costs = replace(costs, base=np.kron(probability[used], costs.base), terms=terms)
    return replace(Structure.plain(first.program, copies, costs), first=first, elastic=elastic, aggregation=aggregation)
