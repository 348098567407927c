"""How near progressive hedging comes to the known optima of tests/cases/exact.

    python runs/hedging_quality.py [static|adaptive]

The exit code is 1 if a bound lies above an optimum, or a case's feasibility is misjudged.
"""

import csv
import statistics
import sys
from pathlib import Path
from typing import get_args

import clscn_decomp as clscn
from clscn_decomp._base.options import Policy

CASES = Path(__file__).resolve().parents[1] / "tests" / "cases" / "exact"


def measure(policy: Policy) -> bool:
    """Print a row for each case and one for all. Returns whether every result was sound."""
    with (CASES / "expected.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == policy]
    excesses, shortfalls, sound = [], [], True
    for row in rows:
        instance = clscn.read_instance(CASES / row["case"])
        result = clscn.solve(instance, alpha=float(row["alpha"]), beta=float(row["beta"]), policy=policy, method="ph")
        if row["lower"] == "infeasible" or result.objective is None or result.bound is None:
            sound &= result.status == row["lower"]
            print(f"{row['case']:<16} {policy:<9} {result.status}")
            continue
        lower, upper = float(row["lower"]), float(row["upper"])
        sound &= result.bound <= upper + 1e-3 + 1e-6 * abs(upper)  # the optima are rounded
        excesses.append((result.objective - lower) / abs(lower))
        shortfalls.append((upper - result.bound) / abs(upper))
        print(f"{row['case']:<16} {policy:<9} cost {excesses[-1]:+.2%}, bound {-shortfalls[-1]:+.2%}", flush=True)
    for name, figure in (("median", statistics.median), ("worst", max)):
        print(f"{name:<16} {policy:<9} cost {figure(excesses):+.2%}, bound {-figure(shortfalls):+.2%}")
    return sound


if __name__ == "__main__":
    policies = [policy for policy in get_args(Policy) if policy in sys.argv[1:]] or get_args(Policy)
    verdicts = [measure(policy) for policy in policies]
    sys.exit(0 if all(verdicts) else 1)
