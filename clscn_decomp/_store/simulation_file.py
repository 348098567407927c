"""simulation.json and its plans. It names the result that it judges by a hash, so it is never taken for another's."""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import msgspec

from .._errors import Fault, InstanceError
from .._files import replacing_file
from .._results.evidence import Simulation
from .._results.record import ScenarioPlans, Summary
from .evaluation_file import result_sha256
from .layout import SUMMARY
from .summary_file import read_summary

SIMULATION, SIMULATED_PLANS = Path("simulation.json"), Path("simulation", "plans.parquet")


def read_simulation(folder: Path, summary: Summary) -> Simulation | None:
    """The folder's simulation of this result, or None if it has none. Raises InstanceError if the file is damaged."""
    found = _read(folder / SIMULATION)
    return found if found and found.result_sha256 == result_sha256(summary) else None


def check_simulation_destination(folder: Path, summary: Summary) -> None:
    """Raise InstanceError if this result's simulation would replace a file of the user's, or lie with another plan."""
    plans, remedy = folder / SIMULATED_PLANS, "Choose another --out."
    in_the_way = [path for path in plans.parents if os.path.lexists(path) and not path.is_dir()]
    if in_the_way := in_the_way + [plans] * (not _read(folder / SIMULATION) and os.path.lexists(plans)):
        raise InstanceError([Fault("The simulation would replace this file.", remedy, str(in_the_way[0]))])
    if os.path.lexists(folder / SUMMARY) and result_sha256(read_summary(folder / SUMMARY)) != result_sha256(summary):
        raise InstanceError([Fault("The folder holds another result.", remedy, str(folder))])


def write_simulation(simulation: Simulation, plans: Iterable[ScenarioPlans], folder: Path) -> None:
    """A write that is cut short may leave the figures without plans, but never beside those of another simulation."""
    from .plans_file import write_plans

    with replacing_file(folder / SIMULATED_PLANS) as plans_draft, replacing_file(folder / SIMULATION) as draft:
        write_plans(plans, plans_draft)
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(simulation)) + b"\n")
        (folder / SIMULATED_PLANS).unlink(missing_ok=True)


def remove_simulation(folder: Path) -> None:
    """It describes a plan that is being replaced. Files of the user's own stay."""
    with suppress(InstanceError, OSError):
        if _read(folder / SIMULATION):
            (folder / SIMULATED_PLANS).unlink(missing_ok=True)
            (folder / SIMULATION).unlink()
            (folder / SIMULATED_PLANS).parent.rmdir()


def _read(path: Path) -> Simulation | None:
    if not os.path.lexists(path):
        return None
    try:
        return msgspec.json.decode(path.read_text(encoding="utf-8-sig"), type=Simulation)
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        problem = f"This is not a whole simulation: {error}."
    raise InstanceError([Fault(problem, "Move or delete the file, and run clscn simulate again.", str(path))])
