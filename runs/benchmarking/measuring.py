"""Takes measurements, checks them, and appends each to the results file."""

import csv
import json
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from .cases import Case
from .processes import CLSCN, HERE, run_metered, slow_motion

OURS, MIPS = "clscn", ("big-M", "strengthened")
_OVERHEAD_SECONDS = 600  # for what no time limit covers: exporting and loading a MIP, verifying and writing a plan
_GOOD_PLAN = 0.02  # the first plan that counts costs at most this much more than the last


@dataclass(frozen=True)
class Measurement:
    status: str  # that of summary.json, or out_of_memory, failed or wrong
    seconds: float = 0
    objective: float | None = None
    bound: float | None = None
    first_plan: float | None = None  # seconds
    peak_bytes: list[int] = field(default_factory=list)  # by rank
    limit: float = 0
    fault: str = ""  # why it has failed or is wrong

    @property
    def reached(self) -> bool:
        return self.status == "optimal"

    @property
    def gap(self) -> float | None:
        if self.objective is None or self.bound is None:
            return None
        return (self.objective - self.bound) / max(1, abs(self.objective))

    @property
    def progress(self) -> str:
        """How far a run got that did not reach the gap."""
        state = (
            "no plan" if self.objective is None else "no bound" if self.gap is None else f"gap {100 * self.gap:.3g}%"
        )
        return state if self.status == "time_limit" else f"{state}, {self.status.replace('_', ' ')}"

    def __str__(self) -> str:
        if self.fault:
            return f"{self.status}: {self.fault}"
        return f"{self.seconds:.1f}" if self.reached else f"{self.seconds:.1f} ({self.progress})"


class Bench:
    def __init__(self, work: Path, results: Path, memory: int, resume: bool, solve_flags: str = "") -> None:
        """`memory` caps each process, in bytes. `solve_flags` are added to `clscn solve`."""
        self._work, self._results, self._memory, self._solve_flags = work, results, memory, solve_flags
        for folder in (work, results.parent):
            folder.mkdir(parents=True, exist_ok=True)
        described = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=HERE, capture_output=True, text=True)
        self._commit = described.stdout.strip()
        self._taken: dict[tuple[str, str, int], Measurement] = {}  # by problem, solver and ranks
        self.faults = 0
        for line in results.read_text().splitlines() if resume and results.exists() else ():
            entry = json.loads(line)
            self._taken[entry["problem"], entry["solver"], entry["ranks"]] = Measurement(**entry["found"])

    def measure(self, case: Case, seed: int, solver: str, limit: float, ranks: int = 1) -> Measurement:
        """An earlier measurement is used again, unless it was faulty or was stopped sooner than `limit`."""
        problem = f"{case.name}, {case.scenarios} scenarios, gap {case.gap:g}, seed {seed}"
        label = f"{solver} {self._solve_flags}".strip() if solver == OURS else solver
        found = self._taken.get((problem, label, ranks))
        if found and not found.fault and (found.status != "time_limit" or found.limit >= limit):
            return found
        print(f"{problem}, {label}, ranks {ranks}: ", end="", file=sys.stderr, flush=True)
        instance = case.instance(seed, self._work)
        with TemporaryDirectory(dir=self._work.resolve(), ignore_cleanup_errors=True) as scratch:
            if solver == OURS:
                found = self._solve(case, instance, limit, ranks, Path(scratch))
            else:
                found = self._solve_mip(case, instance, limit, solver == "strengthened", Path(scratch))
        if fault := self._contradiction(case, problem, found):
            found = replace(found, status="wrong", fault=fault)
        self._taken[problem, label, ranks] = found = replace(found, limit=limit)
        self.faults += bool(found.fault)
        entry = {"problem": problem, "solver": label, "ranks": ranks, "commit": self._commit, "found": asdict(found)}
        with self._results.open("a") as file:
            file.write(json.dumps(entry) + "\n")
        print(found, file=sys.stderr)
        return found

    def _solve(self, case: Case, instance: Path, limit: float, ranks: int, scratch: Path) -> Measurement:
        out, slower = scratch / "result", slow_motion(ranks)
        flags = [*case.flags.split(), "--gap", case.gap, "--time-limit", limit * slower, *self._solve_flags.split()]
        flags += ["--checkpoint-every", 10 * slower] * (slower > 1)
        timeout = (limit + _OVERHEAD_SECONDS) * slower
        ended = run_metered([*CLSCN, "solve", instance, *flags, "--out", out], scratch, timeout, ranks, self._memory)
        if ended.code not in (0, 4):  # 4 means that there was no plan in the time given
            return Measurement("failed", ended.seconds, fault=ended.last_words)
        summary = json.loads((out / "summary.json").read_bytes())
        cost = summary["objective"]
        found = Measurement(summary["status"], ended.seconds, cost, summary["bound"], peak_bytes=ended.peak_bytes)
        if cost is None:
            return found
        if (check := run_metered([*CLSCN, "verify", instance, out], scratch, _OVERHEAD_SECONDS)).code:
            return replace(found, status="wrong", fault=f"verify ended with {check.last_words}")
        if found.reached and (found.gap is None or found.gap > case.gap + 1e-7):
            return replace(found, status="wrong", fault="it says optimal, but has not reached the gap")
        with (out / "iterations.csv").open(newline="", encoding="utf-8-sig") as file:
            plans = [
                (float(row["seconds"]), float(row["objective"])) for row in csv.DictReader(file) if row["objective"]
            ]
        good = (seconds / slower for seconds, objective in plans if objective <= cost + _GOOD_PLAN * abs(cost))
        return replace(found, first_plan=next(good, found.seconds))

    def _solve_mip(self, case: Case, instance: Path, limit: float, strengthened: bool, scratch: Path) -> Measurement:
        model, log = scratch / "model.mps", scratch / "progress.jsonl"
        export = [*CLSCN, "export", instance, model, *case.flags.split(), *["--strengthen"] * strengthened]
        if (ended := run_metered(export, scratch, _OVERHEAD_SECONDS, memory=self._memory)).code:
            return Measurement("failed", fault=f"export ended with {ended.last_words}")
        command = [sys.executable, HERE / "mip.py", model, case.gap, limit, log]
        ended = run_metered(command, scratch, limit + _OVERHEAD_SECONDS, memory=self._memory)
        lines = log.read_text().split("\n")[:-1] if log.exists() else []  # the last piece is empty, or was cut short
        seconds, objective, bound, status = json.loads(lines[-1]) if lines else (0, None, None, "failed")
        if ended.code not in (0, 128 + signal.SIGALRM):
            status = "out_of_memory" if "bad_alloc" in ended.output or "MemoryError" in ended.output else "failed"
        seconds, fault = limit if status == "time_limit" else seconds, ended.last_words if status == "failed" else ""
        return Measurement(status, seconds, objective, bound, peak_bytes=ended.peak_bytes, fault=fault)

    def _contradiction(self, case: Case, problem: str, found: Measurement) -> str:
        """Says so if a bound lies above a plan's cost, between this run and the known optimum or another run."""
        intervals = {"the known optimum": case.optimum}
        for (other, solver, ranks), run in self._taken.items():
            if other == problem and not run.fault:
                intervals[f"{solver}, ranks {ranks}"] = run.bound, run.objective
        for name, (lower, upper) in intervals.items():
            for bound, cost in ((lower, found.objective), (found.bound, upper)):
                if bound is not None and cost is not None and bound > cost + 1e-3 + 1e-6 * abs(cost):
                    return f"against {name}, a bound of {bound} lies above a cost of {cost}"
        return ""
