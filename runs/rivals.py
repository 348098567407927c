"""Time `clscn` beside SCIP's Benders, mpi-sppy's methods and the MIP, on SMPS files and on networks.

    python runs/rivals.py sslp_5_25_50.cor INSTANCE ... [--gap 1e-4] [--multiple 10] [--rivals mip scip-benders]

An SMPS file goes to `clscn solve-program`. An instance goes to `clscn solve --policy adaptive --alpha 0`, and the
rivals get its strengthened export as SMPS. Our time is the whole process's. A rival's is that of its search alone,
without imports, reading or building. Each runs on one thread. It is stopped at `--multiple` times our time, at `--cap`
seconds, or when an earlier rival had closed the gap. SCIP needs `pip install pyscipopt`.
"""

import argparse
import json
import math
import os
import signal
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

from clscn_decomp._engine.solver import MipResult, Program, solve_mip
from clscn_decomp._engine.two_stage.extensive import extensive_form
from clscn_decomp._engine.two_stage.program import TwoStageProgram, Varying
from clscn_decomp._files.smps.read import read_program, smps_files
from clscn_decomp._runtime.cancellation import Uncancelled

MARK = "state "  # starts a rival's lines of ours, among whatever its solver prints
NETWORK_FLAGS = "--policy", "adaptive", "--alpha", "0"  # SMPS has no chance constraints


class State(NamedTuple):
    """Of a minimum: a maximum is negated."""

    seconds: float
    objective: float = math.inf
    bound: float = -math.inf

    @property
    def gap(self) -> float:
        return (self.objective - self.bound) / max(1.0, abs(self.objective)) if self.objective < math.inf else math.inf


def start_clock(limit: float) -> float:
    """Some rivals overrun their time limit by minutes, so the process is ended soon after it."""
    signal.setitimer(signal.ITIMER_REAL, 1.05 * limit + 0.5)
    return time.monotonic()


def report(state: State) -> None:
    print(f"\n{MARK}{json.dumps(state)}", flush=True)


def mip(file: Path, gap: float, limit: float) -> State:
    form, began = extensive_form(read_program(file))[0], start_clock(limit)

    def state(result: MipResult) -> State:
        return State(time.monotonic() - began, result.objective, result.bound)

    return state(solve_mip(form, Uncancelled(), {"mip_rel_gap": gap}, on_progress=lambda now: report(state(now))))


def scip_benders(file: Path, gap: float, limit: float, *, at_fractions: bool) -> State:
    """With `at_fractions`, cuts are also made at the root's LP solutions, which is SCIP's three-phase method."""
    from pyscipopt import SCIP_EVENTTYPE, Model  # type: ignore[attr-defined,unused-ignore]

    model, sign = Model(), -1 if read_program(file).maximise else 1
    model.hideOutput()
    model.setParam("reading/storeader/usebenders", True)
    for part, extension in zip(smps_files(file), ("cor", "tim", "sto"), strict=True):
        model.readProblem(str(part), extension)
    model.setParams({"limits/gap": gap, "constraints/benderslp/active": at_fractions})

    def state() -> State:
        objective = sign * model.getPrimalbound() if model.getNSols() else math.inf
        bound = -math.inf if model.isInfinity(abs(model.getDualbound())) else sign * model.getDualbound()
        return State(time.monotonic() - began, objective, bound)

    model.attachEventHandlerCallback(lambda *_: report(state()), [SCIP_EVENTTYPE.NODESOLVED])
    began = start_clock(limit)
    model.optimize()
    return state()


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
    """Only its bound is reported, since it neither prices its plans nor stops at a gap.

    It relaxes the integers of the recourse, so it closes the gap only where that relaxation is tight.
    """
    from mpisppy.opt.lshaped import LShapedMethod

    program, highs = read_program(file), {"threads": 1, "mip_rel_gap": gap / 10}
    groups = np.arange(len(program.scenarios))[:, None].tolist()
    options = {"root_solver": "highs", "sp_solver": "highs", "max_iter": 10**6, "tol": 1e-6, "verbose": False}
    options |= {"root_solver_options": highs, "sp_solver_options": highs}
    method = LShapedMethod(options, [f"s{at}" for at in range(len(groups))], scenario_creator(program, groups))

    def state() -> State:
        return State(time.monotonic() - began, bound=float(method._LShaped_bound))

    class Reporter:
        """mpi-sppy asks a converger after each round."""

        def __init__(self, *_: object) -> None: ...
        def convergence_value(self) -> None: ...
        def is_converged(self) -> bool:
            report(state())
            return False

    began = start_clock(limit)
    method.lshaped_algorithm(Reporter)
    return state()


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
            if best.gap <= gap:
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
    began = start_clock(limit)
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


def run(*arguments: object) -> tuple[str, str | None, bool]:
    """What a Python process has printed, the last line of its errors if it failed, and whether its time ran out."""
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, env=environment)
    error = (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]
    late = done.returncode == -signal.SIGALRM
    return done.stdout, error if done.returncode and not late else None, late


def ours(case: Path, gap: float, limit: float, folder: Path) -> tuple[State, Path]:
    """Our result, and the SMPS file for the rivals."""
    command, file = ["solve-program", case], case
    if case.is_dir():
        command, file = ["solve", case, *NETWORK_FLAGS], folder / "network.cor"
        if error := run("-m", "clscn_decomp", "export", case, file, *NETWORK_FLAGS, "--strengthen")[1]:
            sys.exit(f"clscn cannot export {case}: {error}")
    began = time.monotonic()
    _, error, _ = run("-m", "clscn_decomp", *command, "--gap", gap, "--time-limit", limit, "--out", folder / "out")
    seconds = time.monotonic() - began
    if not (path := folder / "out" / "summary.json").exists():
        sys.exit(f"clscn failed on {case}: {error}")
    summary = json.loads(path.read_text())
    sign, figures = -1 if summary.get("sense") == "maximum" else 1, ("objective", "bound")
    return State(seconds, **{name: sign * summary[name] for name in figures if summary[name] is not None}), file


def show(name: str, state: State, note: str = "") -> None:
    figures = f"{state.seconds:8.2f} s {state.objective:16.4f} {state.bound:16.4f} {max(state.gap, 0):9.4%}"
    print(f"  {name:17}{figures}  {note}", flush=True)


def compare(case: Path, flags: argparse.Namespace, folder: Path) -> tuple[float, bool] | None:
    """Print a line for each solver. Returns the least ratio to a rival, and whether that rival closed the gap."""
    (mine, file), allowed = ours(case, flags.gap, flags.cap, folder), 1.01 * flags.gap + 1e-8
    limit, closed, matched = min(flags.cap, flags.multiple * mine.seconds), mine.gap <= allowed, False
    print(f"{case.name:19}{'time':>10} {'objective':>16} {'bound':>16} {'gap':>9}")
    show("clscn", mine, "" if closed else "not closed, so there are no ratios")
    counted = 0
    for name in flags.rivals:
        text, error, late = run(__file__, file, "--gap", flags.gap, "--cap", limit, "--as-rival", name)
        states = [State(*json.loads(line[len(MARK) :])) for line in text.splitlines() if line.startswith(MARK)]
        if name == "sppy-l-shaped":  # it is given our plan for nothing
            states = [state._replace(objective=mine.objective) for state in states]
        state = next((state for state in states if state.gap <= allowed), states[-1] if states else State(limit))
        if error:
            print(f"  {name:17}failed: {error[:90]}")
        elif max(state.bound - mine.objective, mine.bound - state.objective) > 1e-6 * max(1, abs(mine.bound)):
            show(name, state, "DISAGREES with clscn, and does not count")
        elif state.gap <= allowed:
            show(name, state, f"{state.seconds / mine.seconds:.1f}×" * closed)
            limit, matched, counted = min(limit, state.seconds), matched or state.seconds <= limit, counted + 1
        elif not late:
            show(name, state, "ends with the gap open")
        else:
            show(name, state._replace(seconds=limit), f"more than {limit / mine.seconds:.1f}×" * closed)
            counted += 1
    return (limit / mine.seconds, matched) if closed and counted else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", type=Path, help="SMPS files, or folders of instances")
    parser.add_argument("--gap", type=float, default=1e-4)
    parser.add_argument("--multiple", type=float, default=10, help="of our time, after which a rival is stopped")
    parser.add_argument("--cap", type=float, default=900, help="seconds, for any solver")
    parser.add_argument("--rivals", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--as-rival", choices=RIVALS, help=argparse.SUPPRESS)
    flags, ratios = parser.parse_args(), list[tuple[float, bool]]()
    if flags.as_rival:
        report(RIVALS[flags.as_rival](flags.cases[0], flags.gap, flags.cap))
        return
    for case in flags.cases:
        with TemporaryDirectory() as folder:
            ratios += filter(None, [compare(case, flags, Path(folder))])
    if ratios:
        mean = statistics.geometric_mean(ratio for ratio, _ in ratios)
        more = "" if all(exact for _, exact in ratios) else "more than "
        cases = f"{len(ratios)} of {len(flags.cases)} cases"
        print(f"Against the best rival on each of {cases}: {more}{mean:.1f}× in the geometric mean")


if __name__ == "__main__":
    main()
