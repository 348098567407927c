"""What a release is asked to do, and how its names are read. `record.py` and the tests share it.

Outside pytest this uses the public interface alone, so that it runs under any release.
"""

import csv
import inspect
import json
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.parquet

import clscn_decomp as clscn
from clscn_decomp import mpisppy_model
from support.cases import CASES, PAPER
from support.random_extensions import random_extended
from support.tables import write_tables

COMMAND = [sys.executable, "-m", "clscn_decomp"]
POLICIES, METHODS = ("static", "adaptive"), ("benders", "ph", "monolithic")
FORMS = ("csv", "tsv", "csv-gz", "parquet")
EXTENDED = CASES / "extensions"  # has every optional table and column
RULES = {"alpha": 0.75, "beta": 0.7, "carbon_price": 0.5, "carbon_cap": 900, "budget": 400, "discount_rate": 0.1}
FLAGS = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in RULES.items())

# Each writes the folder of its name, in a working folder that `prepare` has filled.
RUNS = {
    **{
        f"{policy}-{method}": f"solve extended {FLAGS} --policy {policy} --method {method}"
        for policy in POLICIES
        for method in METHODS
    },
    "hedged": f"solve extended {FLAGS} --policy adaptive --hedging-rounds 2",
    "defaults": "solve shop",
    "holdout": "solve shop --holdout 0.25",
    "infeasible": "solve extended --budget 50",
    "calibrated": "calibrate shop --alpha 0.6 --beta 0.6 --lower-bound",
    "compared": f"compare extended {FLAGS}",
    "swept": "sweep extended --alpha 0.5,0.75 --carbon-price 0,2",
}
EVALUATED = ("static-benders", "adaptive-benders")


def run(arguments, folder, code=0):
    """`record.py` starts the command. The tests run it in their own process, which spares a second each time."""
    if "PYTEST_CURRENT_TEST" in os.environ:
        from support import in_process

        return in_process.clscn(*shlex.split(arguments), code=code, cwd=folder or ".").stdout
    done = subprocess.run([*COMMAND, *shlex.split(arguments)], cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == code, f"clscn {arguments}: exit code {done.returncode}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def prepare(folder):
    """Write the inputs of RUNS."""
    shutil.copytree(EXTENDED, folder / "extended")
    (folder / "shop").mkdir()
    shop = {
        "sites": {"site": ["Mill", "Depot", "Town"], "kind": ["plant", "dc", "market"], "fixed_cost": [100, 50, None]},
        "freight": {"unit_cost": [1]},
        "demand": {"scenario": range(80), "market": ["Town"] * 80, "quantity": [10 + k * 37 % 80 for k in range(80)]},
    }
    write_tables(shop, folder / "shop")
    cells = [f"{m},{p},{t}" for m in ("M", "007") for p in "AB" for t in ("2026-01", "2026-02")]
    rows = [f"new{k},{cell},{5 + 2 * k + place % 3}\n" for k in range(6) for place, cell in enumerate(cells)]
    (folder / "fresh.csv").write_text("scenario,market,product,period,quantity\n" + "".join(rows))


def perform(name, folder):
    run(f"{RUNS[name]} --out {name}", folder, code=3 if name == "infeasible" else 0)
    if name in EVALUATED:
        run(f"evaluate extended {name} --demand fresh.csv", folder)


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def assert_holds(found, stored):
    """Everything in `stored` is in `found` too, which may have more keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    else:
        assert (
            math.isclose(found, stored, rel_tol=1e-9, abs_tol=1e-12) if isinstance(stored, float) else found == stored
        ), (found, stored)


def names_in(folder):
    """Each file of an output folder, with its JSON keys or its columns. A checkpoint is for clscn alone to read."""
    names = set()
    for path in folder.rglob("*.*"):
        if "checkpoint" in path.relative_to(folder).parts or path.is_dir():
            continue
        inside = []
        if path.suffix == ".json":
            inside = _keys(read_json(path))
        elif path.suffix == ".csv":
            inside = next(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
            inside = inside[:4] if path.name == "iterations.csv" else inside  # then come each method's counts
        elif path.suffix == ".parquet":
            inside = pyarrow.parquet.read_schema(path).names
        names |= {f"{path.relative_to(folder).as_posix()}: {name}" for name in ["", *inside]}
    return names


def _keys(value, prefix=""):
    for entry in value if isinstance(value, list) else ():
        yield from _keys(entry, prefix)
    for key, entry in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        if key != "open":  # its keys are sites
            yield from _keys(entry, f"{prefix}{key}.")


def flags_of(command):
    """The flags in a command's help, and the choices of each as `--flag=choice`."""
    flags = []
    for line in re.findall(r"^  (-\S.*?)(?:  |$)", run(f"{command} --help", None), re.MULTILINE):
        flags += re.findall(r"(?<![\w-])--?[a-z][\w-]*", line)
        for choices in re.findall(r"\[(\S+\|\S+)\]", line):
            flags += [f"{flags[-1]}={choice}" for choice in choices.split("|")]
    return flags


def python_names():
    """Every public name, with its parameters as they are written in a signature if it is a function."""
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (clscn, mpisppy_model)
        for name in module.__all__
    }
    for name, owner in list(found.items()):
        if inspect.isclass(owner):
            members = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())} - set(dir(Exception))
            found |= {f"{name}.{key}": getattr(owner, key, None) for key in sorted(members) if key[0] != "_"}
    return {
        name: _parameters(value) if inspect.isroutine(value) or value is clscn.Fault else []
        for name, value in found.items()
    }


def _parameters(function):
    """A parameter that can be passed by position has its place in front."""
    return [
        ("" if one.kind == one.KEYWORD_ONLY else f"{place}: ") + str(one.replace(annotation=one.empty))
        for place, one in enumerate(inspect.signature(function).parameters.values())
    ]


def varied_instances():
    """Instances by name, which between them use every table in many combinations."""
    for folder in sorted(path.parent for kind in ("exact", "awkward") for path in CASES.glob(f"{kind}/*/sites.csv")):
        yield folder.relative_to(CASES).as_posix(), clscn.read_instance(folder)
    yield "paper", clscn.read_instance(PAPER)
    for seed in range(30):
        yield f"random {seed}", clscn.Instance.from_tables(random_extended(seed)[0])


def fingerprint(instance):
    return clscn.solve(instance, time_limit=1e-9).summary["instance_sha256"]
