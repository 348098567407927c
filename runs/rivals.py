"""Time `clscn solve-program` beside SCIP's Benders, mpi-sppy's methods and the MIP, on SMPS files.

    python runs/rivals.py sslp_5_25_50.cor ... [--gap 1e-4] [--multiple 10] [--cap 900] [--rivals mip scip-benders]

Our time is the whole process's. A rival's is that of its search alone, without imports, reading or building. Each runs
on one thread, and is stopped at `--multiple` times our time or at `--cap` seconds. SCIP needs `pip install pyscipopt`.
Write a network as SMPS with `clscn export INSTANCE model.cor --policy adaptive --alpha 0 --strengthen`.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from clscn_decomp._engine.solver import Program, solve_mip
from clscn_decomp._engine.two_stage.extensive import extensive_form
from clscn_decomp._engine.two_stage.program import TwoStageProgram, Varying
from clscn_decomp._files.smps.read import read_program, smps_files
from clscn_decomp._runtime.cancellation import Uncancelled

MARK = "state "  # starts a rival's lines of ours, among whatever its solver prints
GRACE = 120.0  # seconds that a rival may spend on reading and building


class State(NamedTuple):
    """Of a minimum: a maximum is negated."""

    seconds: float
    objective: float = math.inf
    bound: float = -math.inf

    @property
    def gap(self) -> float:
        return (self.objective - self.bound) / max(1.0, abs(self.objective)) if self.objective < math.inf else math.inf


def mip(file: Path, gap: float, limit: float) -> State:
    form, began = extensive_form(read_program(file))[0], time.monotonic()
    result = solve_mip(form, Uncancelled(), {"mip_rel_gap": gap, "time_limit": limit})
    return State(time.monotonic() - began, result.objective, result.bound)


def scip_benders(file: Path, gap: float, limit: float, *, at_fractions: bool) -> State:
    """With `at_fractions`, cuts are also made at the root's LP solutions, which is SCIP's three-phase method."""
    from pyscipopt import Model

    model, sign = Model(), -1 if read_program(file).maximise else 1
    model.hideOutput()
    model.setParam("reading/storeader/usebenders", True)
    for part, extension in zip(smps_files(file), ("cor", "tim", "sto"), strict=True):
        model.readProblem(str(part), extension)
    model.setParams({"limits/gap": gap, "limits/time": limit, "constraints/benderslp/active": at_fractions})
    began = time.monotonic()
    model.optimize()
    objective = sign * model.getPrimalbound() if model.getNSols() else math.inf
    bound = -math.inf if model.isInfinity(abs(model.getDualbound())) else sign * model.getDualbound()
    return State(time.monotonic() - began, objective, bound)


def bundle(program: TwoStageProgram, members: Any) -> Program:
    """The extensive form of some scenarios, as if there were no others."""
    varying = {part: Varying(found.positions, found.values[members]) for part, found in program.varying.items()}
    probability, names = program.probability[members], [program.scenarios[at] for at in members]
    return extensive_form(
        replace(program, varying=varying, probability=probability / probability.sum(), scenarios=names)
    )[0]


def scenario_creator(program: TwoStageProgram, groups: list[Any]) -> Callable[[str], Any]:
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import attach_root_node

    def sides(*values: float) -> list[float | None]:
        return [float(value) if math.isfinite(value) else None for value in values]

    def create(name: str) -> Any:
        form, model, first = bundle(program, groups[int(name[1:])]), pyo.ConcreteModel(name), program.first - 1
        model.y, model.x = pyo.Var(range(first)), pyo.Var(range(len(form.cost) - first))
        columns = [*model.y.values(), *model.x.values()]
        for column, lower, upper, integer in zip(
            columns, form.lower, form.upper, np.asarray(form.integer), strict=True
        ):
            column.domain = pyo.Reals if not integer else pyo.Binary if lower >= 0 and upper <= 1 else pyo.Integers
            column.bounds = sides(lower, upper)
        model.rows, matrix = pyo.ConstraintList(), form.matrix
        for row in np.flatnonzero(np.diff(matrix.indptr)):
            entries, (lower, upper) = (
                slice(*matrix.indptr[row : row + 2]),
                sides(form.row_lower[row], form.row_upper[row]),
            )
            body = sum(
                a * columns[at] for at, a in zip(matrix.indices[entries], matrix.data[entries].tolist(), strict=True)
            )
            model.rows.add((lower, body, upper))
        terms = [cost * column for cost, column in zip(form.cost.tolist(), columns, strict=True)]
        model.cost = pyo.Objective(expr=sum(terms))
        attach_root_node(model, sum(terms[:first]), [model.y])
        model._mpisppy_probability = float(program.probability[groups[int(name[1:])]].sum())
        return model

    return create


def pricer(program: TwoStageProgram, gap: float) -> Callable[[tuple[float, ...]], float]:
    """The true cost of a first stage. It calls HiGHS directly, which is quicker than mpi-sppy's way through Pyomo."""

    @cache
    def price(first: tuple[float, ...]) -> float:
        total = 0.0
        for index, probability in enumerate(program.probability.tolist()):
            one = program.scenario(index)
            lower, upper = (np.r_[first, side[len(first) :]] for side in (one.lower, one.upper))
            settings = {"mip_rel_gap": gap / 10}
            total += probability * solve_mip(replace(one, lower=lower, upper=upper), Uncancelled(), settings).objective
        return total

    return price


def sppy_l_shaped(file: Path, gap: float, limit: float) -> State:
    """It relaxes the integers of the recourse, so it closes the gap only where that relaxation is tight."""
    from mpisppy.opt.lshaped import LShapedMethod

    program, highs = read_program(file), {"threads": 1, "mip_rel_gap": gap / 10}
    groups = np.arange(len(program.scenarios))[:, None].tolist()
    options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 10**6, "tol": 1e-6, "verbose": False}
    options |= {"root_solver_options": highs, "sp_solver_options": highs}
    method = LShapedMethod(options, [f"s{at}" for at in range(len(groups))], scenario_creator(program, groups))
    began = time.monotonic()

    class OutOfTime:
        def __init__(self, *_: object) -> None: ...
        def convergence_value(self) -> None: ...
        def is_converged(self) -> bool:
            return time.monotonic() - began > limit

    method.lshaped_algorithm(OutOfTime)
    objective = pricer(program, gap)(tuple(round(variable.value) for variable in method.root_vars))
    return State(time.monotonic() - began, objective, float(method._LShaped_bound))


def sppy_hedging(file: Path, gap: float, limit: float, *, bundles: int | None) -> State:
    """With ρ in proportion to cost (Watson and Woodruff 2011), and the Lagrangian bound of Gade and others (2016)."""
    from mpisppy.extensions.extension import Extension
    from mpisppy.opt.ph import PH

    program, highs = read_program(file), {"threads": 1, "mip_rel_gap": gap / 2}
    count, price = len(program.scenarios), pricer(program, gap)
    groups, best = np.array_split(np.arange(count), min(bundles or count, count)), State(0)
    rho = np.abs(program.first_stage.cost[:-1]).clip(min=1) / 2

    class Bounds(Extension):  # type: ignore[misc]
        def miditer(self) -> None:
            nonlocal best
            ph, models = self.opt, self.opt.local_scenarios.values()
            plans = [tuple(round(y.value or 0) for y in model.y.values()) for model in models]
            for model in models:
                model._mpisppy_data.outer_bound = -math.inf  # so that a failed solve proves nothing
            ph.solve_loop(solver_options=highs, dis_prox=True)
            objective = min(best.objective, price(statistics.mode(plans)))
            best = State(time.monotonic() - began, objective, max(best.bound, ph.Ebound()))
            report(best)
            if best.gap <= gap or best.seconds > limit:
                ph.options["convthresh"] = math.inf

    options = {"solver_name": "appsi_highs", "PHIterLimit": 10**6, "defaultPHrho": 1, "convthresh": -1}
    options |= {"verbose": False, "display_progress": False, "linearize_binary_proximal_terms": True}
    options |= {"iter0_solver_options": highs, "iterk_solver_options": highs}
    method = PH(
        options,
        [f"s{at}" for at in range(len(groups))],
        scenario_creator(program, groups),
        extensions=Bounds,
        rho_setter=lambda model: list(zip(map(id, model.y.values()), rho.tolist(), strict=True)),
    )
    began = time.monotonic()
    method.ph_main(finalize=False)
    return best


RIVALS: dict[str, Callable[[Path, float, float], State]] = {
    "mip": mip,
    "scip-benders": partial(scip_benders, at_fractions=False),
    "scip-three-phase": partial(scip_benders, at_fractions=True),
    "sppy-l-shaped": sppy_l_shaped,
    "sppy-hedging": partial(sppy_hedging, bundles=None),
    "sppy-bundles": partial(sppy_hedging, bundles=5),
}


def report(state: State) -> None:
    print(f"\n{MARK}{json.dumps(state)}", flush=True)


def run(*arguments: object, timeout: float) -> tuple[str, str | None]:
    """What a Python process has printed, and the last line of its errors if it failed."""
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    try:
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], capture_output=True, timeout=timeout, env=environment
        )
    except subprocess.TimeoutExpired as late:
        return (late.stdout or b"").decode(), None
    error = (done.stderr.decode().strip().splitlines() or [f"exit code {done.returncode}"])[-1]
    return done.stdout.decode(), error if done.returncode else None


def ours(file: Path, gap: float, limit: float) -> State:
    with TemporaryDirectory() as out:
        began, flags = time.monotonic(), ("--gap", gap, "--time-limit", limit, "--out", out)
        _, error = run("-m", "clscn_decomp", "solve-program", file, *flags, timeout=limit + GRACE)
        if not (path := Path(out, "summary.json")).exists():
            sys.exit(f"clscn failed on {file}: {error}")
        seconds, summary = time.monotonic() - began, json.loads(path.read_text())
    sign, figures = -1 if summary["sense"] == "maximum" else 1, ("objective", "bound")
    return State(seconds, **{name: sign * summary[name] for name in figures if summary[name] is not None})


def compare(file: Path, flags: argparse.Namespace) -> tuple[float, bool] | None:
    """Print a line for each solver. Returns the least ratio to a rival, and whether that rival closed the gap."""
    own, ratios, allowed = ours(file, flags.gap, flags.cap), [], 1.01 * flags.gap + 1e-8
    limit, closed = min(flags.cap, flags.multiple * own.seconds), own.gap <= allowed

    def show(name: str, state: State, note: str = "") -> None:
        figures = f"{state.seconds:8.2f} s {state.objective:16.4f} {state.bound:16.4f} {max(state.gap, 0):9.4%}"
        print(f"  {name:17}{figures}  {note}", flush=True)

    print(f"{file.name:19}{'time':>10} {'objective':>16} {'bound':>16} {'gap':>9}")
    show("clscn", own, "" if closed else "not closed, so there are no ratios")
    for name in flags.rivals:
        text, error = run(__file__, file, "--gap", flags.gap, "--cap", limit, "--as-rival", name, timeout=limit + GRACE)
        states = [State(*json.loads(line[len(MARK) :])) for line in text.splitlines() if line.startswith(MARK)]
        state = states[-1] if states else State(limit)
        if error:
            print(f"  {name:17}failed: {error[:90]}")
        elif max(state.bound - own.objective, own.bound - state.objective) > 1e-6 * max(1, abs(own.bound)):
            show(name, state, "DISAGREES with clscn, and does not count")
        elif state.gap > allowed and state.seconds < 0.99 * limit and name == "sppy-l-shaped":
            show(name, state, "ends with the gap open")
        else:
            finished = state.gap <= allowed
            ratios.append((max(state.seconds, 0 if finished else limit) / own.seconds, finished))
            show(name, state, f"{'' if finished else 'more than '}{ratios[-1][0]:.2f}×" * closed)
    return min(ratios) if closed and ratios else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--gap", type=float, default=1e-4)
    parser.add_argument("--multiple", type=float, default=10, help="of our time, after which a rival is stopped")
    parser.add_argument("--cap", type=float, default=900, help="seconds, for any solver")
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--as-rival", choices=RIVALS, help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.as_rival:
        report(RIVALS[flags.as_rival](flags.files[0], flags.gap, flags.cap))
    elif ratios := list(filter(None, [compare(file, flags) for file in flags.files])):
        mean = statistics.geometric_mean(ratio for ratio, _ in ratios)
        more = "" if all(finished for _, finished in ratios) else "more than "
        files = f"{len(ratios)} of {len(flags.files)} files"
        print(f"Against the best rival on each of {files}: {more}{mean:.2f}× in the geometric mean")


if __name__ == "__main__":
    main()
