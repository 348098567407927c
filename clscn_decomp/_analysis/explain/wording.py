"""Figures and names in a sentence. A bound is rounded to the side on which it stays true."""

import math
from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._files.input.findings import quoted, some_names
from clscn_decomp._network.problem import Kind, Network

NOUNS = {kind: f"{kind} site" if kind in ("collection", "recycling", "disposal") else str(kind) for kind in Kind}
NOUNS[Kind.DC] = "DC"
_NOISE = 1e-12  # so that 0.1 + 0.2 is not rounded up to 0.30001


def figure(value: float) -> str:
    whole, point, decimals = np.format_float_positional(value, 12, fractional=False, trim="-").partition(".")
    return f"{int(whole):,}{point}{decimals}"


def at_least(value: float) -> str:
    return _rounded(value * (1 + _NOISE), math.floor)


def at_most(value: float) -> str:
    return _rounded(value * (1 - _NOISE), math.ceil)


def _rounded(value: float, to_whole: Callable[[float], int]) -> str:
    if value <= 0:
        return "0"
    scale = 10 ** max(0, 4 - math.floor(math.log10(value)))
    return figure(to_whole(value * scale) / scale)


def named(noun: str, names: Sequence[str], chosen: Bools) -> str:
    """Such as: the markets 'Lyon', 'Nice'."""
    return f"the {noun}{'s' * int(chosen.sum() > 1)} {some_names(list(compress(names, chosen)))}"


def sites_named(network: Network, kind: Kind, chosen: Bools) -> str:
    """`chosen` is over the sites of that kind."""
    return named(NOUNS[kind], [site.name for site in network.sites if site.kind is kind], chosen)


def lane_name(network: Network, lane: int) -> str:
    lanes = network.lanes
    origin, destination = (quoted(network.sites[end[lane]].name) for end in (lanes.origin, lanes.destination))
    mode = f" by {quoted(network.modes[lanes.mode[lane]])}" if len(network.modes) > 1 else ""
    return f"from {origin} to {destination}{mode}"


def sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
