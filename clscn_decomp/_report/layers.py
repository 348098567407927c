"""The network in columns, one for each step round the loop. A site that goods come back to stands at both ends."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from clscn_decomp._network.problem import Kind, Network

from .labels import distinct_labels, width
from .links import Line, Link, lines_of
from .wording import kind_name

_WIDTH, _TOP = 1000, 34
_MOST_ROWS = 52  # what one printed page holds
_CHARACTER = 6.4  # the width of a label's average character
_STAGES = (Kind.SUPPLIER, Kind.PROCESSOR, *list(Kind)[:5], "processor of returns", Kind.DISPOSAL)
_SWEEPS = 3

_Key = tuple[int, int]  # a column and a site


@dataclass(eq=False)
class Box:
    """A site, or the smallest sites of a column that is too long."""

    name: str
    kind: Kind
    label: tuple[str, ...] = ()  # its lines
    x: float = 0.0
    y: float = 0.0
    neighbours: list["Box"] = field(default_factory=list, repr=False)


class Layers(NamedTuple):
    height: float
    box_width: float
    box_height: float
    columns: list[list[Box]]
    lines: list[Line]


def draw_layers(network: Network, shown: list[int], links: list[Link]) -> Layers:
    """`shown` are the markets and the open sites."""
    keys, ends = _keys(network, links)
    traffic: dict[_Key, float] = defaultdict(float, {keys[site]: 0 for site in shown})
    for link, pair in zip(links, ends, strict=True):
        traffic |= {key: traffic[key] + link.quantity.sum() for key in pair}
    box_of, merged = _boxes(network, traffic), dict[tuple[Box, Box], Link]()
    for link, (origin, destination) in zip(links, (map(box_of.__getitem__, pair) for pair in ends), strict=True):
        origin.neighbours.append(destination)
        destination.neighbours.append(origin)
        if old := merged.get((origin, destination)):
            modes = {mode: old.modes.get(mode, 0) + link.modes.get(mode, 0) for mode in old.modes | link.modes}
            sums = old.quantity + link.quantity, old.arriving + link.arriving, old.cost + link.cost
            link = Link(*link[:3], *sums, modes, np.nan)
        merged[origin, destination] = link
    numbers = sorted({number for number, _ in box_of})
    columns = [list(dict.fromkeys(box for key, box in box_of.items() if key[0] == number)) for number in numbers]
    rows, longest = max(map(len, columns)), max(width(box.name) for box in box_of.values())
    step, across = np.clip(480 / rows, 16.5, 44), np.clip(longest * _CHARACTER + 14, 56, min(750 / len(columns), 190))
    margin, room, roomy = max(across / 2 + 1, 66), (across - 6) / _CHARACTER, step >= 34
    texts = {box: box.name.split(" ", 1) if roomy and width(box.name) > room else [box.name] for box in box_of.values()}
    labels = distinct_labels((line for lines in texts.values() for line in lines), room)
    for x, column in zip(np.linspace(margin, _WIDTH - margin, len(columns)), columns, strict=True):
        for box in column:
            box.x, box.label = x, tuple(labels[line] for line in texts[box])
    # Each box moves toward those that it trades with, a few times over, so that fewer lines cross.
    for column in (columns + columns[::-1]) * _SWEEPS:
        column.sort(key=lambda box: (box.kind is Kind.DISPOSAL, np.mean([one.y for one in box.neighbours or [box]])))
        for row, box in enumerate(column):
            box.y = _TOP + rows * step * (row + 0.5) / len(column)
    drawn = [(_curve(start, end, across), start.name, end.name, link) for (start, end), link in merged.items()]
    return Layers(_TOP + rows * step + 2, across, 30 if roomy else step - 2.5, columns, lines_of(network, drawn))


def _keys(network: Network, links: list[Link]) -> tuple[list[_Key], list[tuple[_Key, _Key]]]:
    """Of each site, and of each link's ends. A stage has a second column for the sites that it supplies itself."""
    back = {link.destination for link in links if link.back}
    stages = [
        len(_STAGES) - 2 if site.kind is Kind.PROCESSOR and index in back else _STAGES.index(site.kind)
        for index, site in enumerate(network.sites)
    ]
    second = {end for start, end, *_ in links if stages[start] == stages[end]}
    keys, last = [(2 * stage + (site in second), site) for site, stage in enumerate(stages)], 2 * len(_STAGES) - 2
    return keys, [(keys[start], (last, end) if stages[end] < stages[start] else keys[end]) for start, end, *_ in links]


def _boxes(network: Network, traffic: dict[_Key, float]) -> dict[_Key, Box]:
    groups, boxes = defaultdict(list), dict[_Key, Box]()
    for key in sorted(traffic, key=lambda key: -traffic[key]):
        groups[key[0], network.sites[key[1]].kind].append(key)
    kinds = Counter(column for column, _ in groups)
    for (column, kind), keys in groups.items():
        alone = keys if len(keys) <= (room := _MOST_ROWS // kinds[column]) else keys[: room - 1]
        rest = Box(f"{len(keys) - len(alone):,} other {kind_name(kind)}", kind)
        boxes |= dict.fromkeys(keys, rest) | {key: Box(network.sites[key[1]].name, kind) for key in alone}
    return boxes


def _curve(origin: Box, destination: Box, box_width: float) -> str:
    left, y0, y1 = origin.x + box_width / 2, origin.y, destination.y
    right = left if origin.x == destination.x else destination.x - box_width / 2
    middle = left + 30 if right == left else (left + right) / 2
    return f"M{left:.1f} {y0:.1f}C{middle:.1f} {y0:.1f} {middle:.1f} {y1:.1f} {right:.1f} {y1:.1f}"
