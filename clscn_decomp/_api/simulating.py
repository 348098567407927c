"""`simulate`: what a design costs and serves when its planner does not know the future."""

from collections import Counter
from collections.abc import Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

import msgspec

from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service.new_scenarios import risk_warnings
from clscn_decomp._analysis.studies.solves import Clock
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import probabilities_beside, read_demand
from clscn_decomp._files.store.evaluation_file import result_sha256
from clscn_decomp._files.store.simulation_file import check_simulation_destination, write_simulation
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import Simulation
from clscn_decomp._network.results.record import OLDER_RULES, is_older

from .instance import Instance, StrPath, load_problem, path_of
from .ranks import on_rank_zero
from .result import Result, record_of
from .rules import Rules, with_rules
from .service import NoPlanError, require_plan


def simulate(
    instance: Instance | StrPath | None,
    result: Result | StrPath | None,
    *,
    demand: Any = None,
    futures: int = 10,
    seed: int = 0,
    time_limit: float | None = None,
    rules: Rules = None,
    out: StrPath | None = None,
    comm: Any = None,
    on_progress: OnProgress | None = None,
) -> Simulation:
    """Run an adaptive result's design period by period, and write simulation.json and the plans to `out` if given.

    `demand` holds the scenarios to replay: a path, a DataFrame or a dict of columns. A folder or workbook may also hold
    scenarios, disruptions and cost_factors. Without it the instance's own are replayed, each hidden from its planner.
    At `time_limit` the figures are those of the scenarios replayed by then, which are a random sample.
    Raises InstanceError if the result is static, has no plan, or has one that does not hold for the instance, and if
    the time is up before any scenario is replayed.
    """

    def work(runner: Runner) -> Simulation:
        if isinstance(futures, bool) or not isinstance(futures, Integral) or futures < 1:
            text = f"The option futures cannot be {futures!r}."
            raise InstanceError([Fault(text, "It must be a whole number of 1 or more.")])
        options, record, file = make_options(seed=seed, time_limit=time_limit), record_of(result), path_of(demand)
        if record.summary.policy == "static":
            text = "A static plan is fixed in advance, so it has no foresight to take away."
            remedy = "Measure it with clscn evaluate, or solve with --policy adaptive."
            raise InstanceError([Fault(text, remedy, str(path_of(result) or ""))])
        if out is not None:
            check_simulation_destination(Path(out), record.summary)
        problem = with_rules(load_problem(instance, runner.tell, solved=record.summary), rules)
        other, warnings = None, list[Fault]()
        require_plan(problem, record, result, "simulate")
        if is_older(record.summary):
            warnings.append(Fault(f"{OLDER_RULES} Its design is simulated under today's."))
        if demand is not None:
            odds = file and probabilities_beside(file)
            belongs = file is not None and (file.is_dir() or odds == file)
            other = read_demand(problem, demand, odds if belongs else None)
            warnings += [*other.warnings, *risk_warnings(problem, other), *_recognised(problem, other)]
            if odds and not belongs:
                text = "The demand's scenarios table is not read, so the scenarios count as equally likely."
                warnings.append(Fault(text, "To use it, give their folder as --demand.", str(odds)))
        elif len(problem.scenarios) < 2:
            text = "The instance has one scenario. A planner may not see its own, so no future is left to plan for."
            raise InstanceError([Fault(text, "Add scenarios, or give those to replay with --demand.")])
        runner.warn(warnings)
        from clscn_decomp._analysis.simulation import replay

        clock = Clock.of(runner, options.time_limit)
        if not (replayed := replay.simulate(problem, record, other, int(futures), options.seed, runner, clock)):
            remedy = "Give a longer --time-limit, or fewer --futures."
            raise NoPlanError([Fault("The time was up before the first scenario was replayed.", remedy)])
        found, plans = replayed
        if found.scenarios < (count := len((other or problem).scenarios)):
            text = (
                f"The time was up after {found.scenarios:,} of {count:,} scenarios, so the figures are of those alone."
            )
            warnings.append(Fault(text, "For all of them, give a longer --time-limit or more ranks."))
            runner.warn(warnings[-1:])
        found = msgspec.structs.replace(
            found,
            source=other and (file.name if file else "a table"),
            warnings=tuple(fault.problem for fault in warnings),
            result_sha256=result_sha256(record.summary),
        )
        if out is not None:
            with runner.deferring_signals():
                write_simulation(found, plans, Path(out))
        return found

    return on_rank_zero(work, comm, on_progress)


def _recognised(problem: Problem, other: Problem) -> Iterator[Fault]:
    openings = Counter(demand[..., 0].tobytes() for demand in problem.demand)
    telling = {demand.tobytes() for demand in problem.demand if openings[demand[..., 0].tobytes()] == 1}
    if len(openings) > 1 and (count := sum(demand.tobytes() in telling for demand in other.demand)):
        text = f"The planner can tell {count:,} of the scenarios by their first period, as they are the instance's own."
        yield Fault(text, "Draw new ones with another seed, or leave out --demand, which hides each from its planner.")
