"""Drawing the tables `disruptions` and `cost_factors`. Each row of the user's table has a random stream of its own."""

from collections.abc import Sequence

import numpy as np

from clscn_decomp._files.input.findings import Findings
from clscn_decomp._files.input.schema import Label, Number, Schema
from clscn_decomp._files.input.table import Table
from clscn_decomp._files.input.tables import read_table
from clscn_decomp._files.input.text import in_first_spelling
from clscn_decomp._network.problem import COST_ACTIVITIES

from .forecast import lognormal, normal_scores
from .history.grid import as_source
from .output import long_table, require_writable_size
from .request import Request

_OUTAGES = (
    Label("site", "", required=True, aliases=("place",)),
    Number("chance", "", required=True, high=1, aliases=("chance_per_period", "probability")),
    Number("duration", "", default=1, low=1),
    Number("available", "", default=0, high=1, aliases=("share_available",)),
)
_VOLATILITY = (
    Label("activity", "", choices=COST_ACTIVITIES),
    Label("site", "", aliases=("place",)),
    Label("item", ""),
    Label("mode", ""),
    Number("volatility", "", required=True, high=3),
    Number("autocorrelation", "", default=0, low=-1, high=1),
)


def _read(source: object, schema: Schema, shape: tuple[int, int], findings: Findings) -> Table:
    table = read_table(as_source(source), schema, findings)
    findings.raise_faults()
    require_writable_size(shape[0], len(table), shape[1], f"rows of {schema.name}")
    return table


def draw_disruptions(source: object, periods: Sequence[str], request: Request, findings: Findings) -> Table:
    """A row's outage starts with its chance in each period in which it is not under way."""
    shape = request.scenarios, len(periods)
    table = _read(source, Schema("disruptions", _OUTAGES, required=True), shape, findings)
    durations = table.whole_numbers("duration", "Give it in whole periods.")
    findings.raise_faults()
    sites = in_first_spelling(table.texts("site"))
    places = list(dict.fromkeys(sites))
    available = np.ones((shape[0], len(places), shape[1]))
    for row, (chance, share) in enumerate(zip(table.numbers("chance"), table.numbers("available"), strict=True)):
        starts, ends = np.random.default_rng([request.seed, 2, row]).random(shape) < chance, np.zeros(shape[0])
        for period in range(shape[1]):
            ends[starts[:, period] & (ends <= period)] = period + durations[row]
            available[ends > period, places.index(sites[row]), period] *= share
    # Matching rows multiply, so a scenario, place and period gets one at most. A table needs one, and 1 is neutral.
    cells = np.flatnonzero(available < 1) if available.min() < 1 else np.zeros(1, dtype=np.int64)
    return long_table(available.round(12), "available", {"site": places}, periods, cells)


def draw_cost_factors(source: object, periods: Sequence[str], request: Request, findings: Findings) -> Table:
    """The rows are independent, so that the product of those that match one cost still has a mean of 1."""
    shape = request.scenarios, 1, len(periods)
    table = _read(source, Schema("cost_factors", _VOLATILITY, required=True), shape[::2], findings)
    keys = {column: table.texts(column) for column in ("activity", "site", "item", "mode")}
    codes = [np.unique(in_first_spelling(texts), return_inverse=True)[1] for texts in keys.values()]
    table.reject_repeats(codes, "volatility", "Keep one row: the two factors would multiply.")
    no_transport = (np.array(keys["mode"]) != "") & ~np.isin(keys["activity"], ("", "transport"))
    table.fault(no_transport, "mode", "Only transport has a mode.", "Leave the mode or the activity blank.")
    findings.raise_faults()
    scores = [
        normal_scores(shape, 0, autocorrelation, np.random.default_rng([request.seed, 3, row]))
        for row, autocorrelation in enumerate(table.numbers("autocorrelation"))
    ]
    factors = lognormal(table.numbers("volatility")[:, None], np.concatenate(scores, axis=1))
    return long_table(factors.round(6), "factor", keys, periods)
