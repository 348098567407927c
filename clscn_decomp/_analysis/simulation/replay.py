"""Replays scenarios on the ranks, each shared history once, and takes the figures from the verifier."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from clscn_decomp._analysis.runner import Clock, Runner
from clscn_decomp._analysis.service import evaluation
from clscn_decomp._analysis.service.sample import group_services, service_of
from clscn_decomp._base.arrays import Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._base.tolerances import NEGLIGIBLE
from clscn_decomp._files.store.plans_file import EncodedPlans, encode
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.design_costs import design_cost
from clscn_decomp._network.results.entries import Arcs
from clscn_decomp._network.results.evidence import Pair, Performance, Simulation
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.outcome import Activity, Quantities
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Labels, Record, ScenarioPlans, flow_options
from clscn_decomp._network.results.tables import ACTIVITY_NAMES, named_plans
from clscn_decomp._runtime.cancellation import Stopped, cancellable
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from clscn_decomp._verify import WAITING, Audit

from .futures import Futures, joined
from .planner import Decided, Planner
from .resorts import Listing
from .stages import Stages, stages_of

_BATCH = 32  # scenarios for each rank, whose plans are held at once
_TIMED_BATCH = 2  # likewise under a time limit, at which the batch under way is lost
_REPLAYING_SHARE = 0.9  # of a time limit; the rest is for the same scenarios with foresight
_LARGEST_GAP = 1e-4


def simulate(
    problem: Problem, record: Record, other: Problem | None, futures: int, seed: int, runner: Runner, clock: Clock
) -> tuple[Simulation, EncodedPlans] | None:
    """Run the record's design in the `other` scenarios, or in the problem's own.

    If time runs out, the figures are those of the scenarios replayed by then, and None means that there are none.
    """
    solved = solved_part(problem, record)
    written, problem = WrittenPlan(solved, record), problem.placed_on(solved.branches)
    other = other and replace(other.placed_on(solved.branches), rules=problem.rules)
    replayed = other or problem
    options = flow_options(record.summary).changed(time_limit=clock.turn(_REPLAYING_SHARE))
    runner.tell(f"Replaying each scenario period by period, with up to {futures:,} futures in view")
    tally = _Tally(replayed, record)
    with suppress(Stopped), runner.monitor(replayed, options) as monitor, runner.pool.checking(monitor):
        for scenarios, plans in _replay(problem, other, options, written, futures, seed, runner.pool, monitor):
            tally.add(scenarios, plans)
    if runner.interrupted():
        runner.stopped()
    if not len(done := np.flatnonzero(tally.done)):
        return None
    tally.plans.finish()
    runner.tell("Running the same scenarios with foresight")
    weight, replayed = float(replayed.probability[done].sum()), replayed.subset(done)
    known, probability = evaluation.evaluate(solved, record, replayed, runner), replayed.probability
    share, interval = service_of(replayed, tally.served[done, 0])
    wanted = float(probability @ replayed.demand.sum(axis=(1, 2, 3)))
    by_path = np.atleast_1d(design_cost(solved, written.operates, written.chosen, options.discount_rate))
    broken = {name: round(chance / weight, 12) for name, chance in sorted(tally.broken.items())}
    return Simulation(
        cost=float(probability @ (by_path[replayed.paths] + tally.cost[done])),
        service=Pair(share, 1.0),  # a plan that collects more than comes back fails verification
        service_interval=interval and Pair(interval, (1.0, 1.0)),
        fill_rate=1 - float(probability @ tally.shortage[done]) / wanted if wanted else 1.0,
        groups=group_services(replayed, tally.served[done].T),
        foresight=Performance(
            cost=known.expected_cost,
            **{name: getattr(known, name) for name in ("service", "service_interval", "fill_rate", "groups")},
        ),
        waiting=broken.pop(WAITING, 0.0),
        broken_rules=broken,
        scenarios=len(done),
        futures=futures,
        seed=seed,
    ), tally.plans


class _Tally:
    """What the verifier makes of the plans so far. The arrays are [scenario]."""

    def __init__(self, problem: Problem, record: Record) -> None:
        self._problem, self._record, count = problem, record, len(problem.scenarios)
        self.done, self.cost, self.shortage = np.zeros(count, dtype=bool), np.zeros(count), np.zeros(count)
        self.served = np.zeros((count, 1 + len(problem.service_groups)), dtype=bool)
        self.broken: dict[str, float] = {}  # the probability of each rule's being broken
        self.plans = EncodedPlans()

    def add(self, scenarios: Ints, plans: ScenarioPlans) -> None:
        options, tables = self._record.summary.options, self._record.tables
        audit = Audit(self._problem.part(scenarios), options, tables["design"], tables.get("own_rules"))
        audit.add(plans)
        faults, broken = audit.without_foresight()
        if faults:
            raise SolverError(f"A replayed plan fails verification, so the simulation is withheld. {faults[0]}")
        self.done[scenarios], self.served[scenarios] = True, audit.totals.served
        self.cost[scenarios], self.shortage[scenarios] = audit.totals.cost, audit.totals.shortage
        self.broken |= {name: self.broken.get(name, 0.0) + chance for name, chance in broken.items()}
        self.plans.add(encode(plans))


def _replay(
    problem: Problem,
    other: Problem | None,
    options: Options,
    written: WrittenPlan,
    count: int,
    seed: int,
    pool: Pool,
    monitor: Monitor,
) -> Iterator[tuple[Ints, ScenarioPlans]]:
    """Batches of scenarios, each with their plans. The planner's futures are the scenarios of `problem`."""
    monitor.counts["scenarios_run"] = 0
    network, both = problem.network, [problem, other] if other else [problem]
    designs = written.operates if problem.branches else written.operates[None]
    shared = problem.branches.shared if problem.branches else np.zeros((1, len(network.periods)), dtype=np.intp)
    stages, data, known = cancellable(
        lambda: stages_of(joined(*both), options, designs, written.chosen, shared), monitor
    )
    futures = Futures(
        data=data,
        known=known,
        parameters=stages.random.shape[1],
        probability=problem.probability,
        return_fraction=network.return_fraction,
        derived=np.ones(problem.demand.shape, dtype=bool) if problem.returned is None else np.isnan(problem.returned),
        paths=np.concatenate([one.paths for one in both]),
        shared=shared,
        count=count,
        seed=seed,
    )
    planners = pool.create(Planner, (stages, futures, min(options.gap, _LARGEST_GAP)))
    if other:
        first, histories = len(problem.scenarios), futures.histories()[len(problem.scenarios) :]
    else:  # each planner is barred from its own scenario, so no two choose from the same futures
        first, histories = 0, np.indices((len(problem.scenarios), stages.periods))[0]
    order, size = np.argsort(histories[:, -1], kind="stable"), _BATCH * pool.size
    if options.time_limit is not None:  # in a random order, those that are done by any time are a fair sample
        order, size = np.random.default_rng(seed).permutation(order), _TIMED_BATCH * pool.size
    arcs, decided, steps = Arcs(network, designs[0]), dict[int, Decided](), 0

    def take(index: int, found: Decided) -> None:
        nonlocal steps
        decided[index], steps = found, steps + int((leader == index).sum())
        monitor.counts["scenarios_run"] = steps // stages.periods
        monitor.check()

    for start in range(0, len(order), size):
        batch = np.sort(order[start : start + size])
        done: list[Decided] = [(np.zeros(0, dtype=np.intp), np.zeros(0))] * len(batch)
        for period in range(stages.periods):
            _, leaders, leader = np.unique(histories[batch, period], return_index=True, return_inverse=True)
            planners.each(Planner.decide, [(first + int(batch[k]), period, done[k]) for k in leaders], take)
            done = [decided[k] for k in leader]
        yield batch, _named(other or problem, arcs, stages, batch, done)


def _named(problem: Problem, arcs: Arcs, stages: Stages, scenarios: Ints, done: list[Decided]) -> ScenarioPlans:
    columns, values = map(np.concatenate, zip(*done, strict=True))
    starts = np.cumsum([0, *(len(positive) for positive, _ in done)])
    plans = sparse.csr_array((values, columns, starts), (len(done), len(stages.cost)))
    amounts = (plans @ stages.to_entries).tocoo()
    listing, activity, *where = np.unravel_index(stages.entries[amounts.col], stages.shape)
    # A back-order that was cancelled leaves a rounding error.
    kept = (activity != Activity.LATE) | (amounts.data > NEGLIGIBLE)
    rows = (column[kept] for column in (scenarios[amounts.row], activity, *where, amounts.data))
    names = (*ACTIVITY_NAMES, "discard", "wait")
    codes = np.where(listing == Listing.AS_IT_IS, activity, len(ACTIVITY_NAMES) - 1 + listing)
    return named_plans(problem, arcs, Quantities(scenarios, *rows))._replace(activity=Labels(names, codes[kept]))
