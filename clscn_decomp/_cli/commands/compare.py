"""`clscn compare`: a decomposition against the monolithic MIP."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._base.status import bound_text, gap_text
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import aligned, money, say

_EXITS = {"agree": Exit.DONE, "mismatch": Exit.MISMATCH, "inconclusive": Exit.INCONCLUSIVE}


class _CompareCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Results in place of the instance mean that the user wants another command."""
        given = self.make_parser(ctx).parse_args(list(args))
        paths = [path for path in (given[0].get("instance"), *given[1]) if isinstance(path, str)]
        if results := [path for path in paths if Path(path, "summary.json").is_file()]:
            instance = next((path for path in paths if path not in results), "INSTANCE")
            others = [word for path in results[:-1] or ["OTHER"] for word in ("--compare", path)]
            wanted = shlex.join(["clscn", "report", instance, results[-1], *others])
            raise click.UsageError(f"compare solves one instance by two methods. To compare results: {wanted}", ctx)
        return super().parse_args(ctx, args)


@click.command(cls=_CompareCommand)
@flags.instance_argument
@flags.model_flags
@flags.rules_flag
@flags.search_flags
@flags.out_flag
@flags.checkpoint_flags
@click.pass_obj
def compare(session: Session, /, instance: Path, out: Path, **settings: Any) -> Exit:
    """Solve by decomposition and as one MIP, and compare.

    Passes only if both reach the gap and their intervals from bound to cost overlap, or both prove the instance
    infeasible. --strengthen and --solver apply to the MIP. --time-limit covers the whole command: the decomposition
    may use half, and the MIP gets all that is left.
    """
    from clscn_decomp._analysis.comparison import COMPARISON_FILE

    found = clscn.compare(instance, out=out, comm=session.runner, **settings)
    say("", *_side_by_side(found.decomposition, found.monolithic), "")
    say(f"{found.verdict.capitalize()}. {found.reason}", f"Wrote the comparison to {out / COMPARISON_FILE}")
    return _EXITS[found.verdict]


def _side_by_side(*runs: "clscn.Result") -> list[str]:
    figures: dict[str, Callable[[Any], str]] = {
        "": lambda run: run.summary["method"],
        "status": lambda run: run.status,
        "cost": lambda run: money(run.objective),
        "bound": lambda run: bound_text(run.bound, run.objective),
        "gap": lambda run: gap_text(run.objective, run.bound),
        "seconds": lambda run: f"{run.summary['seconds']:.2f}",
    }
    rows = [(label, *map(text, runs), "") for label, text in figures.items()]
    for site in dict.fromkeys(site for run in runs for site in run.open or {}):
        states = [_state(site, run.open) for run in runs]
        rows.append((site, *states, "differs" if len(set(states)) > 1 and "-" not in states else ""))
    lines = aligned(rows, "<>><")
    return [*lines[: len(figures)], "", *lines[len(figures) :]] if len(rows) > len(figures) else lines


def _state(site: str, opened: dict[str, str | None] | None) -> str:
    if opened is None:
        return "-"
    if site not in opened:
        return "closed"
    return "open" if opened[site] in (None, "default") else f"open ({opened[site]})"
