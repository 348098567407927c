"""How often calibrated plans and plain solves reach their service levels on new scenarios, and at what cost.

    python runs/calibration_study.py
    python runs/calibration_study.py --policy adaptive --samples 3 --scenarios 200 --fresh 1000 \\
        --gap 0.01 --calibration-gap 0.01

Each sample is an independent draw of demand on the paper network, for each of the two distributions. The exit code
is 1 unless nine in ten calibrated plans reach both levels and their median service is below 0.94 for each level
that a plan can miss.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.service.calibration import calibrate
from clscn_decomp._analysis.service.carryover import estimates
from clscn_decomp._analysis.service.evaluation import evaluate
from clscn_decomp._base.errors import Uncertified
from clscn_decomp._base.options import Options, make_options
from clscn_decomp._files.examples.families import FAMILIES
from clscn_decomp._files.examples.family_demand import demand_csv
from clscn_decomp._files.input import read_demand, read_problem
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.evidence import Evaluation
from clscn_decomp._network.results.record import Record

DISTRIBUTIONS = ("uniform", "lognormal")
ALPHA, BETA, CONFIDENCE = 0.9, 0.8, 0.95
LEAST_SHARE_REACHING, MOST_MEDIAN_SERVICE = 0.9, 0.94
ROW = "{:<10} {:>6}" + " {:>12} {:>7} {:>7}" * 2 + " {:>9}"


@dataclass(frozen=True)
class Sample:
    distribution: str
    plain: Evaluation
    estimate: float  # of the plain plan's demand service, as the warning of `solve` gives it
    calibrated: Evaluation | None  # None if no plan could be certified


class Judge:
    """Evaluates plans on one set of fresh scenarios. Adaptive designs recur, and each is run only once."""

    def __init__(self, fresh: Problem) -> None:
        self._fresh = fresh
        self._designs: dict[bytes, Evaluation] = {}

    def __call__(self, problem: Problem, record: Record) -> Evaluation:
        design = msgspec.json.encode(record.summary.open)
        if record.summary.policy == "static" or design not in self._designs:
            self._designs[design] = evaluate(problem, record, self._fresh, Runner())
        return self._designs[design]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--policy", choices=("static", "adaptive"), default="static")
    parser.add_argument("--instance", type=Path, default=Path(__file__).parent / "paper", help="the paper network")
    parser.add_argument("--samples", type=int, default=20, metavar="N", help="for each distribution (default: 20)")
    parser.add_argument("--scenarios", type=int, default=2000, metavar="N", help="in a sample (default: 2000)")
    parser.add_argument("--fresh", type=int, default=100_000, metavar="N", help="to judge on (default: 100000)")
    parser.add_argument("--gap", type=float, default=0.0075, help="of the plain solves (default: 0.0075)")
    parser.add_argument("--calibration-gap", type=float, default=0.001, help="of calibrate (default: 0.001)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="picks all the demand")
    arguments = parser.parse_args()
    if min(arguments.samples, arguments.scenarios, arguments.fresh) < 1 or arguments.seed < 0:
        parser.error("the counts must be at least 1, and the seed at least 0")
    return arguments


def draw(network: Problem, distribution: str, scenarios: int, seed: list[int]) -> Problem:
    rng = np.random.default_rng([*seed, DISTRIBUTIONS.index(distribution)])
    with TemporaryDirectory() as folder:
        path = Path(folder, "demand.csv")
        with path.open("w", encoding="utf-8") as file:
            file.writelines(demand_csv(FAMILIES["paper"], scenarios, rng, distribution=distribution, correlation=0.5))
        return read_demand(network, path)


def study(arguments: argparse.Namespace) -> Iterator[Sample]:
    network = read_problem(arguments.instance)
    plain, careful = (
        make_options(alpha=ALPHA, beta=BETA, policy=arguments.policy, gap=gap)
        for gap in (arguments.gap, arguments.calibration_gap)
    )
    print(ROW.format("", "", "plain solve", "", "", "calibrated", "", "", "").rstrip())
    print(ROW.format("demand", "sample", *("cost", "demand", "returns") * 2, "dearer by"))
    for distribution in DISTRIBUTIONS:
        judge = Judge(draw(network, distribution, arguments.fresh, [arguments.seed, 0]))
        for number in range(1, arguments.samples + 1):
            problem = draw(network, distribution, arguments.scenarios, [arguments.seed, number])
            sample = run_sample(distribution, problem, plain, careful, judge)
            dearer = f"{extra_cost(sample):.2%}" if sample.calibrated else "-"
            figures = *columns(sample.plain), *columns(sample.calibrated)
            print(ROW.format(distribution, number, *figures, dearer), flush=True)
            yield sample


def run_sample(distribution: str, problem: Problem, plain: Options, careful: Options, judge: Judge) -> Sample:
    solved = certify(problem, plain, Runner().solve(problem, plain), seconds=0.0, ranks=1)
    try:
        record = calibrate(problem, careful, CONFIDENCE, Runner())
        calibrated = judge(problem, record) if record.summary.certificate else None
    except Uncertified:
        calibrated = None
    return Sample(distribution, judge(problem, solved), estimates(problem, solved)[0].service, calibrated)


def columns(evaluation: Evaluation | None) -> tuple[str, str, str]:
    if evaluation is None:
        return "uncertified", "-", "-"
    return f"{evaluation.expected_cost:,.0f}", f"{evaluation.service.demand:.4f}", f"{evaluation.service.returns:.4f}"


def extra_cost(sample: Sample) -> float:
    assert sample.calibrated and sample.calibrated.expected_cost and sample.plain.expected_cost
    return sample.calibrated.expected_cost / sample.plain.expected_cost - 1


def reaching(evaluations: list[Evaluation]) -> int:
    return sum(one.service.demand >= ALPHA and one.service.returns >= BETA for one in evaluations)


def medians(evaluations: list[Evaluation]) -> tuple[float, float]:
    return median(one.service.demand for one in evaluations), median(one.service.returns for one in evaluations)


def report(name: str, samples: list[Sample]) -> None:
    """A sample without a certified plan counts as one that misses."""
    print(f"\n{name}, {len(samples)} samples")
    plans: dict[str, list[Evaluation | None]] = {
        "plain": [one.plain for one in samples],
        "calibrated": [one.calibrated for one in samples],
    }
    for kind, found in plans.items():
        evaluations = [one for one in found if one]
        service = "{:.4f} for demand and {:.4f} for returns".format(*medians(evaluations)) if evaluations else "unknown"
        print(f"  {kind:<10}  {reaching(evaluations):>3} reach both levels; median service {service}")
    if extra := [extra_cost(sample) for sample in samples if sample.calibrated]:
        print(f"  calibrating adds a median {median(extra):.2%} to the cost, from {min(extra):.2%} to {max(extra):.2%}")
    print(f"  solve estimates the plain plans' demand service at a median {median(s.estimate for s in samples):.4f}")


def main() -> int:
    arguments = parse_arguments()
    samples = list(study(arguments))
    for distribution in DISTRIBUTIONS:
        report(distribution, [sample for sample in samples if sample.distribution == distribution])
    report("all", samples)
    calibrated = [sample.calibrated for sample in samples if sample.calibrated]
    safe = reaching(calibrated) >= LEAST_SHARE_REACHING * len(samples)
    lean = (
        bool(calibrated) and max(medians(calibrated)[: 2 if arguments.policy == "static" else 1]) < MOST_MEDIAN_SERVICE
    )
    print(f"\nNine in ten reach both levels: {'yes' if safe else 'NO'}")
    print(f"Median service below {MOST_MEDIAN_SERVICE}: {'yes' if lean else 'NO'}")
    return 0 if safe and lean else 1


if __name__ == "__main__":
    sys.exit(main())
