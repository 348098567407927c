"""An adaptive program as SMPS, for other decompositions. The matrix is the same in all scenarios."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.files import check_replaceable, has_mark, replacing_files
from clscn_decomp._base.options import Options
from clscn_decomp._engine.extensive import ExtensiveForm
from clscn_decomp._engine.program import NONE, StochasticProgram
from clscn_decomp._engine.solver import Label, Program
from clscn_decomp._engine.two_stage.program import refusal
from clscn_decomp._network.model.build import build_model
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Uncancelled

_MARK = "* Written by clscn"


def _destination(core: Path) -> list[Path]:
    """The core, the time file, the stoch file and the list of these. Raises InstanceError if one is a user's."""
    files = [core, *map(core.with_suffix, (".tim", ".sto", ".smps"))]
    listing = has_mark("".join(f"{file.name}\n" for file in files[:3]).encode())
    check_replaceable(files, lambda file: has_mark(_MARK.encode())(file) or listing(file))
    return files


def write_smps(problem: Problem, options: Options, core: Path) -> None:
    """Raises InstanceError for what SMPS cannot state as a two-stage program."""
    if options.policy != "adaptive":
        raise refusal("The policy static cannot be written as SMPS.", "Add --policy adaptive, with --alpha 0 or 1.")
    if options.risk_weight > 0:
        raise refusal("CVaR cannot be written as SMPS.", "Leave out --risk-weight.")
    if problem.branches and len(problem.branches) > 1:
        raise refusal("A design with branches cannot be written as SMPS.", "Leave out --wait and the table branches.")
    files = _destination(core)
    _write(build_model(problem, options, Uncancelled(), strong=options.strengthen).program, files, options.strengthen)


def _write(program: StochasticProgram, files: Sequence[Path], strong: bool) -> None:
    structure, scenarios, upper = program.structure, program.scenarios, program.structure.recourse.upper.copy()
    for chance in program.chance:
        if chance.budget.weight.min() <= chance.budget.limit:
            problem = f"SMPS cannot state the chance constraint on {chance.name}."
            raise refusal(problem, "Give alpha, and the level of any service group, as 0 or 1.")
        upper[chance.slacks] = 0
    form = ExtensiveForm(structure, program.labels, strong=strong)
    if not form.height:  # readers want a row in each stage
        form.add_rows([(np.ones((1, len(form.first))), form.first)], 0, labels=lambda: [Label("design")])
    first_rows = form.height
    copy = form.add_recourse(scenarios.values.min(axis=0), scenarios.peak, structure.recourse.cost, upper)
    whole = form.program()
    # A row with two sides is written twice, and the columns that hold the parameters move to the right-hand side.
    equal = whole.row_lower == whole.row_upper
    rows, is_upper = np.nonzero(np.c_[np.isfinite(whole.row_lower), np.isfinite(whole.row_upper) & ~equal])
    kinds = np.where(equal[rows], "E", np.where(is_upper, "L", "G"))
    sides, on_parameters = (
        np.where(is_upper, whole.row_upper[rows], whole.row_lower[rows]),
        whole.matrix[rows][:, copy.parameters],
    )
    columns = np.setdiff1d(np.arange(form.width), copy.parameters)
    column_names, row_names = _names(form.column_labels, columns), _names(form.row_labels, rows)
    usual = sides - on_parameters @ np.abs(scenarios.values[0])
    mip, present = whole.part(rows, columns), np.flatnonzero(copy.continuous != NONE)
    mip.cost[copy.continuous[present]] = structure.cost_of(scenarios.cost_class[0])[present]

    def stoch() -> Iterator[str]:
        yield from ("STOCH clscn", "SCENARIOS DISCRETE")
        for index, probability in enumerate(scenarios.probability.tolist()):
            yield f" SC S{index + 1} ROOT {probability!r} STAGE2"
            own = sides - on_parameters @ np.abs(scenarios.values[index])
            # Some readers take a scenario without any line for no scenario.
            for row in np.flatnonzero((own != usual) | (np.arange(len(own)) == len(own) - 1)):
                yield f"    RHS {row_names[row]} {float(own[row])!r}"
            cost, places = structure.cost_of(scenarios.cost_class[index])[present], copy.continuous[present]
            for at in np.flatnonzero(cost != mip.cost[places]):
                yield f"    {column_names[places[at]]} obj {float(cost[at])!r}"

    second = column_names[len(form.first)], row_names[int(np.searchsorted(rows, first_rows))]
    time = [
        "TIME clscn",
        "PERIODS IMPLICIT",
        f"    {column_names[0]} {row_names[0]} STAGE1",
        "    {} {} STAGE2".format(*second),
    ]
    with replacing_files(files[0].parent) as draft:
        for file, lines in zip(
            files, (_core(mip, column_names, row_names, kinds.tolist(), usual), time, stoch()), strict=False
        ):
            with (draft / file.name).open("w", encoding="ascii") as stream:
                stream.writelines(f"{line}\n" for line in chain([_MARK], lines, ["ENDATA"]))
        (draft / files[3].name).write_bytes("".join(f"{file.name}\n" for file in files[:3]).encode())


def _names(sources: Iterable[Callable[[], Iterable[Label]]], chosen: Iterable[int]) -> list[str]:
    """Plain ASCII names, each of which ends in its position and so differs from all others."""
    labels = [label for source in sources for label in source()]
    texts = ("_".join(map(str, (labels[at].family, *labels[at].key))) for at in chosen)
    return [f"{re.sub('[^A-Za-z0-9]+', '_', text)[:60]}.{number}" for number, text in enumerate(texts, 1)]


def _core(
    mip: Program, columns: Sequence[str], rows: Sequence[str], kinds: Sequence[str], sides: Floats
) -> Iterator[str]:
    yield from ("NAME clscn", "ROWS", " N  obj", *(f" {kind}  {row}" for kind, row in zip(kinds, rows, strict=True)))
    yield "COLUMNS"
    matrix, integer = sparse.csc_array(mip.matrix), [False, *np.asarray(mip.integer).tolist(), False]
    for at, name in enumerate(columns):
        if integer[at + 1] and not integer[at]:
            yield "    MARKER 'MARKER' 'INTORG'"
        yield f"    {name} obj {float(mip.cost[at])!r}"
        entries = slice(*matrix.indptr[at : at + 2])
        for row, value in zip(matrix.indices[entries].tolist(), matrix.data[entries].tolist(), strict=True):
            yield f"    {name} {rows[row]} {value!r}"
        if integer[at + 1] and not integer[at + 2]:
            yield "    MARKER 'MARKER' 'INTEND'"
    yield from ("RHS", *(f"    RHS {row} {side!r}" for row, side in zip(rows, sides.tolist(), strict=True) if side))
    yield "BOUNDS"
    for name, lower, upper in zip(columns, mip.lower.tolist(), mip.upper.tolist(), strict=True):
        yield from [f" LO BOUND {name} {lower!r}"] * (lower != 0)
        yield f" UP BOUND {name} {upper!r}" if upper < np.inf else f" PL BOUND {name}"
