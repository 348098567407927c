"""What a result is compared with: today's network, the design for the mean scenario, and the best that cannot wait."""

from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np

from clscn_decomp._analysis.explain.diagnosis import highest_level
from clscn_decomp._analysis.explain.proofs import Levels, prove_infeasible
from clscn_decomp._analysis.runner import Clock, Runner
from clscn_decomp._base.arrays import Bools
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.status import FINAL, Status
from clscn_decomp._files.store.study_files import Baseline, BaselineName, read_baselines, write_baselines
from clscn_decomp._network.problem import Kind, Problem, Restriction
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import Record, empty_table, flow_options, made_by_this_code
from clscn_decomp._network.results.tables import design_table

from .design import EXISTING, design_in, with_design
from .mean_value import mean_value_problem
from .solves import Job, Solved, solve, trusted_bound

_DESIGNING_SHARE = 0.75  # of the mean-value baseline's time; the rest is for pricing its design


def compute_baselines(
    problem: Problem, record: Record, folder: Path | None, runner: Runner, time_limit: float | None = None
) -> list[Baseline]:
    """`problem` is the one that the record's tables refer to. Each is stored in the result's `folder` once known.

    Those that an earlier call has finished are kept, and the others are taken up again. The solves share the time
    limit, which counts from the runner's start.
    """
    found = {one.name: one for one in (read_baselines(folder, record.summary) if folder else ())}
    kept = {name for name, one in found.items() if one.finished and made_by_this_code(one.summary)}
    wanted: dict[BaselineName, object] = {"existing": _has_network_today(problem), "mean_value": True}
    wanted["no_waiting"] = problem.branches  # the quickest goes first, and leaves its time to the others
    names, clock = [name for name in wanted if wanted[name] and name not in kept], runner.clock(time_limit)
    for position, name in enumerate(names):
        search = _Search(problem, record, runner, clock.part(1 / (len(names) - position)), found.get(name))
        if baseline := search.run(name):
            found[name] = baseline
            if folder:
                with runner.deferring_signals():
                    write_baselines(list(found.values()), folder, record.summary)
    return list(found.values())


def _has_network_today(problem: Problem) -> bool:
    """Suppliers and disposal sites are often marked open where nothing is built yet."""
    network = problem.network
    return any(
        one.status == "existing"
        or (one.status == "open" and not one.fixed_cost and network.sites[one.site].kind in (Kind.PLANT, Kind.DC))
        for one in network.facilities
    )


class _Search:
    """The solves behind one baseline. No baseline waits, so they all leave out the problem's branches."""

    def __init__(self, problem: Problem, result: Record, runner: Runner, clock: Clock, earlier: Baseline | None):
        self._result, self._runner, self._clock, self._earlier = result, runner, clock, earlier
        self._planned, self._problem = problem, replace(problem, branches=None)
        self._options = flow_options(result.summary).changed(wait={})
        self._starts = [design_in(self._problem, earlier.design)] if earlier and earlier.design["site"] else []
        self._cut_short: list[Status] = []  # how each solve ended that did not finish

    def run(self, name: BaselineName) -> Baseline | None:
        baseline = {"existing": self._today, "mean_value": self._for_the_mean, "no_waiting": self._unbranched}[name]()
        if baseline and (earlier := self._earlier) and not baseline.finished and _knows_more(earlier, baseline):
            return earlier
        return baseline

    def _today(self) -> Baseline | None:
        self._runner.tell("Pricing today's network")
        try:
            given = with_design(self._problem, EXISTING, EXISTING)
        except InstanceError as error:
            self._runner.tell(Fault(f"Today's network is left out. {error.faults[0].problem}"))
            return None
        return self._priced("existing", given)

    def _for_the_mean(self) -> Baseline:
        """It does not start from the result's design, which a planner who ignores uncertainty would not know."""
        self._runner.tell("Designing for the mean scenario, and pricing that design on all scenarios")
        options = self._options.changed(risk_weight=0.0, radius=0.0)
        mean = self._solve(Job(mean_value_problem(self._problem), options, self._starts), _DESIGNING_SHARE)
        if (design := mean.operates) is None:
            return self._baseline("mean_value", _has_plan(mean), mean, self._problem)
        given = Restriction(design, design, source="mean_value")
        return self._priced("mean_value", replace(self._problem, restriction=given))

    def _unbranched(self) -> Baseline:
        """It starts from the design of each path, the likeliest first. Waiting never costs more, which is a bound."""
        self._runner.tell("Looking for the best design that cannot wait")
        summary, by_path = self._result.summary, design_in(self._planned, self._result.tables["design"])
        starts: list[Bools] = [*self._starts, *by_path[np.argsort(-self._planned.path_probability)]]
        # The bound of a given or a calibrated design holds for that design alone.
        bounds = [] if "design" in summary.options or summary.certificate else [trusted_bound(summary)]
        bounds += [trusted_bound(self._earlier.summary)] if self._earlier else []
        distinct = list({design.tobytes(): design for design in starts}.values())
        found = self._solve(Job(self._problem, self._options, distinct, max(bounds, default=-np.inf)))
        return self._baseline("no_waiting", _has_plan(found), found, self._problem)

    def _priced(self, name: BaselineName, given: Problem) -> Baseline:
        found = self._solve(Job(given, self._options))
        if (reaches := _has_plan(found)) is False:
            found = self._at_highest_alpha(given) or self._without_levels(given) or found
        return self._baseline(name, reaches, found, given)

    def _at_highest_alpha(self, given: Problem) -> Solved | None:
        options, plans = self._options, list[Solved]()
        levels, proof = Levels.of(given.probability, options.radius), prove_infeasible(given, options)

        def reach(alpha: float) -> float | None:
            found = self._solve(Job(given, options.changed(alpha=alpha)), share=0.5)
            if (service := found.record.summary.service) is None:
                return None
            plans.append(found)
            return alpha if options.radius else service.demand

        if given.service_cells[0].any():
            highest_level(levels, proof.alpha_at_most if proof else levels.below(options.alpha), reach)
        return plans[-1] if plans else None

    def _without_levels(self, given: Problem) -> Solved | None:
        if np.isnan(given.network.shortage_cost).any():
            return None
        free = replace(given, service_groups=tuple(replace(group, alpha=0.0) for group in given.service_groups))
        found = self._solve(Job(free, self._options.changed(policy="adaptive", alpha=0.0, radius=0.0)))
        return found if _has_plan(found) else None

    def _solve(self, job: Job, share: float = 1.0) -> Solved:
        found = solve(self._runner, job.within(self._clock.turn(share)))
        if (status := found.record.summary.status) not in FINAL:
            self._cut_short.append(status)
        return found

    def _baseline(self, name: BaselineName, reaches: bool | None, found: Solved, problem: Problem) -> Baseline:
        """It has the status of the first solve that was cut short, even if the last one finished."""
        record, summary = found.record, found.record.summary
        if self._cut_short:
            summary = msgspec.structs.replace(summary, status=self._cut_short[0])
        baseline = Baseline(name, reaches, summary, empty_table("design"), finished=not self._cut_short)
        if summary.objective is not None:
            revenue = None
            if summary.policy == "static" and summary.revenue is not None:
                revenue = WrittenPlan(problem, record).revenue_by_period().tolist()
            tables = {"design": record.tables["design"], "accounts": record.tables["accounts"]}
            return msgspec.structs.replace(baseline, revenue=revenue, **tables)
        if problem.restriction:
            design = design_table(problem.network, problem.restriction.lower)
            return msgspec.structs.replace(baseline, design=design | {"peak_use": [None] * len(design["site"])})
        return baseline


def _has_plan(found: Solved) -> bool | None:
    """None if that is not known."""
    return found.operates is not None or (False if found.record.summary.status is Status.INFEASIBLE else None)


def _knows_more(earlier: Baseline, later: Baseline) -> bool:
    """Whether a second attempt has got less far than the first, for want of time."""

    def progress(one: Baseline) -> tuple[bool, bool, bool]:
        return one.summary.objective is not None, one.reaches_alpha is not None, bool(one.design["site"])

    return progress(earlier) > progress(later)
