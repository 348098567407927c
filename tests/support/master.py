"""A solution as the master of a search sees it, to test cuts against."""

import numpy as np

from clscn_decomp._engine.benders.relaxation import Point


def point_of(solution, search):
    """The master's variables at a solution of the extensive form."""
    program, (decisions,) = search.program, solution.recourse
    chosen = program.whole_first_stage(solution.first)
    first = 1.0 * np.maximum(chosen, search.master.root.lower[: len(chosen)])
    if program.static:
        return Point(first, np.array([solution.cost - program.first.cost @ chosen]))
    x = np.zeros((len(decisions), len(program.structure.recourse)))
    for scenario, (columns, values) in decisions.items():
        x[scenario, columns] = values
    probability, partition = program.scenarios.probability, search.decomposition.partition
    costs = np.array([program.structure.cost_of(cost_class) for cost_class in program.scenarios.cost_class])
    costs, auxiliary = (costs * x).sum(axis=1), np.zeros(partition.width)
    auxiliary[0] = program.given(chosen).cvar.term(costs, probability) if program.cvar else 0
    for group in partition.groups:
        weight = probability[group.members]
        auxiliary[group.cost] = weight @ costs[group.members]
        auxiliary[group.violated] = [
            weight @ (x[group.members][:, one.slacks] > 1e-6).any(axis=1) for one in program.chance
        ]
    return Point(first, auxiliary)
