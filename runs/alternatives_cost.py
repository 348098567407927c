"""The CPU time of `alternatives`, in solves of the same instance, beside that of solving each reversal afresh.

python runs/alternatives_cost.py INSTANCE [--within 0.01] [--policy adaptive] [--discount-rate 0.08] [--gap 0.001]
"""

import argparse
import time
from collections import Counter
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np

import clscn_decomp as clscn
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._api.instance import problem_of
from clscn_decomp._base.options import make_options
from clscn_decomp._network.problem import Restriction


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instance", type=clscn.read_instance)
    parser.add_argument("--policy", default="static")
    for flag, default in (("--within", 0.01), ("--discount-rate", 0.0), ("--gap", 1e-3)):
        parser.add_argument(flag, type=float, default=default)
    parser.add_argument("--no-afresh", action="store_true", help="leave out the solves of each reversal")
    settings = vars(parser.parse_args())
    instance, within, no_afresh = map(settings.pop, ("instance", "within", "no_afresh"))
    Runner().load_solvers()
    with TemporaryDirectory() as folder:
        started = time.process_time()
        clscn.solve(instance, checkpoint=folder, **settings).write(folder)
        solved = time.process_time()
        rows = clscn.alternatives(instance, folder, within=within).rows
    once, shared = solved - started, time.process_time() - solved
    print(f"One solve: {once:.1f} s. {len(rows)} sites: {dict(Counter(row.verdict for row in rows))}")
    print(f"alternatives: {shared / once:.1f} solves", flush=True)
    if no_afresh:
        return
    problem, started = problem_of(instance), time.process_time()
    for row in rows:
        site = instance.sites.index(row.site)
        allowed = np.ones((len(problem.network.facilities), len(instance.periods)), dtype=bool)
        allowed[problem.network.facility_sites == site] = not row.open
        reverse = Restriction(np.zeros_like(allowed), allowed, None if row.open else site)
        Runner().solve(replace(problem, restriction=reverse), make_options(**settings))
    print(f"Each reversal afresh: {(time.process_time() - started) / once:.1f} solves")


if __name__ == "__main__":
    main()
