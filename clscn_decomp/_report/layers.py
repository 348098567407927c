"""The network in columns, one for each step round the loop. A site that goods come back to stands at both ends."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from .._problem import Kind, Network
from .links import Line, Link, lines_of
from .wording import kind_name, shortened

_WIDTH = 1000
_MOST_ROWS = 52  # what one printed page holds
_TOP = 34
_CHARACTER = 6.4  # the width of a label's average character
_STAGES = (Kind.SUPPLIER, Kind.PROCESSOR, *list(Kind)[:5], "processor of returns", Kind.DISPOSAL)
_LAST = len(_STAGES) - 1, 0
_SWEEPS = 3

_Key = tuple[tuple[int, int], int]  # a column, as a stage and a tier within it; and a site


@dataclass(eq=False)
class Box:
    """A site, or the smallest sites of a column that is too long."""

    name: str
    kind: Kind
    label: tuple[str, ...] = ()  # its lines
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
    column_of = _columns(network, links)
    ends = [_ends(column_of, link) for link in links]
    traffic: dict[_Key, float] = defaultdict(float, {(column_of[site], site): 0 for site in shown})
    for link, keys in zip(links, ends, strict=True):
        for key in keys:
            traffic[key] += link.quantity.sum()
    box_of = _boxes(network, traffic)
    merged: dict[tuple[Box, Box], Link] = {}
    for link, (start, end) in zip(links, ends, strict=True):
        origin, destination = box_of[start], box_of[end]
        origin.neighbours.append((destination, link.quantity.sum()))
        destination.neighbours.append((origin, link.quantity.sum()))
        if old := merged.get((origin, destination)):
            modes = {mode: old.modes.get(mode, 0) + link.modes.get(mode, 0) for mode in old.modes | link.modes}
            link = Link(*link[:3], old.quantity + link.quantity, old.cost + link.cost, modes, math.nan)
        merged[origin, destination] = link

    columns = [
        list(dict.fromkeys(box for (column, _), box in box_of.items() if column == number))
        for number in sorted({column for column, _ in box_of})
    ]
    rows = max(map(len, columns))
    step = max(16.5, min(44.0, 480 / rows))
    box_width = _place_across(columns, roomy := step >= 34)
    _place_down(columns, rows * step)
    drawn = [(_curve(start, end, box_width), start.name, end.name, link) for (start, end), link in merged.items()]
    headings = [(column[0].x, _heading(column, len(columns))) for column in columns]
    boxes = [box for column in columns for box in column]
    return Layers(_TOP + rows * step + 2, box_width, 30 if roomy else min(24.0, step - 2.5), headings, boxes, lines_of(network, drawn))


def _columns(network: Network, links: list[Link]) -> list[tuple[int, int]]:
    """By site. One that is supplied from its own stage, such as a regional DC, stands in a second tier."""
    back = {link.destination for link in links if link.back}
    stages = [
        len(_STAGES) - 2 if site.kind is Kind.PROCESSOR and index in back else _STAGES.index(site.kind)
        for index, site in enumerate(network.sites)
    ]
    second = {link.destination for link in links if stages[link.origin] == stages[link.destination]}
    return [(stage, index in second and stage != _STAGES.index(Kind.MARKET)) for index, stage in enumerate(stages)]


def _ends(column_of: list[tuple[int, int]], link: Link) -> tuple[_Key, _Key]:
    start, end = column_of[link.origin], column_of[link.destination]
    return (start, link.origin), (_LAST if end[0] < start[0] else end, link.destination)


def _boxes(network: Network, traffic: dict[_Key, float]) -> dict[_Key, Box]:
    groups = defaultdict(list)
    for key in sorted(traffic, key=lambda key: -traffic[key]):
        groups[key[0], network.sites[key[1]].kind].append(key)
    boxes: dict[_Key, Box] = {}
    for (column, kind), keys in groups.items():
        room = _MOST_ROWS // sum(other == column for other, _ in groups)
        alone = keys if len(keys) <= room else keys[: room - 1]
        rest = Box(f"{len(keys) - len(alone):,} other {kind_name(kind)}", kind)
        boxes |= dict.fromkeys(keys, rest) | {key: Box(network.sites[key[1]].name, kind) for key in alone}
    return dict(sorted(boxes.items()))


def _place_across(columns: list[list[Box]], roomy: bool) -> float:
    """Spread the columns over the page, and return the width of a box."""
    longest = max(len(box.name) for column in columns for box in column)
    width = max(56.0, min(longest * _CHARACTER + 14, 0.75 * _WIDTH / len(columns), 190.0))
    margin, length = max(width / 2 + 1, 66), int((width - 6) / _CHARACTER)
    for number, column in enumerate(columns):
        for box in column:
            box.x = margin + (_WIDTH - 2 * margin) * (number / (len(columns) - 1) if len(columns) > 1 else 0.5)
            first, _, rest = box.name.partition(" ")
            lines = (first, rest) if roomy and rest and len(box.name) > length else (box.name,)
            box.label = tuple(shortened(line, length) for line in lines)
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


def _curve(origin: Box, destination: Box, box_width: float) -> str:
    left, right, y0, y1 = origin.x + box_width / 2, destination.x - box_width / 2, origin.y, destination.y
    if origin.x == destination.x:
        return f"M{left:.1f} {y0:.1f}C{left + 30:.1f} {y0:.1f} {left + 30:.1f} {y1:.1f} {left:.1f} {y1:.1f}"
    middle = (left + right) / 2
    return f"M{left:.1f} {y0:.1f}C{middle:.1f} {y0:.1f} {middle:.1f} {y1:.1f} {right:.1f} {y1:.1f}"


def _heading(column: list[Box], columns: int) -> str:
    kinds = {box.kind for box in column}
    name = "End of the loop" if len(kinds) > 1 else kind_name(column[0].kind).capitalize()
    return name.replace(" sites", "").replace(" centres", "") if columns > 6 else name
