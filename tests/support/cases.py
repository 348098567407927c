"""The instances that the tests share."""

import csv
import json
import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
CASES = ROOT / "tests" / "cases"
EXACT = CASES / "exact"
PAPER = ROOT / "runs" / "paper"


class Case(NamedTuple):
    """A small instance whose optimum lies between `lower` and `upper`. Both are None if it is infeasible."""

    name: str
    policy: str
    alpha: float
    beta: float
    lower: float | None
    upper: float | None

    @property
    def folder(self):
        return EXACT / self.name

    @property
    def arguments(self):
        """The instance and its flags, for a command."""
        return [self.folder, "--alpha", self.alpha, "--beta", self.beta, "--policy", self.policy]

    def assert_solved(self, summary, gap=1e-3):
        """`summary` is the content of summary.json. The known optima are rounded to 0.001."""
        if self.lower is None:
            assert (summary["status"], summary["objective"]) == ("infeasible", None)
            return
        slack = 1e-3 + 1e-6 * abs(self.upper)
        assert summary["status"] == "optimal"
        assert summary["objective"] >= self.lower - slack
        assert summary["bound"] <= self.upper + slack
        assert summary["objective"] - summary["bound"] <= (gap + 1e-9) * max(1, abs(summary["objective"]))


def exact_cases(policy="static"):
    with (EXACT / "expected.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == policy]
    figures = ("alpha", "beta", "lower", "upper")
    return [
        Case(row["case"], policy, *(None if row[name] == "infeasible" else float(row[name]) for name in figures))
        for row in rows
    ]


class ListedCase(NamedTuple):
    """A row of an expected.csv that gives the flags of `clscn solve`."""

    folder: Path
    flags: str
    lower: float | None
    upper: float | None

    assert_solved = Case.assert_solved

    @property
    def name(self):
        return self.folder.name

    @property
    def policy(self):
        return self.keywords.get("policy", "static")

    @property
    def keywords(self):
        """The flags as keywords of `solve`."""
        keywords = {}
        for flag, value in re.findall(r"--(\S+) ?(?!--)(\S*)", self.flags):
            try:
                keywords[flag.replace("-", "_")] = json.loads(value or "true")
            except ValueError:
                keywords[flag.replace("-", "_")] = value
        return keywords


def known_cases(collection):
    """The cases of one folder in tests/cases."""
    with (CASES / collection / "expected.csv").open(newline="") as file:
        return [
            ListedCase(
                CASES / collection / row["case"],
                row.get("flags") or "--policy {policy} --alpha {alpha} --beta {beta}".format(**row),
                *(None if row[name] == "infeasible" else float(row[name]) for name in ("lower", "upper")),
            )
            for row in csv.DictReader(file)
        ]


def exact_case(name, policy="static"):
    return next(case for case in exact_cases(policy) if case.name == name)


def corner_shop(plant="Mill"):
    """Tables small enough to solve by hand.

    Demand is 10, 20, 30 or 40, equally likely. A plan costs 150 for the two sites and 2 + 1 + 1 for each unit, so
    serving three scenarios of the four costs 150 + 4 × 30 = 270, and serving all costs 310.
    """
    return {
        "sites": {"site": [plant, "Depot", "Town"], "kind": ["plant", "dc", "market"], "fixed_cost": [100, 50, None]},
        "costs": {"activity": ["produce"], "unit_cost": [2]},
        "freight": {"unit_cost": [1]},
        "demand": {"scenario": ["a", "b", "c", "d"], "market": ["Town"] * 4, "quantity": [10, 20, 30, 40]},
    }


def bicycles():
    """The template's network under five outlooks, with a row in every table."""
    from clscn_decomp._files.input.example import example_tables

    tables = example_tables()
    levels = {"slump": 0.7, "slow": 0.9, "base": 1.0, "brisk": 1.15, "boom": 1.3}
    cells = {column: values[: tables["demand"]["scenario"].count("1")] for column, values in tables["demand"].items()}
    demand = {column: values * len(levels) for column, values in cells.items()}
    demand["scenario"] = [name for name in levels for _ in cells["quantity"]]
    demand["quantity"] = [round(level * units) for level in levels.values() for units in cells["quantity"]]
    return tables | {
        "demand": demand,
        "scenarios": {"scenario": list(levels), "probability": [0.1, 0.2, 0.4, 0.2, 0.1]},
        "site_counts": {"kind": ["dc"], "least": [1], "most": [2]},
        "service_groups": {"group": ["fleets"], "market": ["Munich"], "product": ["cargo bike"], "alpha": [0.99]},
    }
