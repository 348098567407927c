"""Scenarios as the tables of an instance, and their files."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats, Ints
from clscn_decomp._base.files import replacing_files
from clscn_decomp._files.input.chronology import UnorderedError, in_order
from clscn_decomp._files.input.convert import write_file
from clscn_decomp._files.input.findings import MAX_ROWS, Findings, refusal, require_within
from clscn_decomp._files.input.schema import Label, Number, Schema
from clscn_decomp._files.input.table import Labels, Table

from .request import Series

_FORMS = ("csv", "tsv", "csv.gz", "parquet")
_DIGITS = 6


class Demand(NamedTuple):
    series: Sequence[Series]
    periods: Sequence[str]  # [""] for a forecast without any
    quantity: Floats  # [scenario, series, period]


def require_writable_size(scenarios: int, series: int, periods: int, noun: str = "series") -> None:
    what = f"rows ({scenarios:,} scenarios × {series:,} {noun} × {periods:,} periods)"
    require_within(scenarios * series * periods, MAX_ROWS, what, f"Ask for fewer scenarios, {noun} or periods.")


def long_table(
    values: Floats, name: str, keys: Mapping[str, Sequence[str]], periods: Sequence[str], cells: Ints | None = None
) -> Table:
    """A row for each of `values[scenario, key, period]`, or for those at the flat positions `cells`."""
    cells = np.arange(values.size, dtype=np.int32) if cells is None else cells
    key = cells // len(periods) % values.shape[1]
    labels = {"scenario": Labels([f"s{number + 1}" for number in range(len(values))], cells // values[0].size)}
    labels |= {column: Labels(texts, key) for column, texts in keys.items()}
    labels["period"] = Labels(periods, cells % len(periods))
    labels = {column: found for column, found in labels.items() if any(found.values)}
    schema = Schema(name, (*(Label(column, "") for column in labels), Number(name, "")))
    return Table(schema, Findings(), cells, labels, {name: values.ravel()[cells]})


def demand_tables(demand: Demand) -> dict[str, Table]:
    """The demand, to six digits of each series' mean or whole units, and the periods if their labels have no order."""
    mean = np.maximum(demand.quantity.mean(axis=(0, 2), keepdims=True), 1e-9)
    scale = 10.0 ** np.maximum(_DIGITS - 1 - np.floor(np.log10(mean)), 0)
    keys = dict(zip(Series._fields, zip(*demand.series, strict=True), strict=True))
    tables = {"demand": long_table(np.rint(demand.quantity * scale) / scale, "quantity", keys, demand.periods)}
    with suppress(UnorderedError):
        if in_order(demand.periods) == list(demand.periods):
            return tables
    rows, schema = np.arange(len(demand.periods)), Schema("periods", (Label("period", ""),))
    return tables | {"periods": Table(schema, Findings(), rows, {"period": Labels(demand.periods, rows)})}


class Target:
    """Where the tables go. `out` is the demand's file, or a folder for demand.csv. `sources` are never replaced."""

    def __init__(self, out: Path, sources: Iterable[object], force: bool) -> None:
        self.demand = out / "demand.csv" if out.is_dir() or not out.suffix else out
        self._form = next((form for form in _FORMS if self.demand.name.lower().endswith(f".{form}")), "")
        self._sources, self._force = [path for path in sources if isinstance(path, Path) and path.exists()], force
        if not self._form:
            book = " For a workbook's demand, put it in a folder of its own: that is then --out, and the instance."
            remedy = f"End --out in .{', .'.join(_FORMS)}." + book * (out.suffix.lower() == ".xlsx")
            raise refusal(f"{out} cannot be written in that format.", remedy)

    def _path(self, table: str) -> Path:
        """Only an instance's own demand may claim the names of its other tables."""
        stem = self.demand.name[: -len(self._form) - 1]
        name = f"{'' if stem.lower() == 'demand' else f'_{stem}_'}{table}.{self._form}"
        return self.demand if table == "demand" else self.demand.with_name(name)

    def require_free(self, tables: Iterable[str]) -> None:
        for path in map(self._path, tables):
            if path.exists() and any(map(path.samefile, self._sources)):
                raise refusal(f"{path} is the file being read.", "Name another place with --out, or rename the file.")
            if path.is_dir() or (path.exists() and not self._force):
                raise refusal(f"{path} already exists.", "Name another place with --out, or add --force to replace it.")

    def write(self, tables: Mapping[str, Table]) -> list[Path]:
        with replacing_files(self.demand.parent) as folder:  # a table cut short would still be a valid one
            drafts, periods = {name: folder / self._path(name).name for name in tables}, self._path("periods")
            for name, draft in drafts.items():
                write_file(tables[name], draft)
            if "periods" in drafts and periods.is_file() and periods.read_bytes() == drafts["periods"].read_bytes():
                drafts.pop("periods").unlink()
            self.require_free(drafts)
        return list(map(self._path, drafts))
