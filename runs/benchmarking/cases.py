"""The cases of the benchmark, and the flags by which a script chooses among them."""

import argparse
import csv
import subprocess
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from tempfile import TemporaryDirectory

import clscn_decomp

from .processes import CLSCN

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "build" / "benchmark"
STATIC, ADAPTIVE = (f"--policy {policy} --alpha 0.9 --beta 0.8" for policy in ("static", "adaptive"))
BATTERY = "--policy adaptive --alpha 0.9 --discount-rate 0.08"


@dataclass(frozen=True)
class Case:
    name: str
    source: str | Path  # a generator's name followed by its flags, or the folder of a stored instance
    scenarios: int  # 0 for a stored instance, until it is chosen
    flags: str  # of `clscn solve` and `clscn export`, each with one value
    gap: float
    optimum: tuple[float | None, float | None] = (None, None)  # it is known to lie between these

    @property
    def settings(self) -> dict[str, str | float]:
        """The flags as keywords of `clscn_decomp.solve`."""
        words = self.flags.split()
        texts = {flag[2:].replace("-", "_"): text for flag, text in zip(words[::2], words[1::2], strict=True)}
        return {name: text if name in ("policy", "wait") else float(text) for name, text in texts.items()}

    def seeds_among(self, seeds: Sequence[int]) -> Sequence[int]:
        """A stored instance is the same for every seed, so it gets only one."""
        return seeds[:1] if isinstance(self.source, Path) else seeds

    def instance(self, seed: int, work: Path) -> Path:
        """The instance's folder. A generated one is written into `work`, unless it is there already."""
        if isinstance(self.source, Path):
            return self.source
        name, *flags = f"{self.source} --scenarios={self.scenarios} --seed={seed}".split()
        folder = work.resolve() / "".join([name, *flags])
        if not folder.exists():
            work.mkdir(parents=True, exist_ok=True)
            with TemporaryDirectory(dir=work) as scratch:  # so that a generator that is stopped leaves nothing
                draft = Path(scratch, "instance")
                subprocess.run([*_generator(name), draft, *flags], check=True, stdout=subprocess.DEVNULL)
                draft.rename(folder)
        return folder


def _generator(name: str) -> list[str | Path]:
    if name in ("paper", "regional", "national", "battery"):
        return [*CLSCN, "generate", name]
    if (script := ROOT / "runs" / "networks" / f"make_{name}.py").exists():
        return [sys.executable, script]
    return [sys.executable, ROOT / "runs" / "make_shape.py", name]


GENERATED = [
    Case("battery", "battery --full", 200, BATTERY, 0.0025),
    Case("battery-default-gap", "battery --full", 200, BATTERY, 0.001),
    Case("battery-waiting", "battery --full", 200, f"{BATTERY} --wait 2031", 0.005),
    Case("battery-1000", "battery --full", 1000, BATTERY, 0.0025),
    Case("drinks", "drinks", 200, "--policy adaptive --alpha 0.95 --discount-rate 0.04", 0.0005),
    Case("drinks-static", "drinks", 200, "--policy static --alpha 0.95 --beta 0.8 --discount-rate 0.04", 0.0005),
    Case("pumps", "pumps", 200, "--policy adaptive --alpha 0.9 --discount-rate 0.07", 0.0005),
    Case("paper-20", "paper --demand=uniform", 20, STATIC, 0.0001),
    Case("paper-uniform", "paper --demand=uniform", 1000, STATIC, 0.0075),
    Case("paper-static", "paper --demand=lognormal", 1000, STATIC, 0.0025),
    Case("paper-static-10000", "paper --demand=lognormal", 10_000, STATIC, 0.0025),
    Case("paper-adaptive", "paper --demand=lognormal", 1000, ADAPTIVE, 0.01),
    Case("paper-adaptive-10000", "paper --demand=lognormal", 10_000, ADAPTIVE, 0.01),
    Case("paper-no-minimums", "paper --demand=lognormal --no-minimums", 100, ADAPTIVE, 0.001),
    Case("regional-static", "regional --demand=lognormal", 1000, STATIC, 0.0075),
    Case("regional-adaptive", "regional --demand=lognormal", 1000, ADAPTIVE, 0.01),
    Case("regional-adaptive-10000", "regional --demand=lognormal", 10_000, ADAPTIVE, 0.01),
    Case("regional-default-gap", "regional --demand=lognormal", 1000, ADAPTIVE, 0.001),
    Case("regional-no-minimums", "regional --demand=lognormal --no-minimums", 1000, ADAPTIVE, 0.005),
    Case("national-static", "national --demand=lognormal", 1000, STATIC, 0.0015),
    Case("national-static-rough", "national --demand=lognormal", 1000, STATIC, 0.02),
    Case("national-adaptive", "national --demand=lognormal", 1000, ADAPTIVE, 0.02),
    *(
        Case(f"{shape}-{policy}", shape, 500 if shape == "single" else 100, flags, 0.01 if shape == "single" else 0.005)
        for shape in ("wide", "catalogue", "single", "tight", "weekly")
        for policy, flags in (("static", STATIC), ("adaptive", ADAPTIVE))
    ),
    Case("plain-low-alpha", "plain", 1000, "--policy static --alpha 0.5 --beta 0.8", 0.015),
]


def stored_cases(folder: Path) -> list[Case]:
    """Those that the folder's tables expected*.csv list, with the columns case, lower, upper, and flags or alpha."""
    rows: list[dict[str, str]] = []
    for table in sorted(folder.glob("expected*.csv")):
        with table.open(newline="", encoding="utf-8-sig") as file:
            rows += csv.DictReader(file)
    listed, cases = Counter(row["case"] for row in rows), []
    for row in rows:
        flags, optimum = row.get("flags") or f"--alpha {row['alpha']}", (float(row["lower"]), float(row["upper"]))
        name = row["case"] if listed[row["case"]] == 1 else "-".join([row["case"], *flags.split()[1::2]])
        cases.append(Case(name, folder.resolve() / row["case"], 0, flags, 1e-4, optimum))
    return cases


def parser_for_cases(description: str | None) -> argparse.ArgumentParser:
    names = ", ".join(case.name for case in GENERATED)
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("cases", nargs="+", metavar="CASE", help=f"names, or patterns such as 'paper-*': {names}, loads1 to loads3")
    add("--published", type=Path, metavar="FOLDER", help="adds the instances that the folder's expected*.csv list")
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], metavar="N", help="(default: 1 2 3)")
    add("--scenarios", type=int, metavar="N", help="in place of a generated case's number")
    add("--gap", type=float, help="in place of the case's gap")
    add("--time-limit", type=float, default=600, metavar="SECONDS", help="for each solve of ours (default: 600)")
    add("--work", type=Path, default=WORK, metavar="FOLDER", help="keeps the instances (default: build/benchmark)")
    return parser


def chosen_cases(parser: argparse.ArgumentParser, given: argparse.Namespace) -> list[Case]:
    """In the order in which they were named."""
    published = stored_cases(given.published) if given.published else []
    if given.published and not published:
        parser.error(f"{given.published} has no expected*.csv that lists a case")
    known, chosen = [*GENERATED, *stored_cases(ROOT / "tests" / "cases" / "minimums"), *published], dict[str, Case]()
    for pattern in given.cases:
        if not (matches := [case for case in known if fnmatchcase(case.name, pattern)]):
            parser.error(f"no case is called {pattern}. There are {', '.join(case.name for case in known)}")
        for case in matches:
            if isinstance(case.source, Path):
                scenarios = len(clscn_decomp.read_instance(case.source).scenarios)
            else:
                scenarios = given.scenarios or case.scenarios
            chosen[case.name] = replace(case, scenarios=scenarios, gap=case.gap if given.gap is None else given.gap)
    return list(chosen.values())
