"""Redoes Tables 1 and 2 and Figures 2 and 3 of Pei and Li (2018), and compares the plan for mean demand with ours.

    python runs/paper_study.py --out paper-study

It prints the tables as Markdown, and writes them to study.md beside figures.png and each point's result. A second
run keeps the finished points. The exit code is 1 if a point misses the gap, or if a cost falls as a level rises.
"""

import argparse
import itertools
import subprocess
import sys
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from calibration_study import draw
from matplotlib.figure import Figure

from clscn_decomp._analysis.certify import certify
from clscn_decomp._analysis.runner import Runner
from clscn_decomp._analysis.service.evaluation import evaluate
from clscn_decomp._analysis.sweep.grid import Point
from clscn_decomp._base.options import make_options
from clscn_decomp._files.input import read_problem
from clscn_decomp._files.store import read_record
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Record
from clscn_decomp._report.charts import BLUE, GREY, chart_style

INSTANCE = Path(__file__).parent / "paper"
LEVELS = (0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
# The paper's costs over LEVELS, rounded: Table 1 for each beta, and Table 2 for each alpha.
TABLE_1 = {
    0.8: (9_216_433, 9_474_716, 9_548_163, 9_625_673, 9_695_119, 9_818_139),
    0.9: (9_220_949, 9_479_434, 9_554_603, 9_630_509, 9_699_955, 9_822_975),
}
TABLE_2 = {
    0.9: (9_691_495, 9_693_400, 9_695_119, 9_698_151, 9_699_955, 9_700_406),
    0.95: (9_814_515, 9_816_420, 9_818_139, 9_821_170, 9_822_975, 9_823_426),
}
COMPARED = ((0.7, 0.8), (0.9, 0.8), (0.95, 0.9))

Records = dict[tuple[float, float], Record]  # by alpha and beta
Lines = dict[str, tuple[Sequence[float], Sequence[float]]]  # by label: our costs and the paper's


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("paper-study"), metavar="FOLDER")
    parser.add_argument("--gap", type=float, default=2e-5, help="well below the effect of beta (default: 2e-5)")
    parser.add_argument("--fresh", type=int, default=20_000, metavar="N", help="scenarios to judge on (default: 20000)")
    return parser.parse_args()


def solve_tables(folder: Path, gap: float) -> Records:
    """Two sweeps into one folder, so that the second takes up the points that the tables share."""
    records: Records = {}
    for alphas, betas in ((tuple(TABLE_2), LEVELS), (LEVELS, tuple(TABLE_1))):
        lists = [f"--alpha={alpha}" for alpha in alphas] + [f"--beta={beta}" for beta in betas]
        flags = [*lists, f"--gap={gap}", "--time-limit=inf", f"--out={folder}", "--resume"]
        command = [sys.executable, "-m", "clscn_decomp", "sweep", str(INSTANCE), *flags]
        if code := subprocess.run(command, stdout=sys.stderr, check=False).returncode:
            sys.exit(code)
        for alpha, beta in itertools.product(alphas, betas):
            records[alpha, beta] = read_record(folder / Point(alpha, beta, 0.0, None).name)
    return records


def cost_of(record: Record) -> float:
    assert record.summary.objective is not None
    return record.summary.objective


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows))


def cost_table(level: str, lines: Lines) -> str:
    rows = [
        [f"{whose}, {label}", *(f"{cost:,.0f}" for cost in costs), f"{costs[-1] / costs[0] - 1:.2%}"]
        for side, whose in enumerate(("ours", "paper"))
        for label, costs in ((label, both[side]) for label, both in lines.items())
    ]
    return markdown([level, *(f"{value:.2f}" for value in LEVELS), "rise"], rows)


def draw_figures(by_alpha: Lines, by_beta: Lines, path: Path) -> None:
    """As rises over each line's first cost, which puts two instances on one scale."""
    with chart_style():
        figure = Figure(figsize=(9, 3.6), layout="constrained")
        for axes, lines, level, number in zip(figure.subplots(1, 2), (by_alpha, by_beta), "αβ", (2, 3), strict=True):
            for (label, both), style in zip(lines.items(), ("o-", "x--"), strict=True):
                for costs, whose, colour in zip(both, ("ours", "paper"), (BLUE, GREY), strict=True):
                    rise = 100 * (np.array(costs) / costs[0] - 1)
                    axes.plot(LEVELS, rise, style, color=colour, markersize=4, label=f"{whose}, {label}")
            axes.set(xlabel=level, ylabel=f"Rise in cost from {level} = {LEVELS[0]}, in %")
            axes.set_title(f"Figure {number}: cost against {level}", loc="left", fontweight="bold")
            axes.legend()
        figure.savefig(path, dpi=110, metadata={"Software": None})


def plan_for_the_mean(problem: Problem, gap: float) -> tuple[Problem, Record]:
    """The deterministic model: one scenario, with each cell's mean demand, and so its mean returns."""
    demand = np.average(problem.demand, axis=0, weights=problem.probability)[None]
    mean = replace(problem, scenarios=("mean",), probability=np.ones(1), demand=demand)
    options = make_options(alpha=1, beta=1, gap=gap, time_limit=float("inf"))
    return mean, certify(mean, options, Runner().solve(mean, options), seconds=0, ranks=1)


def comparison(problem: Problem, plans: dict[str, tuple[Problem, Record]], fresh: Problem) -> str:
    rows, base = [], min(cost_of(record) for _, record in plans.values())
    for label, (solved, record) in plans.items():
        row = [label, f"{cost_of(record):,.0f}", f"{cost_of(record) / base - 1:+.1%}"]
        for scenarios in (problem, fresh):
            judged = evaluate(solved, record, scenarios, Runner())
            row += [f"{judged.service.demand:.1%}", f"{judged.service.returns:.1%}", f"{judged.fill_rate:.2%}"]
        rows.append(row)
    figures = [f"{name}, {where}" for where in ("given", "new") for name in ("demand", "returns", "fill rate")]
    return markdown(["plan for", "cost", "dearer by", *figures], rows)


def faults_of(records: Records) -> list[str]:
    faults = [
        f"{at} is {record.summary.status}." for at, record in records.items() if record.summary.status != "optimal"
    ]
    return faults + [
        f"{hard} costs less than {easy}."
        for easy, hard in itertools.permutations(records, 2)
        if easy[0] <= hard[0] and easy[1] <= hard[1] and cost_of(records[hard]) < cost_of(records[easy])
    ]


def main() -> int:
    arguments, problem = parse_arguments(), read_problem(INSTANCE)
    records = solve_tables(arguments.out / "points", arguments.gap)
    by_alpha: Lines = {f"β = {b}": ([cost_of(records[a, b]) for a in LEVELS], TABLE_1[b]) for b in TABLE_1}
    by_beta: Lines = {f"α = {a}": ([cost_of(records[a, b]) for b in LEVELS], TABLE_2[a]) for a in TABLE_2}
    draw_figures(by_alpha, by_beta, arguments.out / "figures.png")
    plans = {"mean demand": plan_for_the_mean(problem, arguments.gap)}
    plans |= {f"α = {alpha}, β = {beta}": (problem, records[alpha, beta]) for alpha, beta in COMPARED}
    fresh = draw(problem, "uniform", arguments.fresh, [0])
    tables = cost_table("α", by_alpha), cost_table("β", by_beta), comparison(problem, plans, fresh)
    (arguments.out / "study.md").write_text(text := "\n\n".join(tables) + "\n", encoding="utf-8")
    print(text, *(faults := faults_of(records)), sep="\n")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
