"""The points of a sweep as curves: for the plot that `clscn sweep` writes, and for the page of any one of them."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from clscn_decomp._network.results.record import Summary

from .charts import AMBER, BLUE, chart_axes, chart_style, finished, label_axes
from .wording import number, percent

_NAMES = {"alpha": "α", "beta": "β", "carbon_price": "price", "carbon_cap": "cap", "radius": "θ", "risk_weight": "λ"}
_LEVELS = ("alpha", "beta")
_CARBON = ("carbon_price", "carbon_cap")
_MOST_IN_A_LEGEND = 8
_NEAR = 0.07  # of a chart's size: labels nearer than this to each other would overlap


@dataclass(frozen=True, eq=False)
class Curves:
    """One chart: a line along one setting for each combination of the others."""

    along: str
    lines: dict[str, list[Summary]]  # by label; only points with a plan

    @property
    def title(self) -> str:
        return {
            "alpha": "Cost against the probability of meeting all demand",
            "beta": "Cost against the probability of enough returns",
            "carbon_price": "Cost against emissions, as the carbon price rises",
            "carbon_cap": "Cost against emissions, as the carbon cap falls",
            "radius": "Cost against how far off the forecast may be",
            "risk_weight": "Mean loss against the downside, as the risk weight rises",
        }[self.along]


@dataclass(frozen=True, eq=False)
class SweepSection:
    varied: list[str]
    points: list[Summary]  # those that differ from the page's own in one setting at most
    count: int
    charts: list[tuple[str, Markup]]


def sweep_section(points: Sequence[Summary], current: Summary) -> SweepSection | None:
    """The lines through the page's own point."""
    if not (varied := _varied(points)):
        return None
    near = [point for point in points if sum(setting(point, name) != setting(current, name) for name in varied) <= 1]
    charts = []
    for curves in _all_curves(near):
        with chart_axes("") as axes:
            _draw(axes, curves, current)
            charts.append((curves.title, finished(axes, f"sweep-{curves.along}")))
    return SweepSection(varied, near, len(points), charts)


def sweep_png(points: Sequence[Summary]) -> bytes | None:
    """A chart for each setting that varies. None unless two points on one line have a plan."""
    if not (charts := _all_curves(points)):
        return None
    with chart_style():
        figure = Figure(figsize=(8, 3.6 * len(charts)), layout="constrained")
        for axes, curves in zip(figure.subplots(len(charts), squeeze=False)[:, 0], charts, strict=True):
            label_axes(axes, "")
            _draw(axes, curves, None)
            axes.set_title(curves.title, loc="left", fontweight="bold")
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        figure.savefig(file := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return file.getvalue()


def setting(summary: Summary, name: str) -> float:
    """inf for no cap."""
    value = getattr(summary, name) if name in _LEVELS else summary.options.get(name)
    return (math.inf if name == "carbon_cap" else 0.0) if value is None else float(value)


def setting_text(summary: Summary, name: str) -> str:
    value = setting(summary, name)
    if name in _CARBON:
        return "none" if value == math.inf else number(value)
    return percent(value, 2) if name in _LEVELS else f"{value:g}"


def _varied(points: Sequence[Summary]) -> list[str]:
    return [name for name in _NAMES if len({setting(point, name) for point in points}) > 1]


def _all_curves(points: Sequence[Summary]) -> list[Curves]:
    planned, charts = [point for point in points if point.objective is not None], []
    for along in (varied := _varied(planned)):
        lines: dict[tuple[float, ...], list[Summary]] = {}
        others = [name for name in varied if name != along]
        for point in sorted(planned, key=lambda point: setting(point, along)):
            lines.setdefault(tuple(setting(point, name) for name in others), []).append(point)
        labelled = {
            ", ".join(f"{_NAMES[name]} {setting_text(line[0], name)}" for name in others): line
            for _, line in sorted(lines.items())
            if len(line) > 1
        }
        if labelled and (along != "beta" or planned[0].policy == "static"):
            charts.append(Curves(along, labelled))
    return charts


def _draw(axes: Any, curves: Curves, current: Summary | None) -> None:
    along, count = curves.along, len(curves.lines)
    colours = [BLUE] if count == 1 else matplotlib.colormaps["viridis"](np.linspace(0, 0.85, count))
    # Beta moves the cost far less than any other setting, so its lines would all look flat on one scale.
    from_first = along == "beta" and count > 1
    named = np.linspace(0, count - 1, _MOST_IN_A_LEGEND).round()
    for index, ((label, line), colour) in enumerate(zip(curves.lines.items(), colours, strict=True)):
        x, cost, bound = np.array([_coordinates(point, along) for point in line], dtype=float).T
        cost, bound = (values - from_first * cost[0] for values in (cost, bound))
        shown = (label or "Best plan") if index in named else None
        axes.plot(x, cost, color=colour, marker="o", markersize=4, label=shown)
        if count == 1 and along not in ("carbon_price", "risk_weight"):
            axes.fill_between(x, bound, cost, color=colour, alpha=0.15, linewidth=0, label="Down to the proved bound")
        if count == 1 and along in (*_CARBON, "risk_weight"):
            _name_points(axes, x, cost, _NAMES[along], [setting_text(point, along) for point in line])
        for place in (place for place, point in enumerate(line) if point is current):
            axes.plot(x[place], cost[place], "o", color=AMBER, markersize=9, fillstyle="none", mew=2, label="This plan")
    axes.margins(x=0.08, y=0.15)
    axes.yaxis.set_major_formatter(lambda value, _: number(value))
    y_label = {"carbon_price": "Cost before the carbon charge", "risk_weight": "Mean loss"}.get(along, "Total cost")
    axes.set_ylabel("Cost above that at the lowest β" if from_first else y_label)
    if along in _LEVELS:
        axes.set_xlabel(f"Service level {_NAMES[along]}")
        axes.xaxis.set_major_formatter(lambda share, _: percent(share, 2))
    elif along == "risk_weight":
        worst = percent(1 - max(setting(point, "risk_level") for point in line), 2)
        axes.set_xlabel(f"Mean loss in the worst {worst} of outcomes (CVaR)")
        axes.xaxis.set_major_formatter(lambda value, _: number(value))
    else:
        axes.set_xlabel("Radius θ, in standard deviations" if along == "radius" else "Expected emissions")


def _coordinates(point: Summary, along: str) -> tuple[float | None, float | None, float | None]:
    """Across, the cost and its bound."""
    assert point.objective is not None and point.cost is not None
    if along == "risk_weight":
        return (point.risk.cvar, point.risk.mean, None) if point.risk else (None, None, None)
    charge = point.cost.get("carbon", 0.0) if along == "carbon_price" else 0.0
    return point.emissions if along in _CARBON else setting(point, along), point.objective - charge, point.bound


def _name_points(axes: Any, x: Any, y: Any, name: str, values: list[str]) -> None:
    """A run of points that lie close together shares one label."""
    places = np.c_[x / (np.ptp(x) or 1), y / (np.ptp(y) or 1)]
    runs = [[0]]
    for index in range(1, len(values)):
        if np.abs(places[index] - places[runs[-1][0]]).max() > _NEAR:
            runs.append([])
        runs[-1].append(index)
    for first, *rest in runs:
        label = f"{name} {values[first]}" + (f" to {values[rest[-1]]}" if rest else "")
        axes.annotate(label, (x[first], y[first]), xytext=(6, 6), textcoords="offset points", fontsize=8)
