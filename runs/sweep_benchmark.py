"""Times `clscn sweep` against the same points as separate `clscn solve` commands.

    python runs/sweep_benchmark.py runs/paper --alpha 0.7:0.95:0.05 --beta 0.8,0.9
    python runs/sweep_benchmark.py runs/paper --ranks 2 --alpha 0.7:0.95:0.05 --policy adaptive --gap 0.01

Any other flag, such as --policy or --gap, goes to both commands. Start-up is the time that it takes to load the
solver stack and the instance. The exit code is 1 if the two ways contradict each other, or if a point
is neither optimal nor infeasible.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

LISTS = ("alpha", "beta", "carbon_price", "carbon_cap", "radius", "risk_weight")
START_UP = """
import pathlib, sys
import clscn_decomp._cli.program, clscn_decomp._cli.runner, clscn_decomp._analysis.methods
from clscn_decomp._files.input import read_problem
from clscn_decomp._runtime.launcher import launched_comm
if (comm := launched_comm()) is None or comm.rank == 0:
    read_problem(pathlib.Path(sys.argv[1]))
"""
ROW = "{:<46} {:>16} {:>8} {:>16} {:>8}"


class Spent(NamedTuple):
    wall: float
    cpu: float  # of all ranks


def timed(ranks: int, *arguments: object) -> Spent:
    """Run Python with these arguments."""
    command = [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, *map(str, arguments)]
    started, before = time.monotonic(), os.times()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode not in (0, 3, 4):
        sys.exit(f"Exit code {done.returncode} from {' '.join(command)}\n{done.stderr}")
    after = os.times()
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Spent(time.monotonic() - started, cpu)


def flags_of(values: dict[str, Any]) -> list[str]:
    """A risk flag is refused under the other policy, so it is left out where it is 0."""
    unset = {name for name in ("radius", "risk_weight") if values[name] in ("0", "0.0")}
    given = [name for name in LISTS if values[name] and name not in unset]
    return [f"--{name.replace('_', '-')}={values[name]}" for name in given]


def agree(one: dict[str, Any], other: dict[str, Any]) -> bool:
    if {one["status"], other["status"]} != {"optimal"}:
        return bool(one["status"] == other["status"] == "infeasible")
    cheaper = min(one["objective"], other["objective"])
    return bool(max(one["bound"], other["bound"]) <= cheaper + 1e-6 * max(1, abs(cheaper)))


def outcome(summary: dict[str, Any]) -> str:
    return f"{summary['objective']:,.0f}" if summary["status"] == "optimal" else summary["status"]


def print_totals(together: Spent, apart: list[Spent], start_up: Spent) -> None:
    print(f"\n{f'{len(apart)} points':<34} {'seconds':>12} {'CPU seconds':>12}")
    total = Spent(*map(sum, zip(*apart, strict=True)))
    searching = Spent(*(whole - len(apart) * start for whole, start in zip(total, start_up, strict=True)))
    rows = {
        "separate solves": [f"{value:.1f}" for value in total],
        "  their share of start-up": [f"{1 - rest / whole:.0%}" for rest, whole in zip(searching, total, strict=True)],
        "sweep": [f"{value:.1f}" for value in together],
        "  its share of start-up": [f"{start / whole:.0%}" for start, whole in zip(start_up, together, strict=True)],
        "speed-up": [f"{slow / fast:.2f}" for slow, fast in zip(total, together, strict=True)],
        "speed-up without start-up": [
            f"{slow / (fast - start):.2f}" if min(slow, fast - start) > 0 else "-"
            for slow, fast, start in zip(searching, together, start_up, strict=True)
        ],
    }
    for label, (wall, cpu) in rows.items():
        print(f"{label:<34} {wall:>12} {cpu:>12}")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("instance", type=Path)
    parser.add_argument("--ranks", type=int, default=1, metavar="N")
    for name in LISTS:
        parser.add_argument(f"--{name.replace('_', '-')}", metavar="LIST")
    arguments, shared = parser.parse_known_args()

    def clscn(command: str, values: dict[str, Any], out: Path) -> Spent:
        flags = [*flags_of(values), *shared, "--out", out]
        return timed(arguments.ranks, "-m", "clscn_decomp", command, arguments.instance, *flags)

    start_up = min(timed(arguments.ranks, "-c", START_UP, arguments.instance) for _ in range(2))
    with TemporaryDirectory() as scratch:
        swept, alone, apart, agreed = Path(scratch, "sweep"), Path(scratch, "solve"), [], True
        together = clscn("sweep", vars(arguments), swept)
        print(ROW.format("point", "cost, swept", "seconds", "cost, alone", "seconds"))
        for row in csv.DictReader((swept / "sweep.csv").read_text(encoding="utf-8").splitlines()):
            apart.append(clscn("solve", row, alone / row["folder"]))
            ours, theirs = (json.loads((top / row["folder"] / "summary.json").read_bytes()) for top in (swept, alone))
            agreed &= agree(ours, theirs)
            seconds = f"{ours['seconds']:.2f}", f"{apart[-1].wall:.2f}"
            print(ROW.format(row["folder"], outcome(ours), seconds[0], outcome(theirs), seconds[1]), flush=True)
    print_totals(together, apart, start_up)
    print("The two ways agree." if agreed else "Some point is unfinished, or the two ways contradict each other.")
    return 0 if agreed else 1


if __name__ == "__main__":
    sys.exit(main())
