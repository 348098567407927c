"""Compare every method under every policy, on small random instances and on any instances given.

    python runs/validate.py --random 200
    python runs/validate.py --random 50 --extensions --scenarios 30
    python runs/validate.py --random 200 --general --crude
    mpiexec -n 3 python runs/validate.py --mpi --random 0 --alpha 0.9 --beta 0.8 --policy static runs/paper

Every plan is verified, and no method's bound may lie above another's plan. The exit code is 1 after a mismatch or a
failure, else 4 if a method stopped short of the gap, else 0.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import permutations, product
from pathlib import Path
from typing import Any

import clscn_decomp as clscn

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.random_extensions import random_extended
from support.random_general import random_general
from support.random_network import random_levels, random_tables
from support.reference import WAYS, solve_crudely

POLICIES = ("static", "adaptive")
EXIT_CODES = {"failed": 1, "mismatch": 1, "inconclusive": 4, "agree": 0}  # the worst verdict first
TOLERANCE = 1e-6  # solvers keep rows to about 1e-7, so a bound may lie this share of the cost above a plan


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instances", nargs="*", type=Path, help="instances to add to the random ones")
    parser.add_argument("--random", type=int, default=50, metavar="N", help="how many random instances (default: 50)")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N", help="the first random instance's seed")
    parser.add_argument("--scenarios", type=int, metavar="N", help="in each random instance (default: up to 7)")
    shape = parser.add_mutually_exclusive_group()
    shape.add_argument("--extensions", action="store_true", help="add the optional rules to the paper's network")
    shape.add_argument("--general", action="store_true", help="draw networks of any shape, with all rules and risks")
    parser.add_argument(
        "--crude", action="store_true", help="add a MIP with no derived bound; for small quantities only"
    )
    parser.add_argument("--policy", choices=POLICIES, help="only this policy")
    parser.add_argument("--alpha", type=float, default=0.9, help="for the instances given")
    parser.add_argument("--beta", type=float, default=0.9, help="for the instances given")
    parser.add_argument("--gap", type=float, default=1e-5)
    parser.add_argument("--time-limit", type=float, default=60, metavar="SECONDS", help="for each solve (default: 60)")
    parser.add_argument("--mpi", action="store_true", help="share each solve among the ranks of mpiexec")
    arguments = parser.parse_args()
    if min(arguments.random, arguments.first_seed) < 0 or not (arguments.random or arguments.instances):
        parser.error("name an instance, or give --random a count above 0 and --first-seed one of at least 0")
    return arguments


def cases(arguments: argparse.Namespace) -> Iterator[tuple[str, clscn.Instance, dict[str, Any]]]:
    """Each instance under each policy, with its name and its keywords for `solve`."""
    policies = [arguments.policy] if arguments.policy else POLICIES
    given = [(path.name, clscn.read_instance(path)) for path in arguments.instances]  # a bad path shows first
    size = {"scenarios": arguments.scenarios}
    for seed, policy in product(range(arguments.first_seed, arguments.first_seed + arguments.random), policies):
        if arguments.general:
            tables, rules = random_general(seed, policy, **size)
        else:
            tables, rules = random_extended(seed, **size) if arguments.extensions else (random_tables(seed, **size), {})
            rules |= dict(zip(("alpha", "beta"), random_levels(seed), strict=True))
        yield f"random {seed}", clscn.Instance.from_tables(tables), {**rules, "policy": policy}
    for (name, instance), policy in product(given, policies):
        yield name, instance, {"alpha": arguments.alpha, "beta": arguments.beta, "policy": policy}


def attempt(instance: clscn.Instance, way: str, **settings: Any) -> clscn.Result | clscn.SolverError:
    try:
        return solve_crudely(instance, **settings) if way == "crude" else clscn.solve(instance, **settings, **WAYS[way])
    except clscn.SolverError as error:
        return error


def judge(runs: dict[str, clscn.Result | clscn.SolverError]) -> tuple[str, str]:
    """The worst verdict over all pairs of runs, and its reason."""
    results = {}
    for name, run in runs.items():
        if isinstance(run, clscn.SolverError):
            return "failed", f"{name}: {run}"
        results[name] = run
    for (planner, plan), (prover, proof) in permutations(results.items(), 2):
        if (cost := plan.objective) is None:
            continue
        if proof.status == "infeasible":
            return "mismatch", f"{planner} has a verified plan, but {prover} calls the instance infeasible"
        if proof.bound is not None and proof.bound > cost + TOLERANCE * max(1, abs(cost)):
            return "mismatch", f"the plan of {planner} costs {cost}, below the bound of {proof.bound} from {prover}"
    for name, result in results.items():
        heuristic = name == "ph" and result.status == "stalled" and result.objective is not None
        if result.status not in ("optimal", "infeasible") and not heuristic:
            return "inconclusive", f"{name} stopped short of the gap"
    return "agree", ""


def cell(run: clscn.Result | clscn.SolverError) -> str:
    if isinstance(run, clscn.SolverError):
        return "failed"
    return f"{run.status if run.objective is None else format(run.objective, ',.3f')} {run.summary['seconds']:5.2f}s"


def validate(arguments: argparse.Namespace) -> int:
    comm = None
    if arguments.mpi:
        from mpi4py import MPI

        comm = MPI.COMM_WORLD

    def show(line: str) -> None:
        if comm is None or comm.rank == 0:
            print(line, flush=True)

    verdicts: Counter[str] = Counter()
    ways = [*WAYS, *["crude"] * arguments.crude]
    row = "{:<24} {:<9} {:>5} {:>5}" + " {:>24}" * len(ways) + "  {}"
    show(row.format("instance", "policy", "alpha", "beta", *ways, "verdict"))
    for name, instance, rules in cases(arguments):
        settings = rules | {"gap": arguments.gap, "time_limit": arguments.time_limit}
        runs = {way: attempt(instance, way, comm=comm, **settings) for way in ways}
        verdict, reason = judge(runs)
        verdicts[verdict] += 1
        remark = f"{verdict}: {reason}" if reason else verdict
        show(row.format(name, rules["policy"], rules["alpha"], rules["beta"], *map(cell, runs.values()), remark))
    show("\n" + ", ".join(f"{verdicts[verdict]} {verdict}" for verdict in reversed(EXIT_CODES)))
    return next(code for verdict, code in EXIT_CODES.items() if verdicts[verdict])


if __name__ == "__main__":
    try:
        sys.exit(validate(parse_arguments()))
    except clscn.InstanceError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
