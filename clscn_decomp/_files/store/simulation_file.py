"""simulation.json and its plans."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import replacing_file
from clscn_decomp._network.results.evidence import Simulation
from clscn_decomp._network.results.record import ScenarioPlans, Summary

from .summary_file import read_json, refuse_another_result, write_json

SIMULATION, SIMULATED_PLANS = Path("simulation.json"), Path("simulation", "plans.parquet")


def read_simulation(folder: Path, summary: Summary) -> Simulation | None:
    return read_json(folder / SIMULATION, Simulation, summary)


def check_simulation_destination(folder: Path, summary: Summary) -> None:
    """Raise InstanceError if this result's simulation would replace a file of the user's, or lie with another plan."""
    plans, earlier = folder / SIMULATED_PLANS, read_json(folder / SIMULATION, Simulation)
    in_the_way = [path for path in plans.parents if os.path.lexists(path) and not path.is_dir()]
    if in_the_way := in_the_way + [plans] * (not earlier and os.path.lexists(plans)):
        remedy = "Choose another --out."
        raise InstanceError([Fault("The simulation would replace this file.", remedy, str(in_the_way[0]))])
    refuse_another_result(folder, summary)


def write_simulation(simulation: Simulation, plans: Iterable[ScenarioPlans], folder: Path) -> None:
    """A write that is cut short may leave the figures without plans, but never beside those of another simulation."""
    from .plans_file import write_plans

    with replacing_file(folder / SIMULATED_PLANS) as plans_draft, replacing_file(folder / SIMULATION) as draft:
        write_plans(plans, plans_draft)
        write_json(simulation, draft)
        (folder / SIMULATED_PLANS).unlink(missing_ok=True)


def remove_simulation(folder: Path) -> None:
    """It describes a plan that is being replaced. Files of the user's own stay."""
    with suppress(InstanceError, OSError):
        if read_json(folder / SIMULATION, Simulation):
            (folder / SIMULATED_PLANS).unlink(missing_ok=True)
            (folder / SIMULATION).unlink()
            (folder / SIMULATED_PLANS).parent.rmdir()
