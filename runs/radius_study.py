"""The true service and the cost of static plans over the radius θ, beside those of `calibrate`.

    python runs/radius_study.py

Each sample is an independent draw of demand on the paper network, and each plan is judged on fresh scenarios. It prints
a Markdown table of the medians over the samples. The exit code is 1 if a solve misses its gap.
"""

import argparse
import sys
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from statistics import median

from calibration_study import ALPHA, BETA, DISTRIBUTIONS, draw

import clscn_decomp as clscn
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.service.evaluation import evaluate
from clscn_decomp._api.result import record_of
from clscn_decomp._files.input import read_problem


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--demand", choices=DISTRIBUTIONS, default="lognormal")
    parser.add_argument("--scenarios", type=int, nargs="+", default=[50, 200], metavar="N", help="in a sample")
    parser.add_argument("--radius", type=float, nargs="+", default=[0.01, 0.03, 0.06, 0.1, 0.2], help="besides 0")
    parser.add_argument("--samples", type=int, default=10, metavar="N", help="of each size (default: 10)")
    parser.add_argument("--fresh", type=int, default=20_000, metavar="N", help="to judge on (default: 20000)")
    parser.add_argument("--gap", type=float, default=0.01, help="of calibrate, and at θ = 0 (default: 0.01)")
    parser.add_argument("--radius-gap", type=float, default=0.05, help="at the other radii (default: 0.05)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="picks all the demand")
    return parser.parse_args()


def plans_for(instance: clscn.Instance, arguments: argparse.Namespace) -> dict[str, clscn.Result]:
    gap = arguments.gap
    plans = {
        f"θ = {radius:g}": clscn.solve(
            instance, alpha=ALPHA, beta=BETA, radius=radius, gap=arguments.radius_gap if radius else gap
        )
        for radius in (0.0, *arguments.radius)
    }
    with suppress(clscn.Uncertified):
        plans["`calibrate`"] = clscn.calibrate(instance, alpha=ALPHA, beta=BETA, gap=gap)
    return plans


def main() -> int:
    arguments, network, closed = parse_arguments(), read_problem(Path(__file__).parent / "paper"), True
    fresh = draw(network, arguments.demand, arguments.fresh, [arguments.seed, 0])
    print("| scenarios | plan | reach α | service, median (range) | returns, median | extra cost, median |")
    print("| --- " * 6 + "|")
    for size in arguments.scenarios:
        figures: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
        for sample in range(1, arguments.samples + 1):
            problem = draw(network, arguments.demand, size, [arguments.seed, sample, size])
            plans = plans_for(clscn.Instance(problem), arguments)
            closed &= all(plan.status in ("optimal", "infeasible") for plan in plans.values())
            for label, plan in plans.items():
                if plan.objective and (plain := plans["θ = 0"].objective):
                    service = evaluate(problem, record_of(plan), fresh, Runner()).service
                    figures[label].append((service.demand, service.returns, plan.objective / plain - 1))
        for label, rows in figures.items():
            demand, returns, extra = zip(*rows, strict=True)
            reaching = f"{sum(share >= ALPHA for share in demand)} of {arguments.samples}"
            spread = f"{median(demand):.3f} ({min(demand):.3f} to {max(demand):.3f})"
            print(
                f"| {size} | {label} | {reaching} | {spread} | {median(returns):.3f} | {median(extra):.1%} |",
                flush=True,
            )
    return 0 if closed else 1


if __name__ == "__main__":
    sys.exit(main())
