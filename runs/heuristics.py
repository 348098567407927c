"""Switch each heuristic of Benders off in turn, and time a benchmark case with and without it. Use a quiet machine.

python runs/heuristics.py --outside FOLDER [--only probing]

A heuristic stays only while switching it off costs time. A run without one is stopped at twice the time with it.
"""

import argparse
import math
import sys
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmark import WORK
from benchmarking.bench import Bench
from benchmarking.processes import run_metered
from benchmarking.rows import Case, all_rows

_CAP_SECONDS = 300


class Switch(NamedTuple):
    place: str  # below clscn_decomp, as module:name
    off: object  # what to put there
    row: int
    case: str = ""  # words that pick one of the row's cases
    seed: int = 1


def nothing(*_: object) -> None:
    return None


SWITCHES = {
    "mean-value search": Switch("_benders.mean_value:LARGE", math.inf, 10, "static"),
    "branching on counts": Switch("_benders.mean_value_search:_BRANCHES_ON_COUNTS", 0, 4, seed=2),
    "fix-and-optimise": Switch("_benders.mean_value_search:_PASSES", 0, 7),
    "lazy links": Switch("_benders.mean_value:_LINK_VIOLATION", math.inf, 11, "c2"),
    "strong links": Switch("_benders.mean_value:_ALL_LINKS_FROM", math.inf, 13, "static"),
    "aggregation": Switch("_model.aggregate:_LEAST_COLUMNS", math.inf, 13, "static"),
    "basis from the aggregate": Switch("_benders.basis_guess:_LEAST_COLUMNS", math.inf, 14, "static"),
    "pricing columns in": Switch("_benders.subproblem:_LOAD_ALL_BELOW", math.inf, 13, "static"),
    "covers": Switch("_stochastic.program:StochasticProgram.cover_rows", lambda *_: (), 4, seed=2),
    "root cuts": Switch("_benders.search:_MOST_ROOT_ROUNDS", 0, 21, "r08-9"),
    "core point": Switch("_stochastic.program:_TOWARD_CORE", 0, 21, "r08-9"),
    "mixing cuts": Switch("_benders.adaptive_separator:_MIXING_CUTS", 0, 21, "r07-7"),
    "reliability branching": Switch("_benders.tree:_TRIALS_PER_NODE", 0, 4, seed=2),
    "fewer cuts while they do not pay": Switch("_benders.tree:_LONGEST_PAUSE", 0, 4, seed=2),
    "dives": Switch("_benders.search:_DIVE_ABOVE", math.inf, 21, "r08-9"),
    "extensive form": Switch("_benders.search:_LARGEST_MIP", 0, 19, "loads2"),
    "splitting groups": Switch("_benders.partition:Partition.refine", nothing, 18, "tight adaptive"),
    "repair": Switch("_benders.adaptive:AdaptiveDecomposition.repair", nothing, 21, "r08-9"),
    "starting from the last binaries": Switch("_benders.adaptive_worker:Evaluator._like_the_last", nothing, 6),
    "moving short loads": Switch("_benders.integer_recourse:IntegerRecourse._substituted", nothing, 10, "adaptive"),
    "tabu search for sources": Switch("_benders.choices:ChoiceSearch.__len__", lambda _: 0, 15, "static"),
    "tabu search for selections": Switch(
        "_stochastic.selection:Selector.improve", lambda _, start, *__: start, 4, seed=2
    ),
    "probing": Switch("_stochastic.selection:_PROBES_PER_NODE", 0, 16),
    "carrying bounds over": Switch("_stochastic.selection:Selector.remember", nothing, 16),
}


def switch_off(switch: Switch) -> None:
    owner, _, name = switch.place.replace(":", ".").rpartition(".")
    getattr(holder := resolve_name(f"clscn_decomp.{owner}"), name)  # so that a stale name fails
    setattr(holder, name, switch.off)


def time_solve(case: Case, instance: Path, without: str, limit: float) -> tuple[float, str]:
    """The seconds, and the same for the table."""
    with TemporaryDirectory() as scratch:
        flags = [*case.flags.split(), "--gap", case.gap, "--time-limit", limit, "--out", Path(scratch, "result")]
        command = [sys.executable, __file__, "--without", without, "solve", instance, *flags]
        ended = run_metered(command, Path(scratch), limit + _CAP_SECONDS)
    if ended.code not in (0, 4):  # 4: no plan in the time given
        sys.exit(f"{case} failed with {ended.last_words}")
    return ended.seconds, f"{'' if 'Optimal after' in ended.output else 'over '}{ended.seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=SWITCHES, metavar="NAME")
    parser.add_argument("--outside", type=Path, metavar="FOLDER", help="the published cases; else theirs are left out")
    parser.add_argument("--work", type=Path, default=WORK, metavar="FOLDER", help="keeps the instances")
    given = parser.parse_args()
    bench, rows = Bench(given.work.resolve(), given.work / "none.jsonl", measuring=False), all_rows(given.outside)
    with_all: dict[tuple[Case, int], tuple[float, str]] = {}
    print("| heuristic | row | with, s | without, s |\n| --- | --- | --- | --- |")
    for name in given.only:
        switch = SWITCHES[name]
        cases = (case for row in rows if row.number == switch.row for case in row.cases)
        if case := next((one for one in cases if all(word in str(one) for word in switch.case.split())), None):
            instance = bench.instance(case, switch.seed)
            if (key := (case, switch.seed)) not in with_all:
                with_all[key] = time_solve(case, instance, "", _CAP_SECONDS)
            seconds, shown = with_all[key]
            without = time_solve(case, instance, name, max(2 * seconds, 5))[1]
            where = f"{switch.row} {switch.case}".rstrip() + f", seed {switch.seed}" * (switch.seed != 1)
            print(f"| {name} | {where} | {shown} | {without} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--without"]:  # one solve, as `time_solve` starts it
        if sys.argv[2]:
            switch_off(SWITCHES[sys.argv[2]])
        del sys.argv[1:3]
        resolve_name("clscn_decomp._cli:main")()
    else:
        main()
