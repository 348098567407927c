"""The extensive form for other programs: as an LP or MPS file, and as a scenario for mpi-sppy's own drivers."""

import re
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._engine import pyomo_api as pyo
from clscn_decomp._engine.compile import to_pyomo
from clscn_decomp._engine.extensive import ExtensiveForm, add_scenario, extensive_form
from clscn_decomp._engine.solver import Label
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Uncancelled

from .build import build_model

_LONGEST_NAME = 86  # CBC takes 100 characters, with Pyomo's prefix and our count of repeats


def export(problem: Problem, options: Options, path: Path) -> None:
    """Write the MIP as an LP or MPS file, by the path's suffix."""
    import pyomo.environ  # noqa: F401  (registers the writers)
    from pyomo.opt import ProblemFormat

    kind = path.suffix.lower().lstrip(".")
    if kind not in ("lp", "mps"):
        raise InstanceError([Fault(f"Cannot tell the format of '{path.name}'.", "End the name in .lp or .mps.")])
    program = build_model(problem, options, Uncancelled(), strong=options.strengthen).program
    model, _ = to_pyomo(extensive_form(program, Uncancelled(), strong=options.strengthen), "clscn")
    if kind == "lp":
        model.write(str(path), format=ProblemFormat.cpxlp, io_options={"labeler": _Labeler()})
    else:
        settings = {"labeler": _Labeler(), "skip_objective_sense": True}
        model.write(str(path), format=ProblemFormat.mps, io_options=settings, int_marker=True)


def scenario_model(name: str, problem: Problem, options: Options) -> tuple[Any, list[Any]]:
    """A problem's only scenario as a Pyomo model, and the components of its first stage, whose cost is `fixed_cost`."""
    program = build_model(problem, options, Uncancelled()).program
    form, served = ExtensiveForm(program.structure, program.labels), []
    for constraint in program.chance:
        label = Label("served" if constraint.name == "demand" else f"served_{constraint.name}")
        served.append(int(form.add_columns(0, 0, np.ones(1), True, [label].copy)[0]))
    add_scenario(form, program, 0, served)
    model, variables = to_pyomo(form, name)
    first = variables[: len(form.first)]
    costs = zip(program.structure.first.cost.tolist(), first, strict=True)
    model.fixed_cost = pyo.Expression(expr=pyo.quicksum(cost * y for cost, y in costs))
    for y in first:  # mpi-sppy needs a value for each, and a solver gives none to one that it never sees
        y.set_value(y.lb)
    return model, [
        model.component(family) for family in dict.fromkeys(label.family for label in program.labels.first())
    ]


class _Labeler:
    """Names that LP and MPS readers accept, as close to the user's as they allow, and never the same twice."""

    def __init__(self) -> None:
        self._seen: Counter[str] = Counter()

    def __call__(self, component: Any) -> str:
        name = unicodedata.normalize("NFKD", component.name).translate(str.maketrans("[]", "()", "'"))
        name = re.sub(r"[^A-Za-z0-9(),._]", _spelled, re.sub("[\u0300-\u036f]", "", name).replace(",)", ")"))
        if len(name) > _LONGEST_NAME:
            name = f"{name[: _LONGEST_NAME // 2 - 1]}..{name[1 - _LONGEST_NAME // 2 :]}"
        self._seen[name] += 1
        return name if self._seen[name] == 1 else f"{name}#{self._seen[name]}"


def _spelled(character: re.Match[str]) -> str:
    """A letter of another script by its code, so that such names can still be told apart."""
    return f"u{ord(character[0]):04X}" if character[0].isalnum() else "_"
