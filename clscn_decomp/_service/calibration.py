"""From an instance to a verified plan whose true service reaches alpha and beta with a given confidence."""

from dataclasses import replace
from numbers import Real

import msgspec
import numpy as np

from .._errors import Fault, InstanceError, SolverError
from .._options import Options
from .._problem import Problem
from .._results.evidence import Certificate, Pair
from .._results.record import Record
from .._run import certify
from . import adaptive, binomial, static
from .engine import Engine
from .sample import divide, equally_likely
from .split import Calibrated, Infeasible, SampleSplit, Uncertified

_FEWEST_TESTS = 4  # and as many for the search, which halves its own again


def check_claim(options: Options, confidence: object, with_lower_bound: bool) -> None:
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) < 1):
        remedy = "Give --confidence at least 0.5 and below 1, such as 0.95."
        raise InstanceError([Fault(f"The option confidence cannot be {confidence!r}.", remedy)])
    if with_lower_bound and options.policy != "static":
        text = "A lower bound holds for the static policy only, as an adaptive plan's cost is itself a sample mean."
        raise InstanceError([Fault(text, "Leave out --lower-bound.")])


def calibrate(
    problem: Problem, options: Options, confidence: float, engine: Engine, *, with_lower_bound: bool = False
) -> Record:
    """A record with a certificate, or one that proves the instance infeasible. Raises Uncertified otherwise."""
    policy, risk = static if options.policy == "static" else adaptive, 1 - confidence
    _require_sample(problem, options, policy.risks(problem, risk))
    search, test = divide(len(problem.scenarios), len(problem.scenarios) // 2, options.seed)
    split = SampleSplit(problem, options, risk, search, test, engine)
    engine.tell(f"Searching on {len(search):,} scenarios, and keeping {len(test):,} for the test")
    try:
        calibrated: Calibrated = policy.calibrate(split)
    except Infeasible as proof:
        return certify(problem, options, proof.outcome, seconds=split.seconds, ranks=engine.ranks)
    bound = static.lower_bound(split) if with_lower_bound else None
    if with_lower_bound and bound is None:
        engine.tell(Fault("No lower bound was proved.", "Give more scenarios, or a longer --time-limit."))
    record = certify(problem, options, calibrated.outcome, seconds=split.seconds, ranks=engine.ranks)
    certificate = Certificate(
        alpha=options.alpha,
        beta=options.beta,
        confidence=confidence,
        search_scenarios=len(search),
        test_scenarios=len(test),
        needed=calibrated.needed,
        passed=_passed(split, record, calibrated.needed),
        looks=calibrated.looks,
        in_sample=calibrated.in_sample,
        margin=calibrated.margin,
        bound_scope=calibrated.bound_scope,
        lower_bound=bound,
    )
    return replace(record, summary=msgspec.structs.replace(record.summary, certificate=certificate))


def _require_sample(problem: Problem, options: Options, risks: tuple[float, float]) -> None:
    if problem.service_groups:
        text = "A certificate covers one level for demand and one for returns, and no service groups."
        raise InstanceError([Fault(text, "Leave this table out, or solve with --holdout.", "service_groups")])
    tested = [(level, risk) for level, risk in zip((options.alpha, options.beta), risks, strict=True) if risk]
    if any(level == 1 for level, _ in tested):
        raise Uncertified("No number of scenarios can show a service level of 1. Ask for one below it, such as 0.99.")
    fewest = 2 * max(_FEWEST_TESTS, *(binomial.fewest_trials(level, risk) for level, risk in tested))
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


def _passed(split: SampleSplit, record: Record, needed: Pair[int]) -> Pair[int]:
    """Counted from the verified outcomes, so that the certificate takes nothing from the search on trust."""
    outcomes = record.tables["outcomes"]
    passed = Pair(*(int(np.array(outcomes[column])[split.test].sum()) for column in ("demand_met", "returns_met")))
    if passed.demand < needed.demand or passed.returns < needed.returns:
        raise SolverError("The calibrated plan fails the test that its levels passed, so it is withheld.")
    return passed
