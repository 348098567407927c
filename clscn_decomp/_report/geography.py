"""The network on a map, in Mercator's projection."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.problem import Kind, Network

from .coasts import installed, outlines
from .decision import KINDS
from .labels import distinct_labels, width
from .links import Line, Link, lines_of
from .wording import number

_WIDTH, _HEIGHTS, _MARGIN = 1000, (480, 860), 60
_NARROWEST = 0.05  # degrees: the least extent of a map
_KM_PER_DEGREE = 111.2
_CROWD = 150  # markets; so many are drawn smaller, and only the largest are named
_APART = 11  # marks nearer than this, such as a plant and a DC in one city, are moved apart
_CHARACTER, _LINE, _LONGEST_LABEL = 6.9, 13, 24
OVERVIEW_ZOOM = 2.0  # of the marks and names on the small map, which is drawn at about half the size

_Rectangle = tuple[float, float, float, float]  # left, top, right, bottom


class Mark(NamedTuple):
    x: float
    y: float
    name: str
    kind: Kind
    state: str  # as in `Decision.states`, or market


class Label(NamedTuple):
    x: float
    y: float
    anchor: str
    text: str
    mark: Mark


class Layer(NamedTuple):
    marks: list[Mark]  # the most important last, to be drawn on top
    labels: list[Label]
    unnamed: int  # the marks whose names found no room


class Map(NamedTuple):
    height: float
    land: str | None  # None if the package with the coasts is not installed
    borders: str
    scale: tuple[float, str] | None  # None where it varies too much over the map
    crowded: bool
    lines: list[Line]
    sites: Layer
    overview: Layer  # the sites of today's network and of the new one, with the names of those that change


def draw_map(network: Network, states: dict[str, str], shown: list[int], links: list[Link]) -> Map | None:
    """`shown` are the markets and the open sites. None unless most of them have coordinates, in two places or more."""
    sites = {i: site for i, site in enumerate(network.sites) if site.lat is not None and site.lon is not None}
    degrees = np.array([(site.lon, site.lat) for site in sites.values()], dtype=float).reshape(-1, 2)
    if len(np.unique(degrees, axis=0)) < 2 or 2 * len(sites.keys() & shown) <= len(shown):
        return None
    longitude = dict(zip(sites, degrees[:, 0].tolist(), strict=True))
    spans = [(longitude[start], longitude[end]) for start, end, *_ in links if start in sites and end in sites]
    west = _western_edge(degrees[:, 0], np.array(spans).reshape(-1, 2))
    degrees[:, 0] = west + (degrees[:, 0] - west + 1e-9) % 360
    plane = _mercator(degrees)
    extent = np.ptp(plane, axis=0).clip(min=_NARROWEST)
    zoom = float(np.min((np.array([_WIDTH, _HEIGHTS[1]]) - 2 * _MARGIN) / extent))
    size = np.array([_WIDTH, round(max(_HEIGHTS[0], zoom * extent[1] + 2 * _MARGIN))])
    corner = (plane.min(axis=0) + plane.max(axis=0) - size / zoom) / 2

    def project(points: Floats) -> Floats:
        return (_mercator(points) - corner) * zoom

    south, north = np.degrees(np.arctan(np.sinh(np.radians(-corner[1] - np.array([size[1] / zoom, 0])))))
    corners = np.array([(corner[0], south), (corner[0] + _WIDTH / zoom, north)])
    per_km = zoom / _KM_PER_DEGREE / math.cos(math.radians((south + north) / 2))
    power = 10.0 ** math.floor(math.log10(130 / per_km))
    bar = next(factor * power for factor in (5, 2, 1) if factor * power * per_km <= 130)

    tons = np.zeros(len(network.sites))
    for link in links:
        tons[[link.origin, link.destination]] += sum(link.modes.values())
    marks = {
        index: Mark(x, y, site.name, site.kind, states.get(site.name, "market"))
        for (index, site), (x, y) in zip(sites.items(), project(degrees).round(1).tolist(), strict=True)
    }
    # The sites that operate get the first pick of places, for their marks and for their names.
    rank = {"close": 1, "market": 2, "shut": 3}
    order = sorted(marks, key=lambda index: (rank.get(marks[index].state, 0), -tons[index]))
    placed = dict(zip(order, _moved_apart([marks[index] for index in order], 1), strict=True))
    crowded = len(network.markets) > _CROWD
    named = [mark for mark in placed.values() if mark.state != "shut" or len(marks) < 40][: 40 if crowded else _CROWD]
    obstacles = [mark for mark in placed.values() if not (crowded and mark.state == "market")]
    few = [marks[index] for index in order if marks[index].state not in ("market", "shut")]
    few = _moved_apart(sorted(few, key=lambda one: (one.state == "keep", KINDS.index(one.kind))), OVERVIEW_ZOOM)
    changing = [mark for mark in few if mark.state != "keep"] or few
    texts = distinct_labels((mark.name for mark in marks.values()), _LONGEST_LABEL)
    labels = _labels(named, texts, obstacles, ("market", "shut"), size, 1)
    few_labels = _labels(changing, texts, few, ("keep",), size, OVERVIEW_ZOOM)
    drawn = [
        (
            _curves(placed.get(start), placed.get(end), 360 * zoom),
            network.sites[start].name,
            network.sites[end].name,
            link,
        )
        for link in links
        for start, end in [link[:2]]
    ]
    return Map(
        size[1],
        outlines("gshhs", project, corners, size) if installed() else None,
        outlines("countries", project, corners, size) if installed() else "",
        (bar * per_km, f"{number(bar)} km") if north - south < 45 else None,
        crowded,
        lines_of(network, drawn),
        Layer([*placed.values()][::-1], labels, len(placed) - len(labels)),
        Layer(few[::-1], few_labels, len(changing) - len(few_labels)),
    )


def _western_edge(longitudes: Floats, spans: Floats) -> float:
    """The globe is cut between two sites: where the fewest lanes cross, and among those where the gap is widest.

    `spans` holds the longitudes of each lane's ends. A lane goes the short way round.
    """
    around = np.unique(longitudes % 360)
    gaps = np.diff(around, append=around[0] + 360)
    eastward = (spans[:, 1] - spans[:, 0] + 180) % 360 - 180
    start = np.where(eastward > 0, spans[:, 0], spans[:, 1])
    crossing = [np.count_nonzero((middle - start) % 360 < np.abs(eastward)) for middle in around + gaps / 2]
    return float((around[(np.lexsort((-gaps, crossing))[0] + 1) % len(around)] + 180) % 360 - 180)


def _mercator(degrees: Floats) -> Floats:
    """[point, (east, south)], in degrees of longitude."""
    return np.c_[degrees[:, 0], -np.degrees(np.arcsinh(np.tan(np.radians(degrees[:, 1].clip(-85, 85)))))]


def _moved_apart(marks: list[Mark], zoom: float) -> list[Mark]:
    angles, points = np.radians([0, 180, 60, 240, 120, 300]), np.array([mark[:2] for mark in marks])
    shifts = np.r_[[[0, 0]], 1.1 * zoom * _APART * np.column_stack([np.cos(angles), np.sin(angles)])]
    solid = np.array([mark.state != "market" for mark in marks])
    for index in range(1, len(points)):
        distances = np.linalg.norm(points[index] + shifts[:, None] - points[:index][solid[:index]], axis=2)
        points[index] += shifts[np.argmax(distances.min(axis=1, initial=np.inf) >= zoom * _APART)]  # or it stays
    return [mark._replace(x=x, y=y) for mark, (x, y) in zip(marks, points.round(1).tolist(), strict=True)]


def _curves(start: Mark | None, end: Mark | None, circumference: float) -> str:
    """A lane whose short way crosses the cut leaves the map on one side, and comes back on the other."""
    if start is None or end is None:
        return ""
    if abs(end.x - start.x) <= circumference / 2:
        return _curve(start, end)
    turn = round(math.copysign(circumference, end.x - start.x))
    return _curve(start, end._replace(x=end.x - turn)) + _curve(start._replace(x=start.x + turn), end)


def _curve(start: Mark, end: Mark) -> str:
    """The slight bend keeps the two directions apart."""
    x, y = (start.x + end.x) / 2 + (end.y - start.y) / 10, (start.y + end.y) / 2 - (end.x - start.x) / 10
    return f"M{start.x} {start.y}Q{x:.0f} {y:.0f} {end.x} {end.y}"


def _labels(
    named: list[Mark], texts: dict[str, str], obstacles: list[Mark], lesser: tuple[str, ...], size: Floats, zoom: float
) -> list[Label]:
    """Each name goes on a free side of its mark, or is left to the mark's hint. Only marks in a `lesser` state may be
    covered, and only by the names of the others."""
    boxes = np.array([mark[:2] * 2 for mark in obstacles]).reshape(-1, 4) + zoom * np.array([-5, -5, 5, 5])
    minor = np.array([mark.state in lesser for mark in obstacles], dtype=bool)
    taken, labels = np.r_[[(0, size[1] - 30, 150, size[1])], boxes[~minor]], []  # the scale comes first
    for mark in named:
        free = [
            (_overlaps(boxes[minor], box), label, box)
            for label, box in _sides(mark, texts[mark.name], zoom)
            if box[0] > 0 and box[2] < size[0] and not _overlaps(taken, box)
        ]
        if free and not ((best := min(free, key=lambda side: side[0]))[0] and mark.state in lesser):
            labels.append(best[1])
            taken = np.vstack([taken, best[2]])
    return labels


def _overlaps(others: Floats, box: _Rectangle) -> int:
    left, top, right, bottom = others.T
    return int(np.count_nonzero((left < box[2]) & (right > box[0]) & (top < box[3]) & (bottom > box[1])))


def _sides(mark: Mark, text: str, zoom: float) -> list[tuple[Label, _Rectangle]]:
    sides = []
    length, half = zoom * (_CHARACTER * width(text) + 4) * (1 if zoom == 1 else 0.85), zoom * _LINE / 2
    across = ("start", 8, 0.0), ("end", -8, 1.0), ("middle", 0, 0.5)
    for down, (anchor, right, before) in itertools.product((0, -13, 13), across):
        x, y = round(mark.x + zoom * right, 1), round(mark.y + zoom * down, 1)
        left = x - before * length
        sides.append((Label(x, y, anchor, text, mark), (left, y - half, left + length, y + half)))
    return sides
