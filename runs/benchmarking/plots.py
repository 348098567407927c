"""The two plots, for rows of one case on one rank."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .bench import Bench, Measurement, relative_gap
from .rows import OPPONENTS, OURS, Case, Row

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = dict(
    zip((OURS, *OPPONENTS), ("#000000", "#D55E00", "#0072B2", "#009E73", "#E69F00", "#56B4E9"), strict=True)
)


def draw_gaps(rows: Sequence[Row], bench: Bench, seed: int) -> Figure:
    note = "Dotted: the target. Gaps are drawn between a tenth of it and 100%."
    figure, panels = _panels(len(rows), "seconds", "gap, %", note)
    for row, panel in zip(rows, panels, strict=True):
        (case,) = row.cases
        panel.set_title(f"Row {row.number}: {case.instance}\n{case.flags}", fontsize=9)
        panel.axhline(100 * case.gap, color="0.5", ls=":")
        for solver, found in _runs(bench, case, seed).items():
            steps = [*found.trace, (found.seconds, found.objective, found.bound)]
            gaps = {seconds: gap for seconds, *figures in steps if (gap := relative_gap(*figures)) is not None}
            points = [(seconds, 100 * min(max(gaps[seconds], case.gap / 10), 1)) for seconds in sorted(gaps)]
            x, y = zip(*points or [(found.seconds, 100)], strict=True)
            panel.step(x, y, "o-", markevery=[-1], where="post", color=_COLOURS[solver], label=f"{solver}: {found}")
            panel.legend(fontsize=8)
    return figure


def draw_times(rows: Sequence[Row], bench: Bench, seed: int) -> Figure:
    """The rows differ in their number of scenarios, as `resized` makes them."""
    series: dict[tuple[int, str], list[Case]] = {}
    for row in rows:
        if not row.cases[0].folder:
            series.setdefault((row.number, row.cases[0].flags), []).extend(row.cases)
    figure, panels = _panels(len(series), "scenarios", "seconds", "A triangle is a run that ended short of the gap.")
    for ((number, flags), cases), panel in zip(series.items(), panels, strict=True):
        panel.set_title(f"Row {number}: {flags}", fontsize=9)
        runs = {int(case.instance.split()[2]): _runs(bench, case, seed) for case in cases}
        for solver, colour in _COLOURS.items():
            if found := {size: by_solver[solver] for size, by_solver in runs.items() if solver in by_solver}:
                panel.plot(list(found), [one.seconds for one in found.values()], color=colour, label=solver)
                for size, one in found.items():
                    panel.plot(size, one.seconds, "o" if one.reached else "^", color=colour)
                panel.legend(fontsize=8)
    return figure


def _runs(bench: Bench, case: Case, seed: int) -> dict[str, Measurement]:
    runs = {solver: bench.known.get((str(case), seed, solver, 1, 0)) for solver in _COLOURS}
    return {solver: found for solver, found in runs.items() if found and found.sound}


def _panels(count: int, x: str, y: str, note: str) -> tuple[Figure, list[Any]]:
    lines = max(1, (count + 1) // 2)
    figure = Figure((10, 3.3 * lines + 0.4), layout="constrained")
    figure.supxlabel(note, fontsize=9)
    axes = {"xscale": "log", "yscale": "log", "xlabel": x, "ylabel": y}
    panels = [figure.add_subplot(lines, 2, place + 1, **axes) for place in range(count)]
    for axis in (axis for panel in panels for axis in (panel.xaxis, panel.yaxis)):
        axis.set(major_locator=LogLocator(subs=(1, 3)), major_formatter="{x:,g}", minor_formatter=NullFormatter())
    return figure, panels
