"""The charts of the search and of a sweep, as inline SVG. None holds text from the user's tables."""

import io
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from clscn_decomp._base.arrays import Floats
from clscn_decomp._network.results.record import Table

from .wording import number

BLUE, GREEN, AMBER, GREY = "#2f6690", "#2e8b72", "#c9752b", "#5d6875"
_INSTANT = 0.05  # seconds
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",  # text stays text, in the page's own font
    "svg.hashsalt": "clscn",  # the same result gives the same file
    "font.size": 9,
    "text.color": GREY,
    "axes.labelcolor": GREY,
    "axes.edgecolor": "#c5ccd4",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "ytick.major.size": 0,
    "legend.frameon": False,
}


def convergence_chart(iterations: Table) -> Markup | None:
    """The best cost and the bound over time. None if they were settled all but at once."""
    seconds, cost, bound = (np.array(iterations[name], dtype=float) for name in ("seconds", "objective", "bound"))
    known = np.isfinite(cost) | np.isfinite(bound)
    if known.sum() < 2 or np.ptp(seconds[known]) < _INSTANT:
        return None
    with chart_axes("Seconds since the start") as axes:
        for values, colour, label in ((cost, BLUE, "Best plan found"), (bound, GREEN, "Proved lower bound")):
            if len(rows := np.flatnonzero(np.isfinite(values))):
                line = {"drawstyle": "steps-post", "marker": "o", "markersize": 4, "markevery": [-1]}
                axes.plot(seconds[rows], values[rows], color=colour, label=label, **line)
        _focus_on_the_end(axes, cost[np.isfinite(cost)], bound[np.isfinite(bound)])
        axes.yaxis.set_major_formatter(lambda value, _: number(value))
        return finished(axes, "convergence")


def _focus_on_the_end(axes: Any, costs: Floats, bounds: Floats) -> None:
    """A first bound of 0, or a first plan at thrice the cost, would flatten all that follows."""
    if len(costs) and len(bounds):
        reach = max(3 * (costs[-1] - bounds[-1]), 0.05 * abs(costs[-1]), 0.05)
        low = min(bounds[bounds >= bounds[-1] - reach].min(), costs[-1] - reach / 20)
        high = costs[costs <= costs[-1] + reach].max()
        axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))


@contextmanager
def chart_axes(x_label: str) -> Iterator[Any]:
    with chart_style():
        axes = Figure(figsize=(8.8, 2.5), layout="constrained").subplots()
        label_axes(axes, x_label)
        yield axes


def chart_style() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


def label_axes(axes: Any, x_label: str) -> None:
    axes.set_xlabel(x_label)
    axes.xaxis.set_major_formatter(lambda value, _: number(value))
    axes.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))


def finished(axes: Any, name: str) -> Markup:
    """The figure's svg element, with ids that no other chart on the page has, and the page's font."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=6, borderpad=0)
    file = io.StringIO()
    axes.figure.savefig(file, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    svg = file.getvalue()
    svg = re.sub(r"<style.*?</style>|font-family: [^;\"]*;?", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    return Markup(re.sub(r'(id="|href="#|url\(#)', rf"\1{name}-", svg))
