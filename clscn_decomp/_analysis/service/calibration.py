"""From an instance to a verified plan whose true service reaches alpha and beta with a given confidence."""

from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from pathlib import Path

import msgspec
import numpy as np

from clscn_decomp._analysis.certify import certify, check_solvable
from clscn_decomp._analysis.explain.diagnosis import explained
from clscn_decomp._analysis.pipeline import planned
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.errors import Fault, InstanceError, SolverError, Uncertified
from clscn_decomp._base.options import Options
from clscn_decomp._files.store.folder import store
from clscn_decomp._files.store.lock import locked
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import Certificate, GroupTest, Pair
from clscn_decomp._network.results.record import Record

from . import adaptive, binomial, static
from .sample import divide, equally_likely
from .split import Calibrated, Infeasible, SampleSplit

_FEWEST_TESTS = 4  # and as many for the search, which halves them again


def check_claim(options: Options, confidence: object, with_lower_bound: bool) -> None:
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) < 1):
        remedy = "Give --confidence at least 0.5 and below 1, such as 0.95."
        raise InstanceError([Fault(f"The option confidence cannot be {confidence!r}.", remedy)])
    if options.radius:
        text = "A certificate is for the distribution that the scenarios were drawn from, so it takes no radius."
        raise InstanceError([Fault(text, "Leave out --radius, or use it with solve.")])
    if with_lower_bound and options.policy != "static":
        text = "A lower bound holds for the static policy only, as an adaptive plan's cost is itself a sample mean."
        raise InstanceError([Fault(text, "Leave out --lower-bound.")])


def calibrate_and_store(
    runner: Runner, problem: Problem, options: Options, confidence: float, lower_bound: bool, folder: Path | None
) -> Record:
    """The record of `calibrate`, with the causes if it is infeasible. It is written to the folder, if any."""
    search, _ = _halves(problem, options)
    problem = planned(problem, options, runner.tell, search)  # the test scenarios must not set the thresholds
    check_solvable(problem, options)
    with locked(folder) if folder else nullcontext():
        record = calibrate(problem, options, confidence, runner, with_lower_bound=lower_bound)
        with runner.deferring_signals():
            record = explained(runner, record, problem, options)
            if folder and not store(record, folder):
                runner.tell(Fault(f"There is no plan, so the earlier result in {folder} is kept."))
    return record


def _halves(problem: Problem, options: Options) -> tuple[Ints, Ints]:
    """The scenarios for the search, and those for the test."""
    return divide(len(problem.scenarios), len(problem.scenarios) // 2, options.seed)


def calibrate(
    problem: Problem, options: Options, confidence: float, runner: Runner, *, with_lower_bound: bool = False
) -> Record:
    """A record with a certificate, or one that proves the instance infeasible. Raises Uncertified otherwise."""
    policy, (search, test) = static if options.policy == "static" else adaptive, _halves(problem, options)
    split = SampleSplit(problem, options, 1 - confidence, policy.looks(problem), search, test, runner)
    _require_sample(split)
    runner.tell(f"Searching on {len(search):,} scenarios, and keeping {len(test):,} for the test")
    try:
        calibrated: Calibrated = policy.calibrate(split)
    except Infeasible as proof:
        return certify(problem, options, proof.outcome, seconds=split.seconds, ranks=runner.ranks)
    bound = static.lower_bound(split) if with_lower_bound else None
    if with_lower_bound and bound is None:
        runner.tell(Fault("No lower bound was proved.", "Give more scenarios, or a longer --time-limit."))
    record = certify(problem, options, calibrated.outcome, seconds=split.seconds, ranks=runner.ranks, calibrated=True)
    needed, passed, margins = split.needed.tolist(), _passed(split, record, calibrated.served), calibrated.margins
    groups = {
        group.name: GroupTest(group.alpha, needed[claim], passed[claim], margins[claim])
        for claim, group in enumerate(problem.service_groups, 1)
    }
    certificate = Certificate(
        alpha=options.alpha,
        beta=options.beta,
        confidence=confidence,
        search_scenarios=len(search),
        test_scenarios=len(test),
        needed=Pair(needed[0], needed[-1]),
        passed=Pair(passed[0], passed[-1]),
        looks=calibrated.looks,
        in_sample=None if calibrated.in_sample is None else Pair(*calibrated.in_sample[[0, -1]].tolist()),
        margin=Pair(margins[0], margins[-1]),
        groups=groups or None,
        bound_scope=calibrated.bound_scope,
        lower_bound=bound,
    )
    return replace(record, summary=msgspec.structs.replace(record.summary, certificate=certificate))


def _require_sample(split: SampleSplit) -> None:
    problem, tested = split.problem, split.levels[split.tested]
    if not len(tested):
        raise InstanceError([Fault("A service level of 0 leaves nothing to certify.", "Raise --alpha, or use solve.")])
    if tested.max() == 1:
        raise Uncertified("No number of scenarios can show a service level of 1. Ask for one below it, such as 0.99.")
    fewest = 2 * max(_FEWEST_TESTS, binomial.fewest_trials(tested.max(), split.risk_each))
    if not equally_likely(problem):
        raise Uncertified(
            "The scenarios have unequal probabilities, so they are no random sample. Draw at least "
            f"{fewest:,} independent scenarios from their distribution, and leave out the scenarios table."
        )
    if len(problem.scenarios) < fewest:
        raise Uncertified(
            f"This claim needs at least {fewest:,} scenarios, and the instance has {len(problem.scenarios):,}. "
            "Give more, or lower the service levels or the confidence. Ten times the least makes a cheaper plan."
        )


def _passed(split: SampleSplit, record: Record, served: Bools) -> list[int]:
    """[claim]. What is `served` must agree with the verified record, so the certificate takes nothing on trust."""
    outcomes, service = record.tables["outcomes"], record.summary.service
    assert service is not None
    passed = np.r_[served, [outcomes["returns_met"]]][:, split.test].sum(axis=1)
    agrees = np.allclose(served.mean(axis=1), [service.demand, *(service.groups or {}).values()], rtol=0, atol=1e-9)
    if not agrees or (served.all(axis=0) != outcomes["demand_met"]).any() or (passed < split.needed).any():
        raise SolverError("The calibrated plan fails the test that its levels passed, so it is withheld.")
    return [int(count) for count in passed]
