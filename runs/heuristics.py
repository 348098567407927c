"""Switch each part of the search off in turn, and print what that costs in time. Use a quiet machine.

    python runs/heuristics.py 'paper-*' regional-static battery --seeds 4 5 [--parts dive repair]

A part or switch is tried on the cases whose strategy has it. The time is that of the search alone, on one rank, without
reading the instance or building its model. A solve without a part is stopped at twice the time with all parts, and one
that has not reached the gap counts as twice that time. So the table understates what a part is worth.
"""

import math
import statistics
import sys
from collections import defaultdict
from collections.abc import Sequence

from benchmarking.cases import Case, chosen_cases, parser_for_cases

from clscn_decomp._base.options import make_options
from clscn_decomp._base.status import Status
from clscn_decomp._engine.solve import solve_program
from clscn_decomp._engine.strategy import Strategy, strategy_for
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.blocks import with_blocks
from clscn_decomp._network.model.build import build_model
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool

LONGEST = 2  # times the time with all parts
WARM_UP = 1  # seconds of a solve that is not timed, in which modules are loaded and the problem's caches filled


def time_search(problem: Problem, case: Case, limit: float, *without: str) -> tuple[float, Strategy]:
    """The seconds to the gap, or inf, and the strategy used. The model is built anew, so that nothing is cached."""
    options = make_options(**case.settings, gap=case.gap, time_limit=limit)
    program = build_model(problem.as_planned(options.policy, options.wait), options, Uncancelled()).program
    program = with_blocks(program, problem.network)
    strategy, monitor = strategy_for(program).without(*without), Monitor(options)
    solve_program(program, Pool(), monitor, strategy=strategy)
    seconds, (status, _) = monitor.seconds, monitor.conclude()
    return seconds if status is Status.OPTIMAL else math.inf, strategy


def table_row(part: str, ratios: dict[str, float]) -> str:
    """`ratios` has each solve's time without the part over its time with it, or inf if it was stopped."""

    def shown(values: Sequence[float]) -> str:
        mean = statistics.geometric_mean(min(value, LONGEST) for value in values)
        return "more than " * (math.inf in values) + f"{mean:.2f}×"

    most = max(ratios, key=ratios.__getitem__)
    return f"| {part} | {len(ratios)} | {shown(list(ratios.values()))} | {most}: {shown([ratios[most]])} |"


def main(words: Sequence[str] | None = None) -> None:
    parser = parser_for_cases(__doc__)
    parser.add_argument("--parts", nargs="+", metavar="NAME", help="as the engine's strategy names them (default: all)")
    given = parser.parse_args(words)
    solves = [(case, seed) for case in chosen_cases(parser, given) for seed in case.seeds_among(given.seeds)]
    ratios = defaultdict[str, dict[str, float]](dict)
    try:
        for case, seed in solves:
            problem, name = read_problem(case.instance(seed, given.work)), f"{case.name}, seed {seed}"
            time_search(problem, case, WARM_UP)
            with_all, strategy = time_search(problem, case, given.time_limit)
            if with_all == math.inf:
                print(f"{name} is left out, since it does not reach its gap with all parts.", file=sys.stderr)
                continue
            for part in (name for name in strategy.switched_on if not given.parts or name in given.parts):
                seconds, _ = time_search(problem, case, LONGEST * with_all, part)
                ratios[part][name] = seconds / with_all
                print(f"{name}: {with_all:.2f} s with all parts, {seconds:.2f} s without {part}", file=sys.stderr)
    finally:  # a run that is stopped still shows what it has
        print("| part | solves | time without it, geometric mean | where it matters most |\n" + "| --- " * 4 + "|")
        for part in sorted(ratios):
            print(table_row(part, ratios[part]))
    if unused := [part for part in given.parts or () if part not in ratios]:
        sys.exit(f"No solved case has the part {', '.join(unused)}.")


if __name__ == "__main__":
    main()
