"""`clscn compare`: a decomposition against the monolithic MIP."""

import shlex
from pathlib import Path
from typing import Any

import click

from ..._options import DEFAULTS, make_options
from ..exit_codes import Exit
from ..flags import checkpoint_flags, instance_argument, model_flags, out_flag, search_flags
from ..session import Session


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
@instance_argument
@model_flags
@search_flags
@out_flag
@checkpoint_flags
@click.pass_obj
def command(
    session: Session, /, instance: Path, out: Path, resume: bool, checkpoint_every: float, **settings: Any
) -> Exit:
    """Solve by decomposition and as one MIP, and compare.

    Passes only if both reach the gap and their intervals from bound to cost overlap, or both prove the instance
    infeasible. --strengthen and --solver apply to the MIP. --time-limit covers the whole command: the decomposition
    may use half, and the MIP gets all that is left.
    """
    if settings["method"] == "monolithic":
        raise click.BadParameter("name the decomposition to compare with the monolithic MIP.", param_hint="'--method'")
    monolithic = make_options(**settings | {"method": "monolithic", "hedging_rounds": 0, "bundles": None})
    only_for_the_mip: dict[str, Any] = {"strengthen": DEFAULTS.strengthen, "solver": DEFAULTS.solver}
    if monolithic.solver != DEFAULTS.solver:
        only_for_the_mip["solver_options"] = {}  # they are in that solver's words
    decomposition = make_options(**settings | only_for_the_mip)

    from ..comparing import run_comparison

    return run_comparison(session, instance, decomposition, monolithic, out, resume, checkpoint_every)
