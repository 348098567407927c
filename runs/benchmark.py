"""Measure the targets of benchmarking/rows.py, one process at a time, and print their table. Use a quiet machine.

    python runs/benchmark.py --rows 1 2 5 --results speed.jsonl
    python runs/benchmark.py --rows 13 14 --seeds 4 --opponents --results ours.jsonl
    python runs/benchmark.py --against-release --results release.jsonl --outside FOLDER

Our time, and the release's, is the wall time of the whole `clscn solve` process. `clscn verify` checks each plan of
ours. A MIP comes from `clscn export`, and its time is its solver's alone, on one thread. An opponent is stopped at the
target's multiple of our time. More ranks than cores are emulated. The exit code is 1 if a run failed or was wrong.
"""

import argparse
import os
import shlex
import signal
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from benchmarking.bench import Bench
from benchmarking.rows import OPPONENTS, Row, all_rows, resized
from benchmarking.verdicts import RELEASE_HEADER, TARGETS_HEADER, Judge

WORK = Path(__file__).resolve().parents[1] / "build" / "benchmark"
MEMORY_GB = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9


def parse_arguments(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--rows", nargs="+", type=int, choices=range(1, 27), metavar="N", help="from 1 to 26 (default: all)")
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], metavar="N", help="(default: 1 2 3)")
    add("--policy", choices=("static", "adaptive"), help="only the cases of this policy")
    add("--scenarios", nargs="+", type=int, metavar="N", help="in place of a generated case's own number")
    add(
        "--repeats",
        type=int,
        metavar="N",
        help="take the median of so many runs (default: 1, or 5 against the release)",
    )
    add(
        "--opponents", nargs="*", choices=OPPONENTS, default=OPPONENTS[:3], help="(default: all but SCIP; or name none)"
    )
    add("--against-release", action="store_true", help="alternate with release 0.1.0 instead (default rows: 1 to 12)")
    add("--release", type=shlex.split, metavar="COMMAND", help="its clscn (default: install it from git into --work)")
    add("--outside", type=Path, metavar="FOLDER", help="the published cases of rows 11, 21, 22 and 26")
    add("--results", type=Path, default=WORK / "results.jsonl", metavar="FILE", help="gets each measurement at once")
    add("--resume", action="store_true", help="add to the results file: do only what it lacks, and what failed")
    add("--report", action="store_true", help="measure nothing: print the table from the results file")
    add("--plot", type=Path, metavar="FILE", help="draw the first seed's gap against time, or time against --scenarios")
    add("--cap", type=float, default=300, metavar="SECONDS", help="for a run of ours (default: 300)")
    add("--longest", type=float, default=900, metavar="SECONDS", help="for an opponent's run (default: 900)")
    add("--memory", type=float, default=0.8 * MEMORY_GB, metavar="GB", help="a process's cap (default: 80%% of all)")
    add("--work", type=Path, default=WORK, metavar="FOLDER", help="keeps the instances (default: build/benchmark)")
    arguments = parser.parse_args(words)
    if arguments.outside and not (arguments.outside / "expected.csv").is_file():
        parser.error(f"{arguments.outside} has no expected.csv")
    if arguments.report and not arguments.results.exists():
        parser.error(f"there is no results file {arguments.results}")
    if arguments.results.exists() and not (arguments.resume or arguments.report):
        parser.error(f"{arguments.results} exists: add --resume, or name another file with --results")
    return arguments


def chosen_rows(given: argparse.Namespace) -> Iterator[Row]:
    for row in all_rows(given.outside):
        cases = [case for case in row.cases if given.policy in (None, case.policy)]
        if row.number in (given.rows or range(1, 13 if given.against_release else 27)) and (cases or not row.cases):
            if given.scenarios and cases and not cases[0].folder:
                yield from (replace(row, cases=[resized(cases[0], count)]) for count in given.scenarios)
            else:
                yield replace(row, cases=cases)


def main(words: Sequence[str] | None = None) -> int:
    given = parse_arguments(words)
    rows = list(chosen_rows(given))
    if not given.report and (load := os.getloadavg()[0]) > 0.5:
        print(f"The load average is {load:.1f}: other work would distort the times.", file=sys.stderr)
    bench = Bench(given.work.resolve(), given.results, int(given.memory * 1e9), given.release, not given.report)
    repeats = given.repeats or (5 if given.against_release else 1)
    judge = Judge(bench, given.seeds, given.opponents, repeats, given.cap, given.longest)
    header = RELEASE_HEADER if given.against_release else TARGETS_HEADER
    lines = [list(header), ["---"] * len(header)]
    try:
        for row in rows:
            lines += judge.against_release(row) if given.against_release else [judge.targets(row)]
    finally:
        print("\n".join(f"| {' | '.join(cells)} |" for cells in lines))
    if given.plot:
        from benchmarking.plots import draw_gaps, draw_times

        draw = draw_times if len(given.scenarios or ()) > 1 else draw_gaps
        single = [row for row in rows if len(row.cases) == row.ranks == 1]
        draw(single, bench, given.seeds[0]).savefig(given.plot, dpi=130)
    return int(bench.faults > 0)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the run under way is ended too
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("\nStopped. --resume goes on from here.", file=sys.stderr)
        sys.exit(130)
