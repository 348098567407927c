"""`clscn scenarios`: make a demand table from a sales history or a forecast."""

from collections.abc import Callable
from dataclasses import astuple
from pathlib import Path
from typing import Any

import click

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._cli.terminal import aligned, complain, counted, say, warn

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _pair_flag(name: str, metavar: str, text: str) -> _Decorator:
    return click.option(name, multiple=True, metavar=metavar, help=text)


def _real_flag(name: str, low: float, high: float, default: float | None, text: str) -> _Decorator:
    return click.option(name, type=click.FloatRange(low, high), default=default, metavar="X", help=text)


@click.command()
@click.argument("path", metavar="FILE", type=_FILE)
@click.option(
    "--out", type=click.Path(path_type=Path), default="demand.csv", help="A file, or a folder for demand.csv."
)
@click.option("--force", is_flag=True, help="Replace the files if they exist.")
@click.option("--scenarios", type=click.IntRange(min=1), default=1000, metavar="N", help="How many to draw.")
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Picks the sample.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--market", metavar="FIELD", help="What names the market: a column, header, or part1, part2, ... of it.")
@click.option("--product", metavar="FIELD", help="What names the product.")
@click.option("--period", multiple=True, metavar="COLUMN", help="The dates. Give it twice for a year and a month.")
@click.option("--quantity", metavar="COLUMN", help="The figures of a long table.")
@_pair_flag("--keep", "FIELD=LABEL", "Read only these series; * stands for any text. May be repeated.")
@_pair_flag("--drop", "FIELD=LABEL", "Leave these series out. May be repeated.")
@click.option("--drop-totals", is_flag=True, help="Leave out the series that are totals of others.")
@click.option("--sum", multiple=True, metavar="FIELD", help="Add up the series that differ in this field.")
@_pair_flag("--rename", "LABEL=NAME", "Rename markets or products. Those given one name are added up.")
@click.option("--running-totals", is_flag=True, help="The figures are cumulative: take their rises as the sales.")
@click.option("--repeats", type=click.Choice(["sum", "first", "last"]), default="sum", help="For repeated rows.")
@click.option("--missing", type=click.Choice(["zero", "unknown"]), help="[default: no row is zero, a blank unknown]")
@click.option("--dates", type=click.Choice(["day-first", "month-first"]), help="Where 01/02/2025 may be either.")
@click.option("--date-format", metavar="FORMAT", help="For other dates, in strftime's codes: %y-%b reads 25-Mar.")
@click.option("--decimal", type=click.Choice(["point", "comma"]), help="Where 1,234 may be either.")
@click.option("--fiscal-year", metavar="YEAR=MONTH", help="When a fiscal year starts, such as 2021=2021-04.")
@click.option("--timezone", metavar="ZONE", help="The local time zone, such as Europe/Berlin, of dates written in UTC.")
@click.option("--every", type=click.Choice(["week", "month", "quarter", "year"]), help="Sum to longer periods.")
@click.option("--since", metavar="PERIOD", help="The first period to learn from.")
@click.option("--until", metavar="PERIOD", help="The last period to learn from.")
@click.option("--horizon", type=click.IntRange(1, 520), metavar="N", help="Periods ahead.  [default: a year, or 4]")
@click.option("--labels", metavar="A,B,...", help="The instance's names for the periods ahead.")
@_real_flag("--season", 1, 366, None, "Periods in a cycle; 1 for none.  [default: a year]")
@click.option("--backtests", type=click.IntRange(min=0), default=3, metavar="N", help="Past horizons to test on.")
@click.option(
    "--distribution",
    type=click.Choice(["normal", "lognormal", "uniform", "triangular"]),
    help="FILE is a forecast, and demand has this distribution around it.",
)
@_real_flag("--spread", 0, 3, None, "Forecast: the standard deviation as a share of it, where the file gives none.")
@_real_flag("--correlation", -1, 1, 0, "Forecast: between any two series.")
@_real_flag("--autocorrelation", -1, 1, 0, "Forecast: between consecutive periods.")
@click.option("--disruptions", type=_FILE, help="Draw disruptions from a table of site, chance, duration, available.")
@click.option("--cost-factors", type=_FILE, help="Draw cost factors from a table of activity, item, mode, volatility.")
def command(path: Path, **flags: Any) -> None:
    """Make a demand table from a sales history or a forecast.

    A history is long or wide, by week, month, quarter or year. Its trend and season are continued, its past errors are
    resampled, and the intervals are tested on its last periods.

    \b
      clscn scenarios sales.csv --market Region --product Model --horizon 6
      clscn scenarios forecast.csv --distribution lognormal --spread 0.2 --correlation 0.5
    """
    from clscn_decomp._api.scenarios import make_scenarios

    try:
        made = make_scenarios(path, **flags)
    except InstanceError as error:
        complain(*getattr(error, "__notes__", ()))  # a warning may explain the error
        raise
    if made.history:
        say(f"{path}: {made.history}")
    if made.backtest:
        rows = [["", "figures", "in 50%", "in 80%", "in 95%", "under", "over", "mean off by"]]
        for name, figures, *shares, bias in map(astuple, made.backtest):
            rows.append([name, f"{figures:,}", *(f"{x:.0%}" for x in shares), f"{bias:+z.0%}" if bias == bias else "-"])
        title = "Back-test: the share of actual figures in the intervals made from the periods before them"
        say("", title, *aligned(rows, "<>>>>>>>"), "")
    warn(made.warnings)
    scenarios, series, periods = made.quantity.shape
    span = f" ({made.periods[0]} to {made.periods[-1]})" if periods > 1 else ""
    sizes = f"{counted(scenarios, 'scenario')} of {series:,} series over {counted(periods, 'period')}{span}"
    say(f"Wrote {sizes} to {' and '.join(map(str, made.files))}")
