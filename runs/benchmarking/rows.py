"""The speed and memory targets, as data."""

import csv
from dataclasses import dataclass, replace
from pathlib import Path

OURS, RELEASE, BIG_M, STRENGTHENED = "ours", "release", "big-M", "strengthened"
MIPS = (BIG_M, STRENGTHENED)
OPPONENTS = (*MIPS, RELEASE, *(f"{mip}-SCIP" for mip in MIPS))
POLICIES = ("static", "adaptive")
MINIMUMS = Path(__file__).resolve().parents[2] / "tests" / "cases" / "minimums"


@dataclass(frozen=True)
class Case:
    """An instance and how to solve it."""

    instance: str  # a family, a shape or "battery", then the flags of its generator; or the name of a stored case
    flags: str
    gap: float
    folder: Path | None = None  # of a stored case, which has no seeds
    known: tuple[float, float] | None = None  # the optimum lies between these

    @property
    def policy(self) -> str:
        return "adaptive" if "adaptive" in self.flags else "static"

    def __str__(self) -> str:
        return f"{self.instance}: {self.flags} --gap {self.gap:g}"


@dataclass(frozen=True)
class Target:
    """Our time, less `slack` seconds, is at most the opponent's divided by `multiple`. An opponent has one rank."""

    opponent: str
    multiple: float
    on: Case | None = None  # the opponent's case, if it is not ours
    slack: float = 0
    mean: bool = False  # judge the geometric mean over the cases, not the worst of them
    over: float = 0  # a case counts only if the opponent takes more seconds than this
    only: str = ""  # the one instance that this is for


@dataclass(frozen=True)
class Row:
    """Every case must reach its gap, and every target be met."""

    number: int
    cases: list[Case]
    targets: list[Target]
    ranks: int = 1
    gigabytes: float | None = None  # the most that a rank may hold
    limit: float | None = None  # seconds for a run of ours, in place of --cap
    slowest: bool = False  # take only the case that is slowest on one rank


def made(instance: str, policy: str, gap: float, alpha: float = 0.9) -> Case:
    return Case(instance, f"--policy {policy} --alpha {alpha} --beta 0.8", gap)


def family(name: str, scenarios: int, policy: str, gap: float, demand: str = "lognormal", flags: str = "") -> Case:
    return made(f"{name} --scenarios {scenarios} --demand {demand} {flags}".strip(), policy, gap)


def battery(scenarios: int) -> Case:
    return Case(f"battery --scenarios {scenarios}", "--policy adaptive --alpha 0.9 --discount-rate 0.08", 0.002)


def stored(folder: Path | None, table: str = "expected.csv", prefix: str = "") -> list[Case]:
    """The cases that a table lists, with the columns case, lower, upper, and flags or alpha."""
    if folder is None or not (folder / table).exists():
        return []
    with (folder / table).open(newline="") as file:
        lines = [line for line in csv.DictReader(file) if line["case"].startswith(prefix)]
    return [
        Case(
            line["case"],
            line.get("flags") or f"--alpha {line['alpha']}",
            1e-4,
            folder / line["case"],
            (float(line["lower"]), float(line["upper"])),
        )
        for line in lines
    ]


def all_rows(outside: Path | None) -> list[Row]:
    """`outside` has the published cases, which belong to their authors. Rows may share a number."""

    def mips(multiple: float, on: Case | None = None) -> list[Target]:
        return [Target(mip, multiple, on) for mip in MIPS]

    def no_minimums(name: str, scenarios: int, gap: float) -> Case:
        return family(name, scenarios, "adaptive", gap, flags="--no-minimums")

    def shape(number: int, name: str, gap: float, multiple: float) -> list[Row]:
        return [Row(number, [made(name, policy, gap)], [Target(RELEASE, multiple)]) for policy in POLICIES]

    def ranks(number: int, cases: list[Case], two: float, sixteen: float) -> list[Row]:
        gains = {2: two, 16: sixteen}
        return [Row(number, cases, [Target(OURS, gains[n])], ranks=n, slowest=len(cases) > 1) for n in gains]

    paper, regional = family("paper", 1000, "static", 0.0025), family("regional", 1000, "static", 0.0075)
    no_slower = [Target(OURS, 1 / 1.1)]
    ccndp, netdes = (stored(outside, "expected-networks.csv", name) for name in ("ccndp", "netdes"))
    unsolved = [case for case in netdes if case.known and case.known[1] > 1.01 * case.known[0]]
    published = [
        Target(STRENGTHENED, 10, only="capa-8000"),
        Target(STRENGTHENED, 1, mean=True, over=2),
        Target(STRENGTHENED, 0.5, over=2),
    ]
    return [
        Row(1, [family("paper", 20, "static", 1e-4, "uniform")], [Target(BIG_M, 20), Target(STRENGTHENED, 2)]),
        Row(2, [paper], mips(30)),
        Row(3, [family("paper", 1000, "static", 0.0075, "uniform")], mips(30)),
        Row(4, [regional], mips(20)),
        Row(5, [no_minimums("paper", 100, 0.001)], mips(100)),
        Row(6, [family("paper", 1000, "adaptive", 0.01)], mips(1, family("paper", 30, "adaptive", 0.01))),
        Row(7, [no_minimums("regional", 1000, 0.005)], mips(5, no_minimums("regional", 20, 0.005))),
        Row(8, [family("paper", 10_000, "static", 0.0025)], [Target(OURS, 1 / 10, paper)], gigabytes=1.5),
        Row(
            8,
            [no_minimums("paper", 10_000, 0.001)],
            [Target(OURS, 1 / 10, no_minimums("paper", 1000, 0.001))],
            gigabytes=1.5,
        ),
        Row(9, [family("paper", 200, "adaptive", 0.001)], no_slower, ranks=2),
        *(
            Row(10, [family("national", 1000, policy, 0.02)], [Target(OURS, 1 / 20, regional)], gigabytes=4)
            for policy in POLICIES
        ),
        Row(11, stored(outside), published),
        Row(12, [family("regional", 10_000, "static", 0.0075)], no_slower, ranks=2),
        *shape(13, "wide", 0.005, 10),
        *shape(14, "catalogue", 0.005, 5),
        *shape(15, "single", 0.01, 10),
        Row(16, [made("plain", "static", 0.015, alpha=0.5)], [Target(RELEASE, 5)]),
        Row(17, [family("national", 20, "static", 0.001, "uniform")], [Target(RELEASE, 5)]),
        Row(17, [family("national", 1000, "static", 0.003)], [Target(RELEASE, 5)]),
        *shape(18, "tight", 0.005, 1),
        *shape(18, "weekly", 0.005, 1),
        Row(19, stored(MINIMUMS), [Target(STRENGTHENED, 0.5, slack=1)]),
        Row(20, [battery(200)], [Target(STRENGTHENED, 1, battery(1))]),
        Row(21, ccndp, [Target(STRENGTHENED, 20, mean=True)]),
        Row(22, [case for case in netdes if case not in unsolved], [Target(STRENGTHENED, 1)]),
        Row(22, unsolved, [], limit=600),  # with no target, it only shows the plan and the bound
        *ranks(23, [family("regional", 10_000, "adaptive", 0.01)], 1.7, 8),
        *ranks(24, [battery(1000)], 1.7, 8),
        *ranks(25, [family("national", 1000, "static", 0.003)], 1.6, 6),
        *ranks(26, ccndp, 1.6, 6),
    ]


def resized(case: Case, scenarios: int) -> Case:
    """A generated case with another number of scenarios."""
    name, *flags = case.instance.split()
    if "--scenarios" in flags:
        del flags[flags.index("--scenarios") : flags.index("--scenarios") + 2]
    return replace(case, instance=" ".join([name, "--scenarios", str(scenarios), *flags]))
