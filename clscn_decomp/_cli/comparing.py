"""The two solves of `clscn compare`, its table and its file."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path

import msgspec

from .._api.pipeline import PreparedSolve, prepare_solve
from .._comparison import Comparison, Verdict, compare
from .._files import replacing_file
from .._options import Options
from .._results.record import Summary
from .._store import check_destination
from .._store.lock import locked
from .exit_codes import Exit
from .reading import read_and_describe
from .session import Session
from .solving import CommandCaller, nothing_to_resume, solve_and_store
from .terminal import aligned, money, percent, say

_FILE = "compare.json"
_FORMAT = 1
_EXITS = {Verdict.AGREE: Exit.DONE, Verdict.MISMATCH: Exit.MISMATCH, Verdict.INCONCLUSIVE: Exit.INCONCLUSIVE}
_FIGURES: dict[str, Callable[[Summary], str]] = {
    "": lambda run: run.method,
    "status": lambda run: run.status.value,
    "cost": lambda run: money(run.objective),
    "bound": lambda run: money(run.bound),
    "gap": lambda run: percent(run.gap),
    "seconds": lambda run: f"{run.seconds:.2f}",
}


def run_comparison(
    session: Session,
    instance: Path,
    decomposition: Options,
    monolithic: Options,
    out: Path,
    resume: bool,
    checkpoint_every: float,
) -> Exit:
    for folder in (out, out / decomposition.method, out / monolithic.method):
        check_destination(folder, instance)
    problem = read_and_describe(instance)
    # Pyomo and HiGHS are loaded before either clock starts, or the first solve would be charged for them.
    import_module("clscn_decomp._algorithm.monolithic")
    prepare = partial(prepare_solve, CommandCaller(session), problem, resume=resume, checkpoint_every=checkpoint_every)
    with locked(out), ExitStack() as stack:
        # Both checkpoints are loaded first, so that one which is refused has cost no solve.
        solves = [stack.enter_context(prepare(run, folder=out / run.method)) for run in (decomposition, monolithic)]
        stack.enter_context(session.signals.deferred())
        first = _solve(session, solves[0], decomposition, out, resume=resume, share=0.5)
        second = _solve(session, solves[1], monolithic, out, resume=resume, share=1.0)
        comparison = compare(first, second)
        _write(comparison, first, second, out / _FILE)
        say("", *_side_by_side(first, second), "")
        say(f"{comparison.verdict.capitalize()}. {comparison.reason}", f"Wrote the comparison to {out / _FILE}")
    for solve in solves:
        if solve.checkpoints and solve.checkpoints.failure:
            raise solve.checkpoints.failure
    return _EXITS[comparison.verdict]


def _solve(
    session: Session, solve: PreparedSolve, options: Options, out: Path, *, resume: bool, share: float
) -> Summary:
    """Solve in a share of the time that is left, and write the result."""
    folder = out / options.method
    if resume and (finished := nothing_to_resume(solve, folder)):
        return finished
    now = time.monotonic()
    if options.time_limit is not None:
        left = max(0.0, options.time_limit - (now - session.started))
        options = msgspec.structs.replace(options, time_limit=share * left)
    (out / _FILE).unlink(missing_ok=True)  # an earlier verdict must not stand beside new results
    record, written = solve_and_store(session, solve, options, now, folder, resume=resume)
    if not written:
        say(f"Kept the earlier result in {folder}, as this solve found no plan.")
    return record.summary


def _write(comparison: Comparison, decomposition: Summary, monolithic: Summary, path: Path) -> None:
    content = {
        "format": _FORMAT,
        "verdict": comparison.verdict,
        "reason": comparison.reason,
        "decomposition": decomposition,
        "monolithic": monolithic,
    }
    with replacing_file(path) as draft:
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(content), indent=2) + b"\n")


def _side_by_side(*runs: Summary) -> list[str]:
    rows = [(name, *map(figure, runs), "") for name, figure in _FIGURES.items()]
    for site in dict.fromkeys(site for run in runs for site in run.open or {}):
        states = [_state(site, run) for run in runs]
        differs = len(set(states)) > 1 and all(run.open is not None for run in runs)
        rows.append((site, *states, "differs" if differs else ""))
    lines = aligned(rows, "<>><")
    return [*lines[: len(_FIGURES)], "", *lines[len(_FIGURES) :]] if len(rows) > len(_FIGURES) else lines


def _state(site: str, run: Summary) -> str:
    if run.open is None:
        return "-"
    if site not in run.open:
        return "closed"
    return "open" if run.open[site] in (None, "default") else f"open ({run.open[site]})"
