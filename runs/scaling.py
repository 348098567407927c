"""Time one solve on several numbers of ranks, and show the speed-up and each rank's memory. Use a quiet machine.

    python runs/scaling.py example --ranks 1 2 16 --policy adaptive --gap 0.01

Other flags go to `clscn solve`. More ranks than cores are emulated by benchmarking/many_ranks.py, on Linux.
"""

import argparse
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarking.processes import CLSCN, CORES, run_metered, slow_motion


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instance", type=Path)
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2], metavar="N", help="(default: 1 2)")
    parser.add_argument("--time-limit", type=float, default=300, metavar="SECONDS", help="each solve's (default: 300)")
    arguments, flags = parser.parse_known_args()
    print("| ranks | status | seconds | speed-up | peak of rank 0, MB | of the largest other |\n" + "| --- " * 6 + "|")
    first = 0.0
    for ranks in arguments.ranks:
        with TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            out, slower = Path(scratch, "result"), slow_motion(ranks)
            clock = ["--time-limit", arguments.time_limit * slower, "--checkpoint-every", 10 * slower]
            command = [*CLSCN, "solve", arguments.instance, *clock, *flags, "--out", out]
            ended = run_metered(command, Path(scratch), (arguments.time_limit + 600) * slower, ranks)
            if ended.code:
                sys.exit(f"The solve on {ranks} ranks ended with {ended.last_words}")
            status = json.loads((out / "summary.json").read_bytes())["status"]
        first = first or ended.seconds
        root, *others = (round(peak / 1e6) for peak in ended.peak_bytes)
        name, times = f"{ranks}{' (emulated)' * (ranks > CORES)}", f"{ended.seconds:.1f} | {first / ended.seconds:.2f}×"
        print(f"| {name} | {status} | {times} | {root} | {max(others, default='')} |", flush=True)


if __name__ == "__main__":
    main()
