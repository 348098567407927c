"""A block's part of the whole first stage, and what the search remembers of it from round to round."""

from dataclasses import dataclass, field, replace

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._engine.matrices import added_by_others
from clscn_decomp._engine.program import Block, FirstStage, StochasticProgram
from clscn_decomp._engine.strategy import is_tiny

from .views import View

Point = tuple[int, Floats | Bools]  # a block, and values for its variables. Only a binary point has the type bool


@dataclass(eq=False)
class Part:
    name: str
    mine: Bools  # [whole variable]
    seen: Ints  # [path, the block's variable on one path]: its place among the variables in `mine`
    by_scenario: bool  # its view is so small that it is solved in every scenario, and not at the bands' means
    has_failed: bool = False  # a best point of it broke a chance constraint, so the scenarios must see each one
    work: float = 0.0  # that its last solve took
    inside: Floats | None = None  # the solution of its last root, near which the next root's cuts begin
    rivals: list[Bools] = field(default_factory=list)  # the best points of its last solves, the latest first

    @property
    def needs_scenarios(self) -> bool:
        return self.by_scenario or self.has_failed

    @classmethod
    def of(cls, program: StochasticProgram, block: Block, view: View) -> "Part":
        mine = program.every_path.gathered(block.variables) > 0
        seen = (mine.cumsum() - 1)[program.every_path.seen[:, block.variables]]
        return cls(block.name, mine, seen, is_tiny(int(view.columns.max()), program.structure) and not program.static)


def restricted(first: FirstStage, mine: Bools, cost: Floats, core: Floats, others: Bools | None) -> FirstStage:
    """The first stage on the variables `mine`, at other costs. The rest are as in `others`, or else ease each row."""
    whole = first.program
    if others is not None:
        whole = replace(whole, lower=np.where(mine, whole.lower, others), upper=np.where(mine, whole.upper, others))
    least, most = added_by_others(whole.matrix, whole.lower, whole.upper, mine)
    used = abs(whole.matrix) @ mine > 0
    program = replace(
        whole.part(np.flatnonzero(used), np.flatnonzero(mine)),
        cost=cost[mine],
        row_lower=(whole.row_lower - most)[used],
        row_upper=(whole.row_upper - least)[used],
    )
    classes, neighbourhoods = (
        sets[sets[:, mine].any(axis=1)][:, mine] for sets in (first.classes, first.neighbourhoods)
    )
    gates, largest, choice = first.gates[:, mine], first.largest[mine], first.choice[mine]
    return FirstStage(program, gates, core[mine], largest, choice, classes, neighbourhoods)
