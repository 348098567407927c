"""A step of presolve: the network as a graph whose arcs are its DCs and suppliers, for cut-set inequalities.

Each site has an entrance and an exit. A DC or supplier that is limited, or may be closed, is an arc from the one to the
other. All ends that are joined in any other way, by a lane or within a site, are one node. The loads are volumes of
products over the whole horizon. This only relaxes the rules on balance and capacity, so no rule can make it wrong.
"""

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.program import NONE, FlowGraph
from clscn_decomp._network.problem import Kind

from .variables import PlanVariables


def flow_graph(plan: PlanVariables) -> FlowGraph | None:
    """None if the graph has no cycle. It is then a chain of tiers, of which the covers say enough."""
    net, design, site_of = plan.net, plan.design, plan.network.facility_sites
    unlimited = design.forced.reshape(-1, net.stages).all(axis=1) & np.isinf(net.capacity).all(axis=1)
    is_arc = net.is_a(Kind.DC) | net.is_a(Kind.SUPPLIER)
    is_arc[site_of[unlimited]] = False
    entrance, exit = _nodes(plan, is_arc)
    pairs = np.unique(np.sort(np.c_[entrance, exit][entrance != exit]), axis=0)
    if len(pairs) < max(1, len(np.unique(pairs))):
        return None

    # A product has a source at each site that makes it or has it in stock, unless an arc brings it there from node 0.
    (entry, commodity, units), gives = net.ingredients, net.joining.sum(axis=2) > 0
    gives[net.processes.site[entry[units > 0]], commodity[units > 0]] = True
    site, product = np.nonzero(gives[:, net.product] & (entrance > 0)[:, None])
    sources = np.zeros((len(net.product), 1 + max(entrance.max(), exit.max())), dtype=bool)
    sources[product, exit[site]] = True
    cells, parameters = plan.cells, len(plan.model.layout.parameters)
    wanted = np.flatnonzero(cells.demand > 0)
    keys, load = np.unique(np.c_[exit[cells.site], cells.product][wanted], axis=0, return_inverse=True)
    loads = sparse.csr_array((net.volume[cells.product[wanted]], (load, wanted)), (len(keys), parameters))

    variable = np.flatnonzero(is_arc[site_of[design.facility]] & design.allowed)  # one facility in one stage
    site, (certain, random) = site_of[design.facility[variable]], _capacities(plan)
    if not (len(variable) and len(keys)):
        return None
    return FlowGraph(
        entrance[site],
        exit[site],
        variable,
        certain[variable],
        random[variable],
        loads,
        keys[:, 0],
        sources[keys[:, 1]],
    )


def _nodes(plan: PlanVariables, is_arc: Bools) -> tuple[Ints, Ints]:
    """[site]: the node of its entrance, and of its exit. A supplier that is an arc has its entrance at node 0."""
    network, site = plan.network, 1 + np.arange(len(is_arc))
    entrance, exit = site * ~(is_arc & plan.net.is_a(Kind.SUPPLIER)), site + len(site) * is_arc
    lanes = network.carries[:, plan.net.product].any(axis=1)
    ends = np.array([exit[network.lanes.origin[lanes]], entrance[network.lanes.destination[lanes]]])
    lowest = np.arange(2 * len(site) + 1)  # of the ends that each is joined to
    while (lowest[ends[0]] != lowest[ends[1]]).any():
        np.minimum.at(lowest, ends.ravel(), np.tile(lowest[ends].min(axis=0), 2))
    node = np.unique(lowest[np.r_[0, entrance, exit]], return_inverse=True)[1][1:]
    return node[: len(site)], node[len(site) :]


def _capacities(plan: PlanVariables) -> tuple[Floats, sparse.csr_array]:
    """[facility and stage]: the capacity in the periods without disruptions, and [.., parameter] that in the others."""
    net, outages = plan.net, plan.uncertainty.outages
    share = np.full(net.shape[::2], NONE)
    share[outages.site[~outages.whole], outages.period[~outages.whole]] = plan.available.positions[~outages.whole]
    share = np.where(np.isfinite(net.capacity), share[plan.network.facility_sites], NONE)
    facility, t = where = np.nonzero(share != NONE)
    entries = net.capacity[where], (facility * net.stages + net.stage_of[t], share[where])
    random = sparse.csr_array(entries, (len(plan.design.stage), len(plan.model.layout.parameters)))
    return plan.design.by_stage(np.add, np.where(share == NONE, net.capacity, 0)), random
