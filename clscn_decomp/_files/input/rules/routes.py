"""Which lanes exist, with their loads, distances, lead times and prices by weight."""

from dataclasses import dataclass

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._files.input.findings import MAX_ARRAY_CELLS, MAX_LANES, quoted, require_within
from clscn_decomp._files.input.names import Names
from clscn_decomp._files.input.table import BLANK, INVALID, Table
from clscn_decomp._network.problem import LEGS, Kind, Traffic

from .sites import Places, Sites

DEFAULT_MODE = "default"
EARTH_RADIUS_KM = 6371.0
NO_DISTANCE = "Give a distance in lanes, or lat and lon for both sites."
_TRAFFIC = {
    Kind.SUPPLIER: ("the items in its supply rows", "nothing"),
    Kind.PLANT: ("products", "components"),
    Kind.DC: ("new products", "new products"),
    Kind.MARKET: ("used products", "new products"),
    Kind.COLLECTION: ("used products", "used products"),
    Kind.RECYCLING: ("components", "used products"),
    Kind.DISPOSAL: ("nothing", "components and used products"),
    Kind.PROCESSOR: ("the outputs of its processes", "the inputs of its processes"),
}


@dataclass(frozen=True, eq=False)
class Routes:
    """The lanes before items and periods come in, sorted by origin, destination and mode. All arrays are [lane]."""

    modes: Names
    origin: Ints
    destination: Ints
    mode: Ints
    row: Ints  # its position in the lanes table; BLANK if there is no table
    min_load: Floats
    max_load: Floats
    distance: Floats  # km; nan if unknown
    cost_per_ton_km: Floats  # the mode's; nan if not given
    cost_per_ton: Floats  # the lane's own, or by distance; nan if neither is known
    emissions_per_ton_km: Floats  # the mode's
    mode_row: Ints  # the mode's position in its table; BLANK if there is no table
    lead_time: Ints
    traffic: Traffic
    carries: Bools  # [lane, commodity]

    def describe(self, lane: int, sites: Sites) -> str:
        origin, destination = (quoted(sites.names.labels[end[lane]]) for end in (self.origin, self.destination))
        by_mode = f" by {quoted(self.modes.labels[self.mode[lane]])}" if len(self.modes) > 1 else ""
        return f"{origin} to {destination}{by_mode}"


def read_routes(table: Table, mode_table: Table, sites: Sites, places: Places, traffic: Traffic) -> Routes:
    modes, mode_rows = _modes(mode_table, table)
    found = _all_lanes(sites, traffic, modes) if table.absent else _listed_lanes(table, sites, places, traffic, modes)
    origin, destination, mode, row = found[:4]

    def of_lane(column: str, otherwise: Floats | float) -> Floats:
        given = np.append(table.given(column), np.nan)[row]
        return np.where(np.isnan(given), otherwise, given)

    def of_mode(column: str, default: float) -> Floats:
        return np.append(mode_table.numbers(column), default)[mode_rows[mode]]

    for stating in (table, mode_table):
        stating.whole_numbers("lead_time", "Count whole periods, with 0 for arriving in the period of leaving.")
    direct = great_circle(sites.lat[origin], sites.lon[origin], sites.lat[destination], sites.lon[destination])
    distance, rate = of_lane("distance", direct), of_mode("cost_per_ton_km", np.nan)
    stated = {
        "distance": distance,
        "cost_per_ton": of_lane("cost_per_ton", rate * distance),
        "min_load": of_lane("min_load", of_mode("min_load", 0.0)),
        "max_load": of_lane("max_load", of_mode("max_load", np.inf)),
        "max_distance": of_lane("max_distance", np.inf),
        "lead_time": of_lane("lead_time", of_mode("lead_time", 0.0)),
    }
    kept = _winning_rows(table, sites, found, stated)
    _check_distances(table, sites, found, kept[np.isfinite(stated["max_distance"][kept]) & np.isnan(distance[kept])])
    kept = kept[~(distance[kept] > stated["max_distance"][kept])]
    origin, destination, mode, row = found[:4, kept]
    distance, price, min_load, max_load, _, lead_time = (values[kept] for values in stated.values())
    if mode_table.sound:
        _check_loads(table, row, min_load, max_load)
    return Routes(
        *(modes, origin, destination, mode, row, min_load, max_load, distance, rate[kept], price),
        emissions_per_ton_km=of_mode("emissions_per_ton_km", 0.0),
        mode_row=mode_rows[mode],
        lead_time=lead_time.astype(np.intp),
        traffic=traffic,
        carries=traffic.between(origin, destination),
    )


def _pair(sites: Sites, found: Ints, at: int) -> str:
    return " to ".join(quoted(sites.names.labels[end]) for end in found[:2, at])


def _winning_rows(table: Table, sites: Sites, found: Ints, stated: dict[str, Floats]) -> Ints:
    """Of the candidates `found`, the one that applies to each lane, in the order of the lanes. Ties are reported."""
    origin, destination, mode, row, precedence = found
    key = (origin * len(sites.names) + destination) * (mode.max(initial=0) + 1) + mode
    order = np.lexsort((row, -precedence, key))
    first = np.diff(key[order], prepend=-1) != 0
    winner = np.empty_like(order)
    winner[order] = order[first][first.cumsum() - 1]
    tied = np.flatnonzero((row != row[winner]) & (precedence == precedence[winner]))
    for column, values in stated.items():
        differs = ~np.isclose(values[tied], values[winner[tied]], rtol=0, atol=0, equal_nan=True)
        if differs.any():
            at = tied[differs][row[tied[differs]].argmin()]
            problem = (
                f"This row and row {table.rows[row[winner[at]]]} both apply to {_pair(sites, found, at)} and differ "
                "here, and neither is more specific."
            )
            remedy = "Make them agree, or add a row that names the two sites."
            table.fault(np.unique(row[tied[differs]]), column, problem, remedy)
            tied = tied[~differs]
    return order[first]


def _check_distances(table: Table, sites: Sites, found: Ints, unknown: Ints) -> None:
    if len(unknown) and table.findings.sound("sites"):
        problem = f"There is no distance from {_pair(sites, found, unknown[found[3, unknown].argmin()])} to compare."
        table.fault(np.unique(found[3, unknown]), "max_distance", problem, NO_DISTANCE)


def great_circle(lat: Floats, lon: Floats, to_lat: Floats, to_lon: Floats) -> Floats:
    """Haversine distances in km between positions in degrees; nan where one is unknown."""
    across = np.cos(np.radians(lat)) * np.cos(np.radians(to_lat)) * np.sin(np.radians(to_lon - lon) / 2) ** 2
    haversine = np.sin(np.radians(to_lat - lat) / 2) ** 2 + across
    return np.asarray(2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine.clip(0, 1))))


def reject_empty_pairs(table: Table, sites: Sites, traffic: Traffic, origin: Ints, destination: Ints) -> Bools:
    """Report the rows that name two sites with nothing to carry, unless on one of the six legs. Returns their mask."""
    rows = np.flatnonzero((sites.kind_of(origin) >= 0) & (sites.kind_of(destination) >= 0))
    start, end = origin[rows], destination[rows]
    on_leg = np.any([sites.are(first)[start] & sites.are(second)[end] for first, second in LEGS], axis=0)
    wrong = np.zeros(len(table), dtype=bool)
    wrong[rows] = (start == end) | ~(on_leg | traffic.between(start, end).any(axis=1))
    reported = wrong.copy()
    if not table.findings.sound("supply", "processes", "recipes"):
        reported[rows] &= ~(_free_sites(sites)[start] | _free_sites(sites)[end])

    def remedy(row: int) -> str:
        kinds = traffic.kinds[[origin[row], destination[row]]].tolist()
        if origin[row] == destination[row] or kinds == [Kind.SUPPLIER, Kind.DISPOSAL]:
            return "A lane joins two different sites, and a supplier sends nothing to disposal."
        sends, receives = _TRAFFIC[kinds[0]][0], _TRAFFIC[kinds[1]][1]
        return f"Lanes run one way. The first sends {sends}, and the second receives {receives}."

    table.fault(
        reported,
        "destination",
        lambda row: f"Nothing travels from {sites.describe(origin[row])} to {sites.describe(destination[row])}.",
        remedy,
    )
    return wrong


def _free_sites(sites: Sites) -> Bools:
    """[site]: those whose traffic the user's tables state."""
    return sites.are(Kind.SUPPLIER) | sites.are(Kind.PROCESSOR)


def _modes(table: Table, lanes: Table) -> tuple[Names, Ints]:
    """The modes, and the position of each one's row in their table (BLANK without a table)."""
    if table.absent:
        named = Names.declared(lanes, "mode")
        names = Names(named.labels or [DEFAULT_MODE], "mode", "modes", named.complete)
        return names, np.full(len(names), BLANK)
    names = Names.declared(table, "mode")
    rows = np.flatnonzero(table.reject_repeats([names.find(table, "mode")], "mode"))
    _check_loads(table, rows, table.numbers("min_load")[rows], table.numbers("max_load")[rows])
    return names, rows


def _check_loads(table: Table, row: Ints, min_load: Floats, max_load: Floats) -> None:
    clashing = np.flatnonzero(min_load > max_load)
    rows, first = np.unique(row[clashing], return_index=True)
    if len(rows):
        lane = clashing[first[0]]
        problem = f"min_load {min_load[lane]:g} is above max_load {max_load[lane]:g}."
        inherited = np.isnan(table.given("min_load")[rows[0]] + table.given("max_load")[rows[0]])
        remedy = "Lower the one or raise the other." + (" A blank cell takes the mode's value." if inherited else "")
        table.fault(rows, "min_load", problem, remedy)


def _pairs(traffic: Traffic, origins: Ints, destinations: Ints) -> Ints:
    """[2, pair]: the different sites among these that have something to carry."""
    size = len(origins) * len(destinations)
    require_within(size, MAX_ARRAY_CELLS, "pairs of sites", "Name smaller places in lanes.", "lanes")
    joined = traffic.sends[origins] @ traffic.receives[destinations].T & (origins[:, None] != destinations)
    joined[np.ix_(traffic.kinds[origins] == Kind.SUPPLIER, traffic.kinds[destinations] == Kind.DISPOSAL)] = False
    require_within(int(joined.sum()), MAX_LANES, "lanes", "Name smaller places in lanes.", "lanes")
    start, end = np.nonzero(joined)
    return np.array([origins[start], destinations[end]])


def _all_lanes(sites: Sites, traffic: Traffic, modes: Names) -> Ints:
    """Like `_listed_lanes`."""
    ends = [(np.flatnonzero(sites.are(start)), np.flatnonzero(sites.are(end))) for start, end in LEGS]
    free, inland = _free_sites(sites), ~sites.are(Kind.MARKET)
    others = [_pairs(traffic, *map(np.flatnonzero, masks)) for masks in ((free, inland), (~free, free))]
    count = (sum(len(start) * len(end) for start, end in ends) + sum(pairs.shape[1] for pairs in others)) * len(modes)
    require_within(count, MAX_LANES, "lanes between all sites", "List the useful ones in a lanes table.", "lanes")
    pairs = np.concatenate([*(np.reshape(np.meshgrid(start, end), (2, -1)) for start, end in ends), *others], axis=1)
    mode = np.tile(np.arange(len(modes)), pairs.shape[1])
    return np.array([*pairs.repeat(len(modes), axis=1), mode, np.full(count, BLANK), np.zeros_like(mode)])


def _listed_lanes(table: Table, sites: Sites, places: Places, traffic: Traffic, modes: Names) -> Ints:
    """[5, candidate]: the origin, destination, mode, row and precedence of every lane that each row stands for."""
    ends, mode = np.array([places.find(table, "origin"), places.find(table, "destination")]), modes.find(table, "mode")
    is_site, is_group = ends < len(sites.names), ends < len(sites.names) + len(places.groups)
    origin, destination = np.where(is_site, ends, INVALID)
    wrong = reject_empty_pairs(table, sites, traffic, origin, destination)
    wrong |= (sites.kind_of(origin) < 0) | (sites.kind_of(destination) < 0)
    single = np.flatnonzero(table.reject_repeats([np.where(wrong, INVALID, origin), destination, mode], "lane"))
    found, empty = [np.r_[ends[:, single], single[None]]], []
    copies = np.where(mode == BLANK, len(modes), 1)
    count = int(copies[single].sum())
    for at in np.flatnonzero(~is_site.all(axis=0) & (ends >= 0).all(axis=0) & (mode != INVALID)).tolist():
        require_within(count, MAX_LANES, "lanes", "Keep the useful ones.", "lanes")
        pairs = _pairs(traffic, places.members(ends[0, at]), places.members(ends[1, at]))
        found.append(np.r_[pairs, np.full((1, pairs.shape[1]), at)])
        count += pairs.shape[1] * int(copies[at])
        empty += [at] * (not pairs.size)
    require_within(count, MAX_LANES, "lanes", "Keep the useful ones.", "lanes")
    problem = "No two sites in these places have anything to carry, so the row stands for no lane."
    table.warn(empty, "destination", problem, "Check its direction, or delete it.")
    listed = np.concatenate(found, axis=1)
    origin, destination, row = listed.repeat(copies[listed[2]], axis=1)
    each_mode = np.arange(count) - (copies[listed[2]].cumsum() - copies[listed[2]]).repeat(copies[listed[2]])
    precedence = 8 * is_site.sum(axis=0) + 2 * (is_group & ~is_site).sum(axis=0) + (mode >= 0)
    return np.array([origin, destination, np.where(mode[row] >= 0, mode[row], each_mode), row, precedence[row]])
