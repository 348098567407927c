"""Making scenarios from a sales history or a forecast."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.input import read_problem
from clscn_decomp._files.input.findings import Findings, refusal
from clscn_decomp._files.input.formats.sources import instance_sources
from clscn_decomp._files.input.table import Table
from clscn_decomp._files.input.text import word_key
from clscn_decomp._files.sales.request import FOR_A_FORECAST, FOR_A_HISTORY, Request

if TYPE_CHECKING:
    from clscn_decomp._files.sales.history.series import History
    from clscn_decomp._files.sales.projection import Backtest

_Pairs = Mapping[str, str] | Sequence[str | tuple[str, str]] | str
_PAIRS = {"keep": "FIELD=LABEL", "drop": "FIELD=LABEL", "rename": "LABEL=NAME"}


@dataclass(frozen=True, eq=False, repr=False)
class Scenarios:
    """What `make_scenarios` drew. The scenarios are equally likely, and called s1, s2, ..."""

    series: tuple[tuple[str, str], ...]  # (market, product)
    periods: tuple[str, ...]
    quantity: Floats  # [scenario, series, period]
    history: str | None  # how it was read; None for a forecast
    backtest: tuple["Backtest", ...]
    warnings: tuple[Fault, ...]
    files: tuple[Path, ...]
    _tables: Mapping[str, Table] = field(repr=False)

    @property
    def tables(self) -> dict[str, dict[str, Any]]:
        """Each a dict of columns, which `Instance.from_tables` and `pandas.DataFrame` take."""
        return {
            name: {column: np.array(cells.values, object)[cells.codes] for column, cells in table.label_columns.items()}
            | table.number_columns
            for name, table in self._tables.items()
        }

    def __repr__(self) -> str:
        return "<Scenarios scenarios={} series={} periods={}>".format(*self.quantity.shape)


def make_scenarios(
    source: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    disruptions: Any = None,
    cost_factors: Any = None,
    scenarios: int = 1000,
    seed: int = 0,
    sheet: str | None = None,
    market: str | None = None,
    product: str | None = None,
    period: str | Sequence[str] = (),
    quantity: str | None = None,
    keep: _Pairs = (),
    drop: _Pairs = (),
    drop_totals: bool = False,
    sum: str | Sequence[str] = (),
    rename: _Pairs = (),
    running_totals: bool = False,
    repeats: str = "sum",
    missing: str | None = None,
    dates: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    fiscal_year: str | None = None,
    timezone: str | None = None,
    every: str | None = None,
    since: str | int | None = None,
    until: str | int | None = None,
    horizon: int | None = None,
    labels: str | Sequence[str | int] | None = None,
    season: float | None = None,
    backtests: int = 3,
    distribution: str | None = None,
    spread: float | None = None,
    correlation: float = 0,
    autocorrelation: float = 0,
) -> Scenarios:
    """Draw scenarios from a sales history or, with `distribution`, a forecast, as `clscn scenarios` does.

    `source`, `disruptions` and `cost_factors` are each a path, a DataFrame or a dict of columns. Files are written only
    with `out`. Raises InstanceError, with the warnings so far as its notes.
    """
    request = _request(locals())
    from clscn_decomp._files.sales import forecast, output, risks

    source, disruptions, cost_factors = (
        Path(given) if isinstance(given, str | os.PathLike) else given for given in (source, disruptions, cost_factors)
    )
    drawers = {"disruptions": risks.draw_disruptions, "cost_factors": risks.draw_cost_factors}
    asked = {name: given for name, given in zip(drawers, (disruptions, cost_factors), strict=True) if given is not None}
    if target := out is not None and output.Target(Path(out), (source, disruptions, cost_factors), force):
        target.require_free(["demand", *asked])
    findings, description, tests = Findings(), None, []
    try:
        if distribution:
            demand = forecast.from_forecast(source, request, findings)
        else:
            from clscn_decomp._files.sales.history.series import read_history

            with findings.collecting():  # so that a fault in a file that is not UTF-8 says so
                history = read_history(source, request, findings)
            findings.raise_faults()
            from clscn_decomp._files.sales import projection  # statsmodels takes seconds to load

            description = _description(history, projection.season_of(history, request))
            demand = projection.from_history(history, request, findings)
            tests = projection.backtest(history, len(demand.periods), request, findings) if backtests else []
        tables = output.demand_tables(demand)
        tables |= {name: drawers[name](given, demand.periods, request, findings) for name, given in asked.items()}
        files = target.write(tables) if target else []
    except InstanceError as error:
        for warning in (warning for warning in findings.warnings if warning not in error.faults):
            error.add_note(f"Warning: {warning}")
        raise
    warnings = (*findings.warnings, *(_instance_faults(files[0]) if files else ()))
    drawn = tables["demand"].given("quantity").reshape(demand.quantity.shape)
    return Scenarios((*demand.series,), (*demand.periods,), drawn, description, (*tests,), warnings, (*files,), tables)


def _request(arguments: Mapping[str, Any]) -> Request:
    flags = {name: arguments[name] for name in Request.__struct_fields__}
    flags |= {name: value.tolist() for name, value in flags.items() if isinstance(value, np.generic | np.ndarray)}
    flags |= {name: [flags[name]] for name in ("period", "sum", *_PAIRS) if isinstance(flags[name], str)}
    for name, form in _PAIRS.items():
        given = flags[name].items() if isinstance(flags[name], Mapping) else flags[name] or ()
        pairs = [pair.partition("=")[::2] if isinstance(pair, str) else pair for pair in given]
        flags[name] = [[str(side).strip() for side in pair] for pair in pairs]
        if not all(map(all, flags[name])):
            raise refusal(f"--{name} needs two sides.", f"Write it as {form}.")
    flags |= {name: str(flags[name]) for name in ("since", "until") if flags[name] is not None}
    if (labels := flags["labels"]) is not None:
        flags["labels"] = labels.split(",") if isinstance(labels, str) else list(map(str, labels))
    try:
        request = msgspec.convert(flags, Request)
    except msgspec.ValidationError as error:
        problem, _, name = str(error).partition(" - at `$.")
        raise refusal(f"{name.rstrip('`')}: {problem}.", "See `clscn scenarios --help`.") from None
    # A flag that would have no effect is a misunderstanding.
    for name in FOR_A_HISTORY if request.distribution else FOR_A_FORECAST:
        if getattr(request, name) != getattr(Request(), name):
            flag = f"--{name.replace('_', '-')}"
            if request.distribution:
                raise refusal(f"{flag} is for a history, but --distribution says that this is a forecast.", "")
            raise refusal(f"{flag} is for a forecast.", "If this is one, add --distribution.")
    return request


def _description(history: "History", season: float) -> str:
    calendar, (series, count) = history.calendar, history.sales.shape
    span = f"{series:,} series over {count:,} {calendar.unit}s, {calendar.label(0)} to {calendar.label(count - 1)}"
    return "; ".join([span, f"a season of {season:.4g}" if season >= 2 else "no season", *history.notes])


def _instance_faults(demand: Path) -> list[Fault]:
    """If the file is now the demand of an instance, say at once whether the names fit."""
    try:
        is_demand = word_key(demand.name.partition(".")[0]) == "demand"
        if is_demand and any(word_key(source.name) == "sites" for source in instance_sources(demand.parent)):
            read_problem(demand.parent)
    except InstanceError as error:
        remedy = "--rename and --labels change the names that are written; `clscn check` lists every fault."
        return [Fault(f"The instance in {demand.parent} does not read with this demand. {error.faults[0]}", remedy)]
    return []
