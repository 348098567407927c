"""Every decision that depends on the size of a program, taken once before the search and written to the log."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .program import StochasticProgram, Structure

# The separators, in the order in which a node asks them.
MEAN_VALUE, CUT_SETS, BENDERS, QUANTILE = "mean-value LP", "cut sets", "Benders cuts", "quantile and mixing cuts"
# The primal heuristics.
AGGREGATE, DIVE, FIX_AND_OPTIMISE, REPAIR = "aggregate", "dive", "fix-and-optimise", "repair"
REROUTE = "reroute"
# What else takes turns with the tree, or within a subproblem.
IN_OUT, EXTENSIVE_FORM, ALL_LINKS, LIKE_THE_LAST = "in-out", "extensive form", "all links", "like the last"
LAGRANGIAN, GATE_CUTS = "Lagrangian cuts", "gate cuts"
BLOCKS = "blocks"  # before the tree

WEAK = 0.02  # a bound that lies this share below the cost is of little use: blocks give way, and gate cuts begin
_SMALL, _LARGE, _VERY_LARGE = 1500, 5000, 30_000  # columns of the recourse
_FEW_VARIABLES, MANY_VARIABLES = 25, 150  # variables of the first stage
_SEVERAL = 16  # scenarios. With fewer, the extensive form ends sooner than the rounds of Lagrangian cuts
_TINY = 8  # times fewer columns than the recourse has
_MOST_GROUPS, _MOST_SINGLE_GROUPS = 24, 600
_LARGEST_COPY = 32 << 20  # bytes of scenarios
_LARGEST_MIP, _MIP_PATIENCE = 100_000, 0.015  # columns; and seconds of work × the gap, for 1,000 columns
_LAGRANGIAN_PATIENCE = 0.02  # seconds of work × the gap, for each scenario of 1,000 columns


@dataclass(frozen=True)
class Strategy:
    """Which parts a search uses. That changes the time that it takes, and no answer. The defaults suit a lone LP."""

    parts: frozenset[str] = frozenset()  # the separators, heuristics and other parts that are switched on
    price_columns: bool = True  # a subproblem starts with its cheapest columns, and prices the others in
    very_large: bool = False  # an LP takes so long that a guess at its basis pays, and links must be few
    link_rows: bool = False  # the mean-value LP gets the links that its solutions break, as rows
    tiny_aggregate: bool = False  # the aggregate costs next to nothing, so all heuristics work on it
    aggregate_links: bool = False  # the aggregate gets every link that its solutions break
    aggregate_tree: bool = False  # the aggregate gets a long search, and the leaves of a short one replace the root
    groups: int = _MOST_GROUPS  # more θ than this slow the master by more than they gain
    single_groups: bool = False  # each scenario is a group, which makes mixing cuts strong
    lp_per_class: bool = False  # each cost class keeps an LP, and so a basis, for its Benders cuts
    lean_master: bool = False  # the master unloads slack cuts soon and picks its pivots with care, for many cuts
    copy_scenarios: bool = True  # each rank gets all scenarios, and can price a ray on them
    mip_after: float = math.inf  # the work × gap after which the extensive form gets its first turn
    lagrangian_after: float = math.inf  # the work × gap after which the Lagrangian cuts get their first turn

    def __contains__(self, part: str) -> bool:
        return part in self.parts

    @property
    def switched_on(self) -> list[str]:
        """The names of the parts, and of the switches that are true."""
        return [*sorted(self.parts), *(name.replace("_", " ") for name, value in vars(self).items() if value is True)]

    def without(self, *names: str) -> "Strategy":
        """A copy without these parts and switches. The parts that work on the mean-value LP go if it does."""
        dependent = (AGGREGATE, ALL_LINKS, GATE_CUTS) if MEAN_VALUE in names else ()
        switches: dict[str, Any] = {field: False for field in vars(self) if field.replace("_", " ") in names}
        return replace(self, parts=self.parts - {*names, *dependent}, **switches)

    def __str__(self) -> str:
        return ", ".join(self.switched_on)


PLAIN = Strategy()
FOR_BLOCKS = Strategy(frozenset({BENDERS, IN_OUT, DIVE}))


def strategy_for(program: StochasticProgram) -> Strategy:
    structure, first, scenarios = program.structure, program.first, program.scenarios
    columns, variables, aggregation = len(structure.recourse), len(first), structure.aggregation
    tiny = aggregation is not None and is_tiny(len(aggregation.structure.recourse), structure)
    mean_value = columns >= _LARGE and mean_value_can_guide(program)
    # An integer column burdens the extensive form as much as ten others, and the scenarios' own MIPs handle it well.
    mip_size = (columns + 10 * int(structure.recourse.whole.sum())) * (1 if program.static else len(scenarios))
    mip_size += sum(int(mixing.above_quantile.sum()) for mixing in program.mixing_sets)
    cut_sets = program.graph is not None and bool(program.chance)
    reroute = cut_sets and variables > MANY_VARIABLES and not mean_value
    parts = {
        MEAN_VALUE: mean_value,
        CUT_SETS: cut_sets,
        BENDERS: True,
        QUANTILE: bool(program.chance) and not program.static,
        AGGREGATE: mean_value and aggregation is not None,
        DIVE: True,
        FIX_AND_OPTIMISE: variables > (_FEW_VARIABLES if mean_value else MANY_VARIABLES) and not reroute,
        REROUTE: reroute,
        REPAIR: not program.static,
        IN_OUT: True,
        LAGRANGIAN: not program.static and len(scenarios) >= _SEVERAL and (structure.recourse.is_mip or not cut_sets),
        BLOCKS: columns >= _LARGE and variables >= MANY_VARIABLES,
        # Cut sets raise the bound faster than the MIP solver's own cuts do, unless it rests on the recourse's binaries.
        EXTENSIVE_FORM: mip_size <= _LARGEST_MIP and (structure.recourse.is_mip or not cut_sets),
        ALL_LINKS: mean_value and columns >= _VERY_LARGE and variables > _FEW_VARIABLES,
        GATE_CUTS: mean_value and not program.static,
        LIKE_THE_LAST: structure.recourse.binaries > 0 or columns > _SMALL,
    }
    return Strategy(
        parts=frozenset(part for part, on in parts.items() if on),
        price_columns=int(np.count_nonzero(structure.recourse.relaxed_upper)) > _SMALL,
        very_large=columns >= _VERY_LARGE,
        link_rows=variables >= MANY_VARIABLES,
        tiny_aggregate=tiny,
        aggregate_links=tiny and variables > _FEW_VARIABLES,
        aggregate_tree=tiny and variables < MANY_VARIABLES,
        single_groups=structure.costless and bool(program.chance) and len(scenarios) <= _MOST_SINGLE_GROUPS,
        lp_per_class=columns < _LARGE and 1 < len(np.unique(scenarios.cost_class)) <= 2 * _MOST_GROUPS,
        lean_master=cut_sets,
        copy_scenarios=scenarios.values.nbytes <= _LARGEST_COPY,
        mip_after=_MIP_PATIENCE * (mip_size / 1000) ** 1.3,
        lagrangian_after=_LAGRANGIAN_PATIENCE * len(scenarios) * ((columns + 10 * len(structure.first)) / 1000) ** 1.3,
    )


def is_tiny(columns: int, structure: Structure) -> bool:
    """Whether an LP with so many columns costs next to nothing beside the recourse."""
    return columns * _TINY <= len(structure.recourse)


def mean_value_can_guide(program: StochasticProgram) -> bool:
    """Whether the mean-value LP would open the gates that a solution needs.

    It has few links, so each undecided variable that opens a gate must be in some row of the recourse too.

    It has no chance constraints either, so without costs nothing would make it open a gate.
    """
    structure, first = program.structure, program.structure.first
    free = first.gating & (first.undecided_lower(structure.only_relaxes) < first.program.upper)
    tied = abs(structure.recourse.linear.first).sum(axis=0) > 0
    return bool(free.any() and tied[free].all() and not structure.costless)
