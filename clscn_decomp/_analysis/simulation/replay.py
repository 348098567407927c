"""Replays scenarios on the ranks, each shared history once, and takes the figures from the verifier."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.service import binomial, evaluation
from clscn_decomp._analysis.service.sample import equally_likely
from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import SolverError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.program import NONE
from clscn_decomp._files.store.plans_file import EncodedPlans, encode
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.entries import Arcs
from clscn_decomp._network.results.evidence import GroupService, Interval, Pair, Performance, Simulation
from clscn_decomp._network.results.outcome import Quantities
from clscn_decomp._network.results.readback import written_design
from clscn_decomp._network.results.record import Labels, Record, ScenarioPlans, flow_options
from clscn_decomp._network.results.tables import ACTIVITY_NAMES, named_plans
from clscn_decomp._runtime.cancellation import Stopped, cancellable
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from clscn_decomp._verify import WAITING, Audit

from .futures import Futures, joined
from .planner import Decided, Planner
from .stages import Resort, Stages, stages_of

_BATCH = 32  # scenarios for each rank, whose plans are held at once
_LARGEST_GAP = 1e-4


def simulate(
    problem: Problem, record: Record, other: Problem | None, futures: int, seed: int, runner: Runner
) -> tuple[Simulation, EncodedPlans]:
    """Run the record's design in the `other` scenarios, or in the problem's own."""
    summary, replayed = record.summary, other or problem
    options, design = flow_options(summary), written_design(problem.network, record.tables["design"])
    audit, plans = Audit(replayed, summary.options, record.tables["design"]), EncodedPlans()
    runner.tell(f"Replaying each scenario period by period, with up to {futures:,} futures in view")
    finished = False
    with suppress(Stopped), runner.monitor(replayed, options) as monitor, runner.pool.checking(monitor):
        for batch in replay(problem, other, options, design, futures, seed, runner.pool, monitor):
            audit.add(batch)
            plans.add(encode(batch))
        plans.finish()
        finished = True
    if not finished:
        runner.stopped()
    faults, broken = audit.without_foresight()
    if faults:
        raise SolverError(f"A replayed plan fails verification, so the simulation is withheld. {faults[0]}")
    runner.tell("Running the same scenarios with foresight")
    known = evaluation.evaluate(problem, record, replayed, runner)

    totals, probability = audit.totals, replayed.probability

    def service(met: Bools) -> tuple[float, Interval | None]:
        interval = binomial.interval(int(met.sum()), len(met)) if equally_likely(replayed) else None
        return round(float(probability @ met), 12), interval

    assert summary.cost is not None
    (share, interval), *groups = map(service, totals.served.T)
    wanted = float(probability @ replayed.demand.sum(axis=(1, 2, 3)))
    return Simulation(
        cost=sum(summary.cost.get(kind, 0) for kind in ("fixed", "running", "closing"))
        + float(probability @ totals.cost),
        service=Pair(share, 1.0),  # a plan that collects more than comes back fails verification
        service_interval=interval and Pair(interval, (1.0, 1.0)),
        fill_rate=1 - float(probability @ totals.shortage) / wanted if wanted else 1.0,
        groups={
            group.name: GroupService(group.alpha, *own)
            for group, own in zip(problem.service_groups, groups, strict=True)
        }
        or None,
        foresight=Performance(
            cost=known.expected_cost,
            **{name: getattr(known, name) for name in ("service", "service_interval", "fill_rate", "groups")},
        ),
        waiting=broken.pop(WAITING, 0.0),
        broken_rules=broken,
        scenarios=len(probability),
        futures=futures,
        seed=seed,
    ), plans


def replay(
    problem: Problem,
    other: Problem | None,
    options: Options,
    design: Bools,
    count: int,
    seed: int,
    pool: Pool,
    monitor: Monitor,
) -> Iterator[ScenarioPlans]:
    monitor.counts["scenarios_run"] = 0
    whole, own = joined(problem, *[other] if other else []), len(problem.scenarios)
    stages, data, known = cancellable(lambda: stages_of(whole, options, design), monitor)
    derived = np.ones(problem.demand.shape, dtype=bool) if problem.returned is None else np.isnan(problem.returned)
    fraction = problem.network.return_fraction
    futures = Futures(data, known, stages.random.shape[1], problem.probability, fraction, derived, count, seed)
    planners = pool.create(Planner, (stages, futures, min(options.gap, _LARGEST_GAP)))
    # A planner who may not see its own scenario has other futures to choose from than any other.
    first, histories = (own, futures.histories()[own:]) if other else (0, np.indices((own, stages.periods))[0])
    order, arcs, size = np.argsort(histories[:, -1], kind="stable"), Arcs(problem.network, design), _BATCH * pool.size
    decided, steps = dict[int, Decided](), 0

    def take(index: int, found: Decided) -> None:
        nonlocal steps
        decided[index], steps = found, steps + int((leader == index).sum())
        monitor.counts["scenarios_run"] = steps // stages.periods
        monitor.check()

    for start in range(0, len(order), size):
        batch = order[start : start + size]
        done: list[Decided] = [(np.zeros(0, dtype=np.intp), np.zeros(0))] * len(batch)
        for period in range(stages.periods):
            _, leaders, leader = np.unique(histories[batch, period], return_index=True, return_inverse=True)
            planners.each(Planner.decide, [(first + int(batch[k]), period, done[k]) for k in leaders], take)
            done = [decided[k] for k in leader]
        yield _named(other or problem, arcs, stages, np.sort(batch), [done[k] for k in np.argsort(batch)])


def _named(problem: Problem, arcs: Arcs, stages: Stages, scenarios: Ints, done: list[Decided]) -> ScenarioPlans:
    columns, values = map(np.concatenate, zip(*done, strict=True))
    scenario, listed = np.repeat(scenarios, [len(own) for own, _ in done]), stages.entry[columns] != NONE
    activity, place, item, period = np.unravel_index(stages.entry[columns[listed]], stages.decoder.shape)
    plans = named_plans(
        problem, arcs, Quantities(scenarios, scenario[listed], activity, place, item, period, values[listed])
    )
    resort, names = stages.resort[columns[listed]], (*ACTIVITY_NAMES, "discard", "wait")
    codes = np.select([resort == Resort.DISCARD, resort == Resort.WAIT], [len(names) - 2, len(names) - 1], activity)
    return plans._replace(activity=Labels(names, codes))
