"""Names that must fit into a drawing. Widths are in average Latin characters."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from itertools import accumulate, chain
from os.path import commonprefix

_WIDE = 1.8  # a Chinese, Japanese or Korean character


def width(text: str) -> float:
    return sum(map(_width, text))


def _width(character: str) -> float:
    if unicodedata.combining(character):
        return 0.0
    return _WIDE if unicodedata.east_asian_width(character) in "WF" else 1.0


def _start(text: str, room: float) -> str:
    return text[: sum(reach <= room for reach in accumulate(map(_width, text)))]


def shortened(name: str, room: float) -> str:
    """Cut in the middle, since names that start alike often differ at the end."""
    if width(name) <= room:
        return name
    end = _start(name[::-1], room // 3)[::-1]
    return f"{_start(name, room - width(end) - 1)}…{end}"


def distinct_labels(names: Iterable[str], room: float) -> dict[str, str]:
    """A different label for each name. Names that would be cut alike keep the part in which they differ."""
    labels = {name: shortened(name, room) for name in names}
    for alike in _sharing_a_label(labels):
        shared = commonprefix(alike)  # noqa: RUF071 (these are names, not paths)
        word = max(shared.rfind(" ") + 1, len(shared) - int(room // 4))  # where the word that differs starts
        for name in alike:
            first = _start(name, room // 3)
            labels[name] = f"{first}…{shortened(name[word:], room - width(first) - 1)}"
    for number, name in enumerate(chain.from_iterable(_sharing_a_label(labels)), 1):
        labels[name] = f"{shortened(name, room - len(f' ({number})'))} ({number})"
    return labels


def _sharing_a_label(labels: dict[str, str]) -> list[list[str]]:
    groups = defaultdict(list)
    for name, label in labels.items():
        groups[label].append(name)
    return [names for names in groups.values() if names[1:]]
