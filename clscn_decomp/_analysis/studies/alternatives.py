"""How firm each decision of a result is: does the best design that reverses it cost more than a threshold?

A verdict needs only a plan under the threshold or a bound above it, so the work goes from cheap to dear:

1. See whether arithmetic proves the reverse infeasible.
2. Price the result's design with that decision reversed. This finds most toss-ups. On a large problem the blocks choose
   these designs, many are priced at once, and the blocks then bound the reverses that are left.
3. Search all designs that reverse a decision that is still open, until a plan or the bound settles it.
4. Find a plan for each firm decision that has none, which tells a dear reverse from an impossible one.

A plan counts for every decision that it reverses.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from clscn_decomp._analysis.explain.proofs import prove_infeasible
from clscn_decomp._analysis.runner import Clock, Runner
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.options import FIRST_PLAN
from clscn_decomp._base.status import Status
from clscn_decomp._base.wording import counted, money
from clscn_decomp._files.store import study_files as files
from clscn_decomp._files.store.lock import locked
from clscn_decomp._files.store.study_files import Alternative, Reversals
from clscn_decomp._files.store.summary_file import result_sha256
from clscn_decomp._network.problem import Problem, Restriction
from clscn_decomp._network.results.record import Record, Table, code_sha256, flow_options
from clscn_decomp._runtime.cancellation import Stopped

from .decisions import Decision, decisions
from .design import design_in
from .nearby import FILL, NEAREST, Batch, Change, joined, nearest_reverses, packed
from .solves import Job, Solved, bound_of, solve_in_turns, trusted_bound

if TYPE_CHECKING:
    from .by_blocks import ByBlocks

_FINEST_GAP = 1e-8


class Reverser:
    """`rows` and `designs` hold what is known at any moment, each under the `name` of its row."""

    def __init__(self, problem: Problem, record: Record, within: float, amount: float | None, runner: Runner) -> None:
        summary, network = record.summary, problem.network
        assert summary.objective is not None
        self._problem, self._summary, self._runner = problem, summary, runner
        self._header = Reversals(result_sha256(summary), within, [], amount, code_sha256())
        self._margin, options = self._header.margin(summary.objective), flow_options(summary)
        self.threshold = summary.objective + self._margin
        self._design = design_in(problem, record.tables["design"])
        self.rows: dict[str, Alternative] = {}
        self.designs: dict[str, Table] = {}  # of the toss-ups
        self._decisions: dict[str, Decision] = {}
        for one in decisions(network, self._design):
            row = Alternative(
                site=network.sites[one.site].name,
                open=one.used,
                lower=trusted_bound(summary),
                upper=None,
                verdict="open",
                decision=one.kind,
                technology=None if one.facility is None else network.facilities[one.facility].technology,
                period=None if one.period is None else network.periods[one.period],
            )
            self.rows[row.name], self._decisions[row.name] = row, one
        gap = min(options.allowed_gap(summary.objective), self._margin / 10) / max(1.0, abs(summary.objective))
        self._options = options.changed(gap=min(max(gap, 1e-6), 0.01), gap_amount=None)
        self._gaps = dict.fromkeys(self.rows, self._options.gap)  # of each row's next search
        self._cheapest: dict[str, Bools] = {}  # the design of each row's `upper`
        self._nearest: dict[str, list[Bools]] = {}
        self._proposed: dict[str, list[Bools]] = {}  # for each row that the blocks have seen, their designs
        self._priced: set[bytes] = set()  # designs
        self._unwritten: set[str] = set()  # of `designs`
        self._folder: Path | None = None

    def run(self, folder: Path | None, time_limit: float | None, *, resume: bool) -> None:
        """With the result's `folder`, what is known is written there after each solve."""
        runner, self._folder = self._runner, folder
        with locked(folder) if folder else nullcontext(), runner.deferring_signals():
            if folder:
                files.check_alternatives_destination(self.rows, folder)
                earlier = files.read_alternatives(folder, self._summary)
                if resume and earlier and earlier.code == self._header.code:
                    self._take_up(earlier, files.read_designs(earlier, folder))
            waiting = counted(len(self._open()), "choice")
            runner.tell(f"Reversing {waiting}. A toss-up costs at most {money(self.threshold)}")
            with suppress(Stopped):
                self._settle(runner.clock(time_limit))
            self._save()

    def _settle(self, clock: Clock) -> None:
        for name in self._open():
            if prove_infeasible(replace(self._problem, restriction=self._decisions[name].reverse), self._options):
                self._learn(name, lower=math.inf)
        if self._open():
            self._settle_by_blocks(clock)
        for rank in range(NEAREST):  # each decision's nearest design, and then its next
            nearest = ((name, design) for name in self._unseen() for design in self._near(name)[rank : rank + 1])
            self._price([(self._change(name, design),) for name, design in nearest], clock)
        solve_in_turns(self._runner, clock, self._open(), self._search, self._take_search)
        solve_in_turns(self._runner, clock, list(self.rows), self._any_plan, self._take_search)

    def _settle_by_blocks(self, clock: Clock) -> None:
        from .by_blocks import ByBlocks  # it loads the solver

        blocks = ByBlocks(self._problem, self._options.changed(gap_amount=self._margin / 4), self._runner)
        is_ready = False
        with blocks.working(clock):
            is_ready = blocks.pay_off() and blocks.start_at(self._design)
        if not is_ready:
            return
        self._runner.tell("Looking for a cheap way to reverse each, block by block")
        while clock.left and self._unseen():
            self._price(self._batches(blocks, clock), clock)
        with blocks.working(clock):
            for name in filter(self._is_open, self._proposed):
                reverse = self._decisions[name].reverse
                self._learn(name, lower=blocks.bound_under(reverse, self._proposed[name], self.threshold))
                self._save()

    def _unseen(self) -> list[str]:
        """The open rows that the blocks have not looked at."""
        return [name for name in self._open() if name not in self._proposed]

    def _batches(self, blocks: "ByBlocks", clock: Clock) -> list[Batch]:
        """Cheap reverses for as many rows as half of the time allows. The other half is for pricing them."""
        extra: dict[Change, float] = {}
        with blocks.working(clock.part(0.5)):
            for name in self._unseen():
                self._proposed[name] = self._near(name)  # in case the work on it is cut short
                cost, design = self._cheapest_reverse(name, blocks)
                self._proposed[name] = [design] if cost < math.inf else []
                extra |= {self._change(name, design): cost} if cost <= self._margin else {}
        with blocks.working(clock):
            return packed(extra, self._decisions, self._margin, blocks.extra_cost)
        return [(change,) for change in extra]

    def _cheapest_reverse(self, name: str, blocks: "ByBlocks") -> tuple[float, Bools]:
        """Its estimate of extra cost, and its design. A block is solved if each design at hand fills half a batch."""
        decision, found = self._decisions[name], [(math.inf, self._design)]
        designs = [*self._near(name), *filter(decision.reversed_by, chain(*self._proposed.values()))]
        found += [(blocks.extra_cost(design), design) for design in designs]
        is_dear = all(cost > FILL * self._margin / 2 for cost, _ in found)
        if is_dear and (design := blocks.best_under(decision.reverse, designs)) is not None:
            found.append((blocks.extra_cost(design), design))
        return min(found, key=lambda pair: pair[0])

    def _change(self, name: str, design: Bools) -> Change:
        return Change.of(name, design, self._design, self._problem.network)

    def _price(self, batches: Sequence[Batch], clock: Clock) -> None:
        """A plan under the threshold settles all of a batch's decisions. A batch that is too dear is halved."""
        while batches:
            solve_in_turns(self._runner, clock, batches, self._pricing, lambda _, solved: self._take_plan(solved))
            failed = [self._wanted(batch) for batch in batches if len(batch) > 1]
            batches = [half for batch in failed for half in (batch[::2], batch[1::2]) if half]

    def _wanted(self, batch: Batch) -> Batch:
        return tuple(change for change in batch if self._is_open(change.name))

    def _pricing(self, batch: Batch) -> Job | None:
        if not (wanted := self._wanted(batch)) or (design := joined(wanted)).tobytes() in self._priced:
            return None
        self._priced.add(design.tobytes())
        given = replace(self._problem, restriction=Restriction(design, design))
        job = Job(given, self._options, decisive=self.threshold, shortest_turn=self._summary.seconds)
        return None if prove_infeasible(given, self._options) else job

    def _open(self) -> list[str]:
        """A plan without one site often uses another, so the sites in use go first."""
        return sorted(filter(self._is_open, self.rows), key=lambda name: not self.rows[name].open)

    def _near(self, name: str) -> list[Bools]:
        if name not in self._nearest:
            self._nearest[name] = nearest_reverses(self._problem.network, self._design, self._decisions[name])
        return self._nearest[name]

    def _is_open(self, name: str) -> bool:
        return self.rows[name].verdict == "open"

    def _job(self, name: str, gap: float, decisive: float | None) -> Job:
        reverse = replace(self._problem, restriction=self._decisions[name].reverse)
        starts = [self._cheapest[name]] if name in self._cheapest else self._proposed.get(name, self._near(name))
        # A turn much shorter than the result's solve would seldom get as far as a bound.
        turn = self._summary.seconds
        return Job(reverse, self._options.changed(gap=gap), starts, self.rows[name].lower, decisive, shortest_turn=turn)

    def _search(self, name: str) -> Job | None:
        return self._job(name, self._gaps[name], self.threshold) if self._is_open(name) else None

    def _any_plan(self, name: str) -> Job | None:
        if (row := self.rows[name]).verdict != "firm" or row.upper is not None or row.lower == math.inf:
            return None
        return self._job(name, FIRST_PLAN, None)

    def _take_plan(self, solved: Solved) -> None:
        cost, design = solved.record.summary.objective, solved.operates
        if cost is not None and design is not None:
            for name, row in self.rows.items():
                if (row.upper is None or cost < row.upper) and self._decisions[name].reversed_by(design):
                    self._cheapest[name] = design
                    if cost <= self.threshold:
                        self.designs[name] = solved.record.tables["design"]
                        self._unwritten.add(name)
                    self._learn(name, upper=cost)
        self._save()

    def _take_search(self, name: str, solved: Solved) -> bool:
        """Returns whether another turn could settle the decision."""
        summary = solved.record.summary
        self._learn(name, lower=bound_of(summary))
        self._take_plan(solved)
        if summary.status is Status.OPTIMAL:  # if the verdict is still open, the threshold lies within the gap
            self._gaps[name] /= 30
            return self._gaps[name] >= _FINEST_GAP
        return summary.status is Status.TIME_LIMIT

    def _take_up(self, earlier: Reversals, designs: Mapping[str, Table]) -> None:
        """Earlier figures hold for any threshold, but a toss-up needs its design."""
        for row in (row for row in earlier.rows if row.name in self.rows):
            design, close = designs.get(row.name), row.upper is not None and row.upper <= self.threshold
            if design:
                self._cheapest[row.name] = design_in(self._problem, design)
                self.designs |= {row.name: design} if close else {}
            self._learn(row.name, row.lower, None if close and not design else row.upper, quietly=True)

    def _learn(self, name: str, lower: float = -math.inf, upper: float | None = None, *, quietly: bool = False) -> None:
        old = self.rows[name]
        upper = min((cost for cost in (upper, old.upper) if cost is not None), default=None)
        lower = min(max(lower, old.lower), math.inf if upper is None else upper)
        is_toss_up = upper is not None and upper <= self.threshold
        self.rows[name] = row = msgspec.structs.replace(
            old,
            lower=lower,
            upper=upper,
            verdict="toss-up" if is_toss_up else "firm" if lower > self.threshold else "open",
            design=files.design_file(name) if is_toss_up else None,
        )
        if row.verdict != old.verdict and not quietly:
            self._runner.tell(f"  {row.choice}, against {row.reverse}: {row.verdict}")

    def _save(self) -> None:
        if self._folder:
            found = msgspec.structs.replace(self._header, rows=list(self.rows.values()))
            files.write_alternatives(found, {name: self.designs[name] for name in self._unwritten}, self._folder)
            self._unwritten.clear()
