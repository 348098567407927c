"""Steiner partition inequalities, for a `FlowGraph` that has too little supply to fall into two parts.

Then the open arcs, in whichever direction, must connect all *terminals*: the nodes with a load or a supply. So k parts
that each hold a terminal have at least k − 1 arcs between them. Cut sets alone ask for only about half as many.
"""

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._engine.program import FlowGraph
from clscn_decomp._engine.solver import NO_HEURISTICS, Program, node_limit, solve_mip
from clscn_decomp._runtime.cancellation import Cancellation

_STARTS = 6  # of the search for partitions
_SCENARIOS = 30  # the proof uses this many scenarios: those with the least supply to spare


def terminals_to_connect(graph: FlowGraph, loads: Floats, capacity: Floats, cancellation: Cancellation) -> Bools:
    """[node]: the terminals, if a small MIP proves that no two halves of them can both supply themselves. Else none.

    The arguments are by scenario, for those that are never violated. All supply comes on the arcs from node 0, since
    loads with other sources are left out.
    """
    nodes, supplies, fed = np.eye(graph.nodes), graph.tail == 0, ~graph.sources.any(axis=1)
    lack = loads[:, fed] @ nodes[graph.sink[fed]] - capacity[:, supplies] @ nodes[graph.head[supplies]]
    lack = lack[np.argsort(-lack.sum(axis=1))[:_SCENARIOS]]  # [scenario, node]
    terminals = lack.any(axis=0) & (np.arange(graph.nodes) > 0)
    if (count := int(terminals.sum())) < 3:
        return np.zeros_like(terminals)
    lack = lack[:, terminals] / np.abs(lack).max()
    # The binaries choose the half with the first terminal. The margin keeps the proof clear of the solver's tolerances.
    rows, margin = sparse.csr_array(np.r_[lack, np.ones((1, count))]), 1e-4
    sides = np.r_[lack.sum(axis=1) - margin, 1], np.r_[np.full(len(lack), margin), count - 1]
    halves = Program(np.zeros(count), np.eye(1, count)[0], np.ones(count), rows, *sides, np.ones(count, dtype=bool))
    return terminals & (solve_mip(halves, cancellation, {**NO_HEURISTICS, **node_limit(1)}).bound == np.inf)


def partitions(graph: FlowGraph, terminals: Bools, y: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The arcs between the parts of some partitions, [partition, arc], and how many of them must be open.

    Each start merges the two clusters with the most y between them, give or take some noise, until one is left. A
    merger raises the violation by that y, less 1 if both hold terminals. A cluster becomes a part if it has gained more
    as a whole than the parts within it have.
    """
    between = np.zeros((graph.nodes, graph.nodes))
    np.add.at(between, (graph.tail, graph.head), y * (graph.tail > 0) * (graph.tail != graph.head))
    between += between.T
    nodes, starts = np.flatnonzero(terminals | between.any(axis=0)), np.arange(_STARTS)
    weight, holds = np.tile(between[np.ix_(nodes, nodes)], (_STARTS, 1, 1)), np.tile(terminals[nodes], (_STARTS, 1))
    noise = np.triu(random.uniform(0.6, 1, weight.shape), 1)
    cluster = np.tile(np.arange(len(nodes)), (_STARTS, 1))
    part, (whole, in_parts) = cluster.copy(), np.zeros((2, *cluster.shape))
    for _ in range(len(nodes) - 2):
        a, b = np.divmod((weight * noise).reshape(_STARTS, -1).argmax(axis=1), len(nodes))
        kept, gone = (starts, a), (starts, b)
        whole[kept] += whole[gone] + weight[starts, a, b] - (holds[kept] & holds[gone])
        in_parts[kept] += in_parts[gone]
        holds[kept] |= holds[gone]
        cluster = np.where(cluster == b[:, None], a[:, None], cluster)
        part = np.where((cluster == a[:, None]) & (whole[kept] >= in_parts[kept])[:, None], a[:, None], part)
        in_parts[kept] = np.maximum(in_parts[kept], whole[kept])
        weight[kept] = weight[starts, :, a] = weight[kept] + weight[gone]
        weight[gone] = weight[starts, :, b] = 0
    # Nodes that no arc in use touches join the largest part, which leaves the fewest arcs between parts.
    label = np.repeat([[np.bincount(one).argmax()] for one in part], graph.nodes, axis=1)
    label[:, nodes] = part
    crossing = (label[:, graph.tail] != label[:, graph.head]) & (graph.tail > 0)
    return 1.0 * crossing, np.array([len(set(one)) - 1.0 for one in label[:, terminals].tolist()])
