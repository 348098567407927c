"""Time `clscn solve` and the single MIPs on named cases, and print a Markdown table. Use a quiet machine.

    python runs/benchmark.py battery 'paper-*' --multiple 30
    python runs/benchmark.py national-static --seeds 1 --ranks 1 2 16 --mips
    python runs/benchmark.py 'ccndp-*' --published FOLDER --mips strengthened

Our time is the wall time of the whole process, and `clscn verify` checks each plan. More ranks than cores are emulated.
The first plan is the first that is within 2% of the last, by the solve's log. A MIP comes from `clscn export`, and its
time is that of HiGHS alone, on one thread, to the same gap. The exit code is 1 if a run failed or was wrong.
"""

import argparse
import math
import os
import signal
import statistics
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarking.cases import Case, chosen_cases, parser_for_cases
from benchmarking.measuring import MIPS, OURS, Bench, Measurement
from benchmarking.processes import CORES

MEMORY_GB = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
Runs = Sequence[Measurement]  # one for each seed


def ratio(others: Runs, ours: Runs) -> str:
    """The other runs' time over ours, on the seed whose ratio is the median."""
    if faulty := [run for run in others if run.fault]:
        return str(faulty[0])
    if not all(run.reached for run in ours):
        return str(in_order(others)[len(others) // 2])  # without a time of ours, there is no ratio
    ratios = [(other.seconds / run.seconds, other) for other, run in zip(others, ours, strict=True)]
    times, other = sorted(ratios, key=lambda pair: pair[0])[(len(ratios) - 1) // 2]
    if other.reached:
        return f"{times:.3g}×"
    return f"more than {math.floor(10 * times + 1e-6) / 10:g}× ({other.progress})"


def in_order(runs: Runs) -> list[Measurement]:
    """From the best to the worst. Those that did not reach the gap come last, ordered by the gap that they had."""

    def badness(run: Measurement) -> tuple[bool, bool, float]:
        return bool(run.fault), not run.reached, run.seconds if run.reached else run.gap or math.inf

    return sorted(runs, key=badness)


def figures(runs: Runs) -> dict[str, str]:
    ordered, first_plans = in_order(runs), [run.first_plan or math.inf for run in runs]
    first_plan = statistics.median_high(first_plans)
    peaks = [
        max((peak for run in runs for peak in run.peak_bytes[part]), default=0) for part in (slice(1), slice(1, None))
    ]
    return {
        "median, s": str(ordered[len(runs) // 2]),
        "worst, s": str(ordered[-1]),
        "first plan, s": f"{first_plan:.1f}" if first_plan < math.inf else "none",
        "peak, GB": f"{peaks[0] / 1e9:.2f}" + f"; other ranks {peaks[1] / 1e9:.2f}" * (peaks[1] > 0),
    }


def rows_of(case: Case, bench: Bench, given: argparse.Namespace) -> Iterator[dict[str, str]]:
    """A row for each number of ranks. The MIPs are set against the first of those."""
    seeds, policy = case.seeds_among(given.seeds), case.settings.get("policy", "static")
    about = {
        "case": case.name,
        "scenarios": f"{case.scenarios:,}",
        "policy": f"{policy}",
        "gap": f"{100 * case.gap:g}%",
    }
    first: Runs = []
    for ranks in given.ranks:
        runs, row = [bench.measure(case, seed, OURS, given.time_limit, ranks) for seed in seeds], dict(about)
        if given.ranks != [1]:
            row["ranks"] = f"{ranks}" + " (emulated)" * (ranks > CORES)
        row |= figures(runs)
        if len(given.ranks) > 1:
            row["speed-up"] = ratio(first, runs) if first and all(run.reached for run in runs) else ""
        for mip in given.mips:
            row[f"{mip} MIP"] = ""
            if not first and not any(run.fault for run in runs):
                limits = [min(given.multiple * run.seconds, given.longest) for run in runs]
                others = [bench.measure(case, seed, mip, limit) for seed, limit in zip(seeds, limits, strict=True)]
                row[f"{mip} MIP"] = ratio(others, runs)
        first = first or runs
        yield row


def main(words: Sequence[str] | None = None) -> int:
    parser = parser_for_cases(__doc__)
    add = parser.add_argument
    add("--ranks", nargs="+", type=int, default=[1], metavar="N", help="(default: 1)")
    add("--solve-flags", default="", metavar="TEXT", help="for clscn solve, such as --solve-flags='--method ph'")
    add("--mips", nargs="*", choices=MIPS, default=MIPS, help="(default: both; the flag alone means none)")
    add("--multiple", type=float, default=10, metavar="N", help="of our time, at which a MIP is stopped (default: 10)")
    add("--longest", type=float, default=900, metavar="SECONDS", help="for a MIP, whatever our time (default: 900)")
    add("--memory", type=float, default=0.8 * MEMORY_GB, metavar="GB", help="a process's cap (default: 80%% of all)")
    add("--results", type=Path, metavar="FILE", help="gets each measurement at once (default: results.jsonl in --work)")
    add("--resume", action="store_true", help="take only the measurements that the results file lacks")
    given = parser.parse_args(words)
    cases, results = chosen_cases(parser, given), given.results or given.work / "results.jsonl"
    bench = Bench(given.work, results, int(given.memory * 1e9), given.resume, given.solve_flags)
    if (load := os.getloadavg()[0]) > 0.5:
        print(f"The load average is {load:.1f}: other work would distort the times.", file=sys.stderr)
    rows: list[dict[str, str]] = []
    try:
        for case in cases:
            rows += rows_of(case, bench, given)
    finally:  # a run that is stopped still shows what it has
        for cells in [rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)] if rows else ():
            print(f"| {' | '.join(cells)} |")
    return int(bench.faults > 0)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the run under way is ended too
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("\nStopped. --resume goes on from here.", file=sys.stderr)
        sys.exit(130)
