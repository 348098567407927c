"""`clscn sweep`: a solve for each combination of service levels, carbon and risk terms."""

import re
from collections import Counter
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._base.options import DEFAULTS, names_of
from clscn_decomp._base.status import gap_text
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import aligned, money, percent, say

_SWEPT = ("alpha", "beta", "carbon_price", "carbon_cap", "radius", "risk_weight")
_LONGEST_RANGE = 10_000
_THOUSANDS = re.compile(r"(?<![\d.])\d{1,3},0\d")  # as in 1,000, which would otherwise be read as 1 and 0
_HINT = "Write a list like 0.8,0.9 or a range like 0.7:0.95:0.05, with decimal points and no thousands separators."


def _list_flag(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A flag that takes a list. Given twice, it takes both lists."""
    default = getattr(DEFAULTS, name)
    shown = ["none" if default is None else f"{default:g}"]
    return flags.option_flag(name, type=str, multiple=True, default=shown, callback=_numbers, metavar="LIST")


def _numbers(context: click.Context, flag: click.Parameter, texts: tuple[str, ...]) -> Any:
    values: list[float | None] = []
    optional = getattr(DEFAULTS, flag.name or "") is None
    for text in texts:
        items = re.findall(r"[^,\s]+", text)
        if not items or _THOUSANDS.search(text):
            raise click.BadParameter(f"{text!r} is not a list of numbers. {_HINT}")
        for item in items:
            values += [None] if optional and item.lower() == "none" else _expanded(item)
    return flags.checked_option(context, flag, values)


def _expanded(item: str) -> list[float]:
    """In decimal arithmetic, so that 0.7 and two steps of 0.05 make 0.8 itself."""
    try:
        parts = [Decimal(part) for part in item.split(":")]
    except InvalidOperation:
        parts = []
    if len(parts) not in (1, 3) or not all(part.is_finite() and abs(part.adjusted()) < 300 for part in parts):
        raise click.BadParameter(f"{item!r} is not a number or a range. {_HINT}")
    if len(parts) == 1:
        return [float(parts[0]) + 0.0]  # never -0
    (low, high), first, step = sorted(parts[:2]), parts[0], abs(parts[2])
    if not step or (high - low) / step > _LONGEST_RANGE:
        raise click.BadParameter(f"the step of {item!r} is too small. {_HINT}")
    if low < high < low + step:
        raise click.BadParameter(f"the step of {item!r} is longer than the range, which is FIRST:LAST:STEP.")
    return [float(first + turn * (step if first == low else -step)) for turn in range(int((high - low) / step) + 1)]


@click.command()
@flags.instance_argument
@flags.together(
    *(_list_flag(name) if name in _SWEPT else flags.option_flag(name) for name in names_of("problem", "formulation"))
)
@flags.rules_flag
@flags.search_flags
@flags.folder_flag("clscn-sweep", "the table, the plot and each point's result")
@click.option("--resume", is_flag=True, help="Keep the finished points in --out, and solve the others.")
@flags.option_flag("scenario_plans")
@click.pass_obj
def sweep(session: Session, /, instance: Path, out: Path, **settings: Any) -> Exit:
    """Show how cost depends on the service levels, carbon or risk.

    Every combination of the lists is solved and verified. A LIST is like 0.8,0.9,0.95, or FIRST:LAST:STEP like
    0.7:0.95:0.05; a cap may be none. The points share bounds, plans and the time limit.
    """
    from clscn_decomp._files.store.sweep_file import NOT_RUN, SWEEP_PLOT, SWEEP_TABLE

    found = clscn.sweep(instance, out=out, comm=session.runner, **settings)
    rows = found.rows
    statuses = Counter(str(row["status"]) for row in rows)
    if set(statuses) == {NOT_RUN}:
        say("Stopped before any point had a result.")
        return Exit.INCONCLUSIVE
    say("", *_table_lines(rows, found.varied or ["alpha"]), "")
    say(f"Points: {', '.join(f'{count} {status}' for status, count in statuses.items())}.")
    if found.interrupted or set(statuses) - {"optimal", "infeasible"}:
        longer = " and a longer --time-limit" if statuses["time_limit"] or statuses["stalled"] else ""
        say(f"To go on with the unfinished ones, run the same command with --resume{longer}.")
    plot = f", {SWEEP_PLOT}" if (out / SWEEP_PLOT).exists() else ""
    say(f"Wrote {SWEEP_TABLE}{plot} and each point's result to {out}")
    return Exit.of_solves((row["status"], row["objective"]) for row in rows)


def _table_lines(rows: list[dict[str, Any]], names: list[str]) -> list[str]:
    from clscn_decomp._analysis.sweep.grid import setting_text

    def column(name: str, text: Callable[[Any], str]) -> list[str]:
        return [text(row[name]) for row in rows]

    columns = {name.replace("_", " "): column(name, setting_text) for name in names}
    columns |= {
        "status": column("status", str),
        "cost": column("objective", money),
        "gap": [gap_text(row["objective"], row["bound"]) for row in rows],
        "demand met": column("demand_service", percent),
        "sites": column("open_sites", lambda count: "-" if count is None else str(count)),
    }
    if any(row["emissions"] is not None for row in rows):
        columns["emissions"] = column("emissions", money)
    if any(row["risk_weight"] for row in rows):
        columns |= {"mean loss": column("mean_loss", money), "CVaR": column("cvar", money)}
    return aligned(
        [list(columns), *zip(*columns.values(), strict=True)], ("<" * (len(names) + 1)).ljust(len(columns), ">")
    )
