"""Takes measurements, checks them, and keeps each in a results file so that none is taken twice."""

import csv
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict, dataclass, field, replace
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

from .processes import CLSCN, CORES, HERE, run_metered, slow_motion
from .rows import OURS, RELEASE, STRENGTHENED, Case

RELEASE_COMMIT = "e871324814fcc422af46961538eee90c56c3fa3a"
_MAKERS = {family: [*CLSCN, "generate", family] for family in ("paper", "regional", "national")}
_MAKERS["battery"] = [*CLSCN, "generate", "battery", "--full"]
_OVERHEAD_SECONDS = 600  # for what no time limit covers: exporting and loading a MIP, verifying and writing a plan


@dataclass(frozen=True)
class Measurement:
    status: str  # that of summary.json, or out_of_memory, failed, wrong or not_run
    seconds: float = 0
    objective: float | None = None
    bound: float | None = None
    limit: float = 0
    peak_bytes: list[int] = field(default_factory=list)
    trace: list[tuple[float, float | None, float | None]] = field(default_factory=list)  # seconds, objective, bound
    detail: str = ""

    @property
    def reached(self) -> bool:
        return self.status == "optimal"

    @property
    def sound(self) -> bool:
        return self.status not in ("failed", "wrong", "not_run")

    @property
    def first_plan(self) -> float | None:
        return next((seconds for seconds, objective, _ in self.trace if objective is not None), None)

    def __str__(self) -> str:
        if self.reached or not self.sound:
            return f"{self.seconds:.1f} s" if self.reached else f"{self.status} {self.detail}".strip()
        gap = relative_gap(self.objective, self.bound)
        state = "no plan" if self.objective is None else "no bound" if gap is None else f"gap {100 * gap:.3g}%"
        return f"{state} at {self.seconds:.1f} s" + f" ({self.status})" * (self.status != "time_limit")


def relative_gap(objective: float | None, bound: float | None) -> float | None:
    return None if objective is None or bound is None else (objective - bound) / max(1, abs(objective))


@dataclass
class Bench:
    work: Path  # keeps the generated instances, and the release if it has to be installed
    results: Path
    memory: int = 0  # the cap on each process, in bytes
    release: list[str] | None = None  # its command
    measuring: bool = True  # or only reading `results`

    def __post_init__(self) -> None:
        self.work.mkdir(parents=True, exist_ok=True)
        self.results.parent.mkdir(parents=True, exist_ok=True)
        self.known: dict[tuple[object, ...], Measurement] = {}
        self.faults = 0
        text = self.results.read_text() if self.results.exists() else ""
        for line in text.split("\n")[:-1]:  # the last piece is empty, or a line that was cut short
            if "run" in (entry := json.loads(line)):
                run, found = tuple(entry.pop("run")), Measurement(**entry)
                if found.sound or not self.measuring:
                    self.known[run] = found
        if self.measuring:
            if not text.endswith("\n") and text:
                os.truncate(self.results, text.rfind("\n") + 1)  # JSON is ASCII, so characters are bytes
            self._write(_machine())

    def measure(self, case: Case, seed: int, solver: str, limit: float, ranks: int = 1, repeat: int = 0) -> Measurement:
        """A run that was stopped sooner than `limit` is taken again."""
        run = (str(case), seed, solver, ranks, repeat)
        found = self.known.get(run)
        if self.measuring and (not found or (found.status == "time_limit" and found.limit < limit)):
            print(
                f"{case}, seed {seed}, {solver} on {ranks}, limit {limit:.1f} s: ", end="", file=sys.stderr, flush=True
            )
            with TemporaryDirectory(dir=self.work, ignore_cleanup_errors=True) as scratch:
                take = self._solve if solver in (OURS, RELEASE) else self._solve_mip
                found = replace(take(case, self.instance(case, seed), solver, limit, ranks, Path(scratch)), limit=limit)
            if fault := self._contradiction(case, run, found):
                found = replace(found, status="wrong", detail=fault)
            print(found, file=sys.stderr)
            self.known[run] = found
            self._write({"run": run, **asdict(found)})
        self.faults += bool(found and not found.sound)
        return found or Measurement("not_run")

    def instance(self, case: Case, seed: int) -> Path:
        if case.folder:
            return case.folder
        name, *flags = case.instance.split()
        folder = self.work / "-".join([name, *(flag.strip("-") for flag in flags), f"seed{seed}"])
        if not folder.exists():
            maker = _MAKERS.get(name, [sys.executable, str(HERE.parent / "make_shape.py"), name])
            shutil.rmtree(draft := self.work / f"draft-{folder.name}", ignore_errors=True)
            subprocess.run([*maker, draft, *flags, f"--seed={seed}"], check=True, stdout=subprocess.DEVNULL)
            draft.rename(folder)
        return folder

    def _release(self) -> list[str]:
        """Unless its command was given, the release is installed from this repository into a venv of its own."""
        if not self.release:
            venv = self.work / "release"
            if not (venv / "installed").exists():
                archive = self.work / "release.tar.gz"
                source = f"{archive}[mpich]"
                subprocess.run(["git", "archive", "-o", archive, RELEASE_COMMIT], cwd=HERE.parents[1], check=True)
                subprocess.run([sys.executable, "-m", "venv", "--clear", venv], check=True)
                subprocess.run([venv / "bin/python", "-I", "-m", "pip", "install", "--quiet", source], check=True)
                (venv / "installed").touch()
            self.release = [str(venv / "bin/python"), "-I", "-m", "clscn_decomp"]
        return self.release

    def _solve(self, case: Case, instance: Path, solver: str, limit: float, ranks: int, scratch: Path) -> Measurement:
        clscn, out, slower = CLSCN if solver == OURS else self._release(), scratch / "result", slow_motion(ranks)
        flags = [*case.flags.split(), "--gap", case.gap, "--time-limit", limit * slower, "--out", out]
        flags += ["--checkpoint-every", 10 * slower] * (slower > 1)
        timeout = (limit + _OVERHEAD_SECONDS) * slower
        ended = run_metered([*clscn, "solve", instance, *flags], scratch, timeout, ranks, self.memory)
        if ended.code not in (0, 4):  # 4: no plan in the time given
            return Measurement("failed", ended.seconds, detail=ended.last_words)
        summary = json.loads((out / "summary.json").read_bytes())
        with (out / "iterations.csv").open(newline="", encoding="utf-8-sig") as file:
            trace = [
                (float(step["seconds"]) / slower, _number(step["objective"]), _number(step["bound"]))
                for step in csv.DictReader(file)
            ]
        status, objective, bound = summary["status"], summary["objective"], summary["bound"]
        found = Measurement(status, ended.seconds, objective, bound, limit, ended.peak_bytes, trace)
        if objective is not None and solver == OURS:
            check = run_metered([*CLSCN, "verify", instance, out], scratch, _OVERHEAD_SECONDS)
            if check.code:
                return replace(found, status="wrong", detail=f"verify: {check.last_words}")
        if found.reached and (relative_gap(objective, bound) or 0) > case.gap + 1e-7:
            return replace(found, status="wrong", detail="it says optimal short of the gap")
        return found

    def _solve_mip(self, case: Case, instance: Path, solver: str, limit: float, _: int, scratch: Path) -> Measurement:
        model, log = scratch / "model.mps", scratch / "trace.jsonl"
        flags = case.flags.split() + ["--strengthen"] * solver.startswith(STRENGTHENED)
        ended = run_metered([*CLSCN, "export", instance, model, *flags], scratch, _OVERHEAD_SECONDS, 1, self.memory)
        if ended.code:
            return Measurement("failed", detail=f"export: {ended.last_words}")
        program = "scip" if solver.endswith("SCIP") else "highs"
        command = [sys.executable, HERE / "mip.py", program, model, case.gap, limit, log]
        ended = run_metered(command, scratch, limit + _OVERHEAD_SECONDS, 1, self.memory)
        steps = [json.loads(line) for line in log.read_text().split("\n")[:-1]] if log.exists() else []
        seconds, objective, bound, status = steps[-1] if steps else (0, None, None, "failed")
        if ended.code not in (0, 128 + signal.SIGALRM):
            no_memory = any(sign in ended.output for sign in ("bad_alloc", "MemoryError", "nsufficient memory"))
            status = "out_of_memory" if no_memory else "failed"
        seconds, detail = limit if status == "time_limit" else seconds, ended.last_words * (status == "failed")
        trace = [tuple(step[:3]) for step in steps]
        return Measurement(status, seconds, objective, bound, limit, ended.peak_bytes, trace, detail)

    def _contradiction(self, case: Case, run: tuple[object, ...], found: Measurement) -> str:
        """Whether a bound lies above a plan: this run's against the known optimum, or another run of the instance."""
        others = {
            str(key[2]): (it.bound, it.objective) for key, it in self.known.items() if key[:2] == run[:2] and it.sound
        }
        for name, (lower, upper) in (others | {"the known optimum": case.known or (None, None)}).items():
            for bound, cost in ((lower, found.objective), (found.bound, upper)):
                if bound is not None and cost is not None and bound > cost + 1e-3 + 1e-6 * abs(cost):
                    return f"against {name}: a bound of {bound} lies above a cost of {cost}"
        return ""

    def _write(self, entry: dict[str, object]) -> None:
        with self.results.open("a") as file:
            file.write(json.dumps(entry) + "\n")


def _number(cell: str) -> float | None:
    return float(cell) if cell else None


def _machine() -> dict[str, object]:
    """The hardware and the versions that the measurements depend on."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    commit = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=HERE, capture_output=True, text=True)
    return {
        "processor": names[0].partition(": ")[2] if names else platform.processor(),
        "cores": CORES,
        "platform": platform.platform(),
        "python": platform.python_version(),
        "commit": commit.stdout.strip(),
        "packages": {package.name: package.version for package in metadata.distributions()},
    }
