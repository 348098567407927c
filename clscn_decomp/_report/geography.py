"""The network on its coordinates: one map for the way out, and one for the way back."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._arrays import Floats
from .._problem import Kind, Network
from .links import OUTWARD, Line, Link, with_widths
from .wording import kind_name, number, shortened, units

_PAGE_WIDTH, _GUTTER = 880, 16
_MARGIN = 44
_HEIGHTS = 260, 560
_CROWD = 40  # sites; so many need the whole width, and leave no room to name those not opened
_KM_PER_DEGREE = 111.2
_APART = 11  # marks nearer than this, such as a plant and a DC in one city, are moved apart
_CHARACTER, _LINE, _LONGEST_LABEL = 6.2, 12, 22

_Rectangle = tuple[float, float, float, float]  # left, top, right, bottom


class Mark(NamedTuple):
    x: float
    y: float
    kind: Kind
    in_use: bool
    hint: str


class Label(NamedTuple):
    x: float
    y: float
    anchor: str
    text: str
    faint: bool


class Panel(NamedTuple):
    outward: bool
    marks: list[Mark]
    labels: list[Label]
    lines: list[Line]


class Maps(NamedTuple):
    width: float
    height: float
    scale_length: float
    scale_text: str
    panels: list[Panel]


def draw_maps(network: Network, shown: list[int], links: list[Link]) -> Maps | None:
    """None unless the markets and open sites, `shown`, all have coordinates and are not all in one place."""
    located = [index for index, site in enumerate(network.sites) if site.lat is not None and site.lon is not None]
    if not set(shown) <= set(located):
        return None
    kilometres = _projected(np.array([(network.sites[site].lon, network.sites[site].lat) for site in located]))
    extent = np.ptp(kilometres, axis=0)
    if not extent.any():
        return None
    ways = [True, False] if any(not link.outward for link in links) else [True]
    narrow = len(ways) == 2 and len(located) < _CROWD and extent[0] < 1.5 * extent[1]
    width = (_PAGE_WIDTH - _GUTTER) / 2 if narrow else _PAGE_WIDTH
    scale = 1 / float(np.max(extent / (np.array([width, _HEIGHTS[1]]) - 2 * _MARGIN)))
    height = max(_HEIGHTS[0], scale * extent[1] + 2 * _MARGIN)
    points = (kilometres - kilometres.min(axis=0) - extent / 2) * scale + (width / 2, height / 2)
    places = dict(zip(located, points, strict=True))
    panels = [_panel(network, places, set(shown), links, outward, (width, height)) for outward in ways]
    bar = _round_length(120 / scale)
    return Maps(width, height, bar * scale, f"{number(bar)} km", panels)


def _projected(degrees: Floats) -> Floats:
    """[site, (east, south)] in km, true at the middle latitude. The globe is cut where there are no sites."""
    longitude, latitude = degrees[:, 0] % 360, degrees[:, 1]
    around = np.sort(longitude)
    west = around[(np.diff(around, append=around[0] + 360).argmax() + 1) % len(around)]
    shrink = math.cos(math.radians((latitude.min() + latitude.max()) / 2))
    return np.column_stack([(longitude - west) % 360 * shrink, -latitude]) * _KM_PER_DEGREE


def _round_length(most: float) -> float:
    power = 10.0 ** math.floor(math.log10(most))
    return next((factor * power for factor in (5, 2) if factor * power <= most), power)


def _panel(
    network: Network,
    places: dict[int, Floats],
    shown: set[int],
    links: list[Link],
    outward: bool,
    size: tuple[float, float],
) -> Panel:
    links = [link for link in links if link.outward == outward]
    linked = {site for link in links for site in (link.origin, link.destination)}
    sites = [
        site
        for site in places
        if site in linked or (kind := network.sites[site].kind) is Kind.MARKET or (kind in OUTWARD) == outward
    ]
    # The sites that were chosen get the first pick of places, for their marks and for their names.
    sites.sort(key=lambda site: (site not in shown, network.sites[site].kind is Kind.MARKET))
    at = dict(zip(sites, _moved_apart(np.array([places[site] for site in sites])), strict=True))
    marks = [_mark(network, site, at[site], site in shown) for site in sites]
    names = [(network.sites[site].name, mark) for site, mark in zip(sites, marks, strict=True)]
    if len(names) >= _CROWD:
        names = [(name if mark.in_use else "", mark) for name, mark in names]
    curves = {link: _curve(at[link.origin], at[link.destination]) for link in links}
    lines = [_line(network, link, width, curves[link]) for link, width in with_widths(links)]
    return Panel(outward, marks[::-1], _labels(names, list(curves.values()), size), lines)


def _moved_apart(points: Floats) -> Floats:
    angles = np.radians([0, 180, 60, 240, 120, 300])
    shifts = np.r_[[[0, 0]], 1.1 * _APART * np.column_stack([np.cos(angles), np.sin(angles)])]
    for index in range(1, len(points)):
        nearest = np.linalg.norm(points[index] + shifts[:, None] - points[:index], axis=2).min(axis=1)
        points[index] += shifts[np.argmax(nearest >= _APART)]  # with no room anywhere, it stays
    return points


def _mark(network: Network, site: int, point: Floats, in_use: bool) -> Mark:
    kind = network.sites[site].kind
    hint = f"{network.sites[site].name}, {kind_name(kind, 1)}{'' if in_use else ', not opened'}"
    return Mark(round(point[0], 1), round(point[1], 1), kind, in_use, hint)


def _curve(start: Floats, end: Floats) -> Floats:
    """[3, 2]: the ends of a line and, between them, its control point. The slight bend keeps lines apart."""
    east, south = (end - start) / 10
    return np.array([start, (start + end) / 2 + (south, -east), end])


def _line(network: Network, link: Link, width: float, curve: Floats) -> Line:
    ends = " → ".join(network.sites[site].name for site in (link.origin, link.destination))
    path = "M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*curve.ravel())
    return Line(path, width, link.outward, f"{ends}: {units(link.quantity)} {link.unit}")


def _labels(names: list[tuple[str, Mark]], curves: list[Floats], size: tuple[float, float]) -> list[Label]:
    """Each name goes on the free side of its mark that hides the least of the lines, or is left to the mark's hint."""
    furniture = [(0, 0, 110, 26), (0, size[1] - 30, 140, size[1])]  # the heading and the scale
    taken = np.array(furniture + [(mark.x - 6, mark.y - 6, mark.x + 6, mark.y + 6) for _, mark in names])
    along = np.linspace(0, 1, 40)[:, None]
    dots = (np.hstack([(1 - along) ** 2, 2 * along * (1 - along), along**2]) @ np.reshape(curves, (-1, 3, 2))).reshape(
        -1, 2
    )
    ink = np.hstack([dots - 2, dots + 2])
    labels = []
    for name, mark in names:
        sides = _sides(shortened(name, _LONGEST_LABEL), mark)
        free = [(label, box) for label, box in sides if box[0] > 0 and box[2] < size[0] and not _overlaps(taken, box)]
        if name and free:
            label, box = min(free, key=lambda side: _overlaps(ink, side[1]))
            labels.append(label)
            taken = np.vstack([taken, box])
    return labels


def _overlaps(others: Floats, box: _Rectangle) -> int:
    left, top, right, bottom = others.T
    return int(np.count_nonzero((left < box[2]) & (right > box[0]) & (top < box[3]) & (bottom > box[1])))


def _sides(text: str, mark: Mark) -> list[tuple[Label, _Rectangle]]:
    length = _CHARACTER * len(text) + 4
    across = ("start", 9, 0.0), ("end", -9, 1.0), ("middle", 0, 0.5)
    sides = []
    for down, (anchor, right, before) in itertools.product((0, -14, 14), across):
        x, y = mark.x + right, mark.y + down
        left = x - before * length
        sides.append(
            (
                Label(round(x, 1), round(y, 1), anchor, text, not mark.in_use),
                (left, y - _LINE / 2, left + length, y + _LINE / 2),
            )
        )
    return sides
