"""The extensive form for other programs: as an LP or MPS file, and as a scenario for mpi-sppy's drivers."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options
from clscn_decomp._engine.extensive import ExtensiveForm, add_scenario, extensive_form
from clscn_decomp._engine.program import NONE
from clscn_decomp._engine.solver import Label, Program
from clscn_decomp._engine.solver.writing import lp_text, mps_text
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Uncancelled

from .build import Model, build_model

_FORMATS = {".lp": ("\\", lp_text), ".mps": ("*", mps_text)}  # by suffix: what starts a comment, and the writer
_LONGEST_NAME = 90  # CBC takes 100 characters, which leaves room for our count of repeats
# Beyond these, a solver's absolute tolerances are too tight for the rows, or too loose for the costs.
_LARGEST_QUANTITY, _SMALLEST_COST = 1e4, 1e-5


def export(problem: Problem, options: Options, path: Path) -> None:
    """Write the MIP as an LP or MPS file, by the path's suffix."""
    model = build_model(problem, options, Uncancelled(), strong=options.strengthen)
    form = extensive_form(model.program, Uncancelled(), strong=options.strengthen)
    program, unit = _in_suitable_units(form, model)
    units = "" if unit == 1 else f" A plan's quantities count in units of {unit:g}, and the objective is unscaled."
    comment, text = _FORMATS[path.suffix.lower()]
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"{comment} Written by clscn.{units}\n")
        file.writelines(text(program, _names(form.column_labels), _names(form.row_labels)))


def _in_suitable_units(form: ExtensiveForm, model: Model) -> tuple[Program, float]:
    """The MIP, and the power of ten that its quantities count in. Its optimum stays in the instance's money."""
    program, typical, recourse = form.program(), model.program.scenarios.typical, model.program.structure.recourse
    is_share, is_quantity = model.layout.parameters.named("available", "stated"), np.zeros(form.width, dtype=bool)
    for copy in form.copies:
        is_quantity[copy.continuous[(copy.continuous != NONE) & ~recourse.whole]] = True
        is_quantity[copy.parameters[~is_share]] = True
    costs = np.abs(program.cost[is_quantity & (program.cost != 0)])
    too_cheap = len(costs) and np.quantile(costs, 0.1) < _SMALLEST_COST
    if typical < 10 or not (typical > _LARGEST_QUANTITY or too_cheap):
        return program, 1.0
    unit = 10.0 ** math.floor(math.log10(typical))
    columns = np.where(is_quantity, unit, 1.0)
    largest = abs(program.matrix @ sparse.diags_array(columns * is_quantity)).max(axis=1).toarray().ravel()
    rows = 10.0 ** np.floor(np.log10(np.where(largest > 0, largest, 1)))
    scaled = replace(
        program,
        cost=program.cost * columns,
        lower=program.lower / columns,
        upper=program.upper / columns,
        matrix=sparse.csr_array(sparse.diags_array(1 / rows) @ program.matrix @ sparse.diags_array(columns)),
        row_lower=program.row_lower / rows,
        row_upper=program.row_upper / rows,
    )
    return scaled, unit


def _names(parts: Iterable[Callable[[], Iterable[Label]]]) -> list[str]:
    """Names that LP and MPS readers accept, as close to the user's as they allow, and never the same twice."""
    spelled = cache(_spelled)

    @cache
    def within_scenario(family: str, key: tuple[object, ...]) -> str:
        return spelled(family) + (f"({','.join(map(spelled, key)).rstrip(',')})" if key else "")

    names = [
        within_scenario(family, key)
        if scenario is None
        else f"scenario({spelled(scenario)}).{within_scenario(family, key)}"
        for part in parts
        for family, key, scenario in part()
    ]
    half = _LONGEST_NAME // 2 - 1
    names = [name if len(name) <= _LONGEST_NAME else f"{name[:half]}..{name[-half:]}" for name in names]
    if len(set(names)) < len(names):
        seen: Counter[str] = Counter()
        for index, name in enumerate(names):
            seen[name] += 1
            names[index] = name if seen[name] == 1 else f"{name}#{seen[name]}"
    return names


def _spelled(name: object) -> str:
    """In ASCII. Accents are dropped, and a letter of another script goes by its code, so that names stay distinct."""
    text = re.sub("[\u0300-\u036f']", "", unicodedata.normalize("NFKD", str(name)))
    return re.sub(r"[^A-Za-z0-9(),._]", lambda found: f"u{ord(found[0]):04X}" if found[0].isalnum() else "_", text)


def scenario_model(name: str, problem: Problem, options: Options) -> tuple[Any, list[Any]]:
    """A problem's only scenario as a Pyomo model, and the components of its first stage, whose cost is `fixed_cost`.

    With branches the first stage holds the designs of all paths, and the scenario uses and pays for that of its own.
    """
    from clscn_decomp._engine.compile import to_pyomo  # Pyomo is slow to import

    built = build_model(problem, options, Uncancelled())
    if not built.for_any_design:
        problem_text = "The flows of this instance have no bound that holds for one scenario at every design."
        raise InstanceError([Fault(problem_text, "Give the sites on the lanes of its rules and offsets a capacity.")])
    program, served = built.program, []
    paths = None if program.paths is None else (program.paths, program.first)
    form = ExtensiveForm(program.structure, program.labels, paths=paths)
    for constraint in program.chance:
        label = Label("served" if constraint.name == "demand" else f"served_{constraint.name}")
        served.append(int(form.add_columns(0, 0, np.ones(1), True, [label].copy)[0]))
    add_scenario(form, program, 0, served)
    model, variables = to_pyomo(form, name, len(form.first))
    for y in variables[: len(form.first)]:  # mpi-sppy needs a value for each, and a solver gives none to an unused one
        y.set_value(y.lb)
    return model, [model.component(name) for name in dict.fromkeys(one.name for one in built.layout.first.families)]
