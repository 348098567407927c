"""The network in columns, one for each step round the loop. Plants stand at both ends."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from .._problem import Kind, Network
from .links import Line, Link, with_widths
from .wording import kind_name, shortened, units

WIDTH = 880
_MOST_ROWS = 52  # what one printed page holds
_TOP = 34
_CHARACTER = 6.4  # the width of a label's average character
_LAST = 5
_COLUMNS = {Kind.PLANT: 0, Kind.DC: 1, Kind.MARKET: 2, Kind.COLLECTION: 3, Kind.RECYCLING: 4, Kind.DISPOSAL: _LAST}
_SWEEPS = 3

_Key = tuple[int, int]  # a column and a site


@dataclass(eq=False)
class Box:
    """A site, or the smallest sites of a column that is too long."""

    name: str
    kind: Kind
    label: str = ""
    x: float = 0.0
    y: float = 0.0
    neighbours: list[tuple["Box", float]] = field(default_factory=list, repr=False)


class Layers(NamedTuple):
    height: float
    box_width: float
    box_height: float
    headings: list[tuple[float, str]]
    boxes: list[Box]
    lines: list[Line]


def draw_layers(network: Network, shown: list[int], links: list[Link]) -> Layers:
    """`shown` are the markets and the open sites."""
    box_of = _boxes(network, shown, links)
    merged: dict[tuple[Box, Box], Link] = {}
    for link in links:
        origin, destination = (box_of[key] for key in _ends(link))
        earlier = merged.get((origin, destination))
        merged[origin, destination] = earlier._replace(quantity=earlier.quantity + link.quantity) if earlier else link
        origin.neighbours.append((destination, link.quantity))
        destination.neighbours.append((origin, link.quantity))

    columns = [
        list(dict.fromkeys(box for (column, _), box in box_of.items() if column == number))
        for number in sorted({column for column, _ in box_of})
    ]
    rows = max(map(len, columns))
    step = max(16.5, min(44.0, 480 / rows))
    box_width = _place_across(columns)
    _place_down(columns, rows * step)
    widths = dict(with_widths(merged.values()))
    lines = [
        _line(origin, destination, link, widths[link], box_width) for (origin, destination), link in merged.items()
    ]
    headings = [(column[0].x, _heading(column)) for column in columns]
    boxes = [box for column in columns for box in column]
    return Layers(_TOP + rows * step + 2, box_width, min(24.0, step - 2.5), headings, boxes, lines)


def _ends(link: Link) -> tuple[_Key, _Key]:
    start, end = link.leg
    return (_COLUMNS[start], link.origin), (_LAST if end is Kind.PLANT else _COLUMNS[end], link.destination)


def _boxes(network: Network, shown: list[int], links: list[Link]) -> dict[_Key, Box]:
    traffic: dict[_Key, float] = defaultdict(float, {(_COLUMNS[network.sites[site].kind], site): 0 for site in shown})
    for link in links:
        for key in _ends(link):
            traffic[key] += link.quantity
    groups = defaultdict(list)
    for key in sorted(traffic, key=lambda key: -traffic[key]):
        groups[key[0], network.sites[key[1]].kind].append(key)
    boxes: dict[_Key, Box] = {}
    for (column, kind), keys in groups.items():
        room = _MOST_ROWS // sum(other == column for other, _ in groups)
        alone = keys if len(keys) <= room else keys[: room - 1]
        rest = Box(f"{len(keys) - len(alone):,} others", kind)
        boxes |= dict.fromkeys(keys, rest) | {key: Box(network.sites[key[1]].name, kind) for key in alone}
    return dict(sorted(boxes.items()))


def _place_across(columns: list[list[Box]]) -> float:
    """Spread the columns over the page, and return the width of a box."""
    longest = max(len(box.name) for column in columns for box in column)
    width = max(56.0, min(longest * _CHARACTER + 14, 0.62 * WIDTH / len(columns), 190.0))
    margin = max(width / 2 + 1, 62)
    for number, column in enumerate(columns):
        for box in column:
            box.x = margin + (WIDTH - 2 * margin) * (number / (len(columns) - 1) if len(columns) > 1 else 0.5)
            box.label = shortened(box.name, int((width - 8) / _CHARACTER))
    return width


def _place_down(columns: list[list[Box]], height: float) -> None:
    """Move each box toward those that it trades with, a few times over, so that fewer lines cross."""

    def spread(column: list[Box]) -> None:
        for row, box in enumerate(column):
            box.y = _TOP + height * (row + 0.5) / len(column)

    for column in columns:
        spread(column)
    for column in (columns + columns[::-1]) * _SWEEPS:
        column.sort(key=lambda box: (box.kind is Kind.DISPOSAL, _pull(box)))
        spread(column)


def _pull(box: Box) -> float:
    sides = []
    for on_left in (True, False):  # each side counts alike, whatever its units
        side = [(other.y, quantity) for other, quantity in box.neighbours if (other.x < box.x) == on_left]
        if side:
            sides.append(sum(y * quantity for y, quantity in side) / (sum(quantity for _, quantity in side) or 1.0))
    return sum(sides) / len(sides) if sides else box.y


def _line(origin: Box, destination: Box, link: Link, width: float, box_width: float) -> Line:
    left, right = origin.x + box_width / 2, destination.x - box_width / 2
    middle, y0, y1 = (left + right) / 2, origin.y, destination.y
    path = f"M{left:.1f} {y0:.1f}C{middle:.1f} {y0:.1f} {middle:.1f} {y1:.1f} {right:.1f} {y1:.1f}"
    return Line(path, width, link.outward, f"{origin.name} → {destination.name}: {units(link.quantity)} {link.unit}")


def _heading(column: list[Box]) -> str:
    kinds = list(dict.fromkeys(box.kind for box in column))
    return "Plants, disposal" if len(kinds) > 1 else kind_name(kinds[0]).capitalize()
