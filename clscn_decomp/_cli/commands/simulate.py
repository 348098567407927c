"""`clscn simulate`: a design run by a planner without foresight."""

from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import aligned, counted, money, percent, say


@click.command()
@flags.instance_argument
@flags.result_argument
@click.option(
    "--demand",
    type=flags.PATH,
    metavar="FILE",
    help="The scenarios to replay: a demand table, or a folder that may also hold scenarios, disruptions and "
    "cost_factors.  [default: the instance's own, each hidden from its planner]",
)
@click.option("--futures", default=10, metavar="N", help="How many of the instance's scenarios the planner plans for.")
@click.option("--seed", default=0, metavar="N", help="Chooses among futures that fit the history equally well.")
@click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Give the figures of the scenarios that are replayed by then."
)
@flags.rules_flag
@flags.folder_flag(None, "simulation.json and simulation/plans.parquet")
@click.pass_obj
def command(session: Session, /, instance: Path, result: Path, out: Path | None, **settings: Any) -> Exit:
    """Run an adaptive design without knowing the future.

    In each period a planner sees what has happened so far, plans for the scenarios that fit it best, and carries out
    that period alone. The scenarios are shared among the ranks under `mpiexec -n N`.
    """
    from clscn_decomp._files.store.simulation_file import SIMULATED_PLANS, SIMULATION

    out = out or result
    found = clscn.simulate(instance, result, out=out, comm=session.runner, **settings)
    say(*_lines(found), "", f"Wrote {out / SIMULATION} and {out / SIMULATED_PLANS}")
    return Exit.DONE


def _lines(found: "clscn.Simulation") -> list[str]:
    both, known = (found, found.foresight), found.foresight.cost
    served = "demand met outside groups" if found.groups else "all demand met"
    rows = [
        ("", "without foresight", "with foresight"),
        ("expected cost", money(found.cost), "no plan" if known is None else money(known)),
        (served, *(percent(one.service.demand) for one in both)),
    ]
    if found.service_interval:
        spans = (" to ".join(map(percent, one.service_interval.demand)) for one in both if one.service_interval)
        rows.append(("  95% interval", *spans))
    for name in found.groups or ():
        rows.append((f"demand met in {name}", *(percent(one.groups[name].service) for one in both if one.groups)))
    rows.append(("fill rate", *(percent(one.fill_rate) for one in both)))
    lines = ["", f"The design in {counted(found.scenarios, 'scenario')}", *aligned(rows, "<>>"), ""]
    if known is None:
        lines.append("In some scenarios no plan keeps every rule, even with foresight.")
    elif (more := round(found.cost - known, 2)) >= 0:
        lines.append(
            f"Having no foresight costs {money(more)}" + (f" ({percent(more / abs(known))})." if known else ".")
        )
    else:
        lines.append(f"The planner spends {money(-more)} less than with foresight, so weigh its service and rules too.")
    if found.waiting:
        lines.append(f"Goods wait on a lane with a probability of {percent(found.waiting)}.")
    if broken := [(name, percent(chance)) for name, chance in found.broken_rules.items()]:
        lines += ["", "Rules that the planner could not keep, and how often", *aligned(broken, "<>")]
    return lines
