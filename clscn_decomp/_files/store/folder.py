"""A whole record to and from its folder."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.status import Status
from clscn_decomp._network.results.record import Record, ScenarioPlans, Summary, Table, empty_table

from .destination import check_destination
from .layout import SCENARIO_PLANS, SUMMARY, keeps_scenario_plans, tables_of
from .lock import locked
from .migrations import has_accounts, migrate_tables
from .subject import Subject
from .summary_file import read_summary, write_json
from .swap import locate, replacing
from .table_file import read_table, write_table


def write_record(record: Record, folder: str | os.PathLike[str]) -> None:
    """Replace the folder's result, all or nothing, and leave its other files alone.

    Raises InstanceError as `check_destination` does or if another run holds the folder, and OSError if the disk
    fails or fills up.
    """
    check_destination(folder)
    with locked(Path(folder)) as lock, replacing(lock.folder) as draft:
        for name, file in tables_of(record.summary).items():
            write_table(record.tables[name], draft / file)
        if record.scenario_plans is not None and keeps_scenario_plans(record.summary):
            from .plans_file import write_plans

            (draft / SCENARIO_PLANS.parent).mkdir()
            write_plans(record.scenario_plans, draft / SCENARIO_PLANS)
        write_json(record.summary, draft / SUMMARY)
        lock.confirm()


def store(record: Record, folder: str | os.PathLike[str]) -> bool:
    """Write the record of a solve, and return whether it was written.

    A record without a plan leaves an earlier plan in place, unless it proves that very problem infeasible. A solve
    that was interrupted before it had a plan leaves any earlier result.
    """
    summary = record.summary
    if summary.objective is None:
        with suppress(InstanceError):  # there is no earlier result
            earlier = read_record(folder).summary
            is_same = not Subject.of_result(earlier).differences(Subject.of_result(summary))
            refuted = is_same and summary.status is Status.INFEASIBLE
            if summary.status is Status.INTERRUPTED or (earlier.objective is not None and not refuted):
                return False
    try:
        write_record(record, folder)
    except OSError as error:
        named = OSError(f"could not write the result to {folder}: {error.strerror or error}.")
        named.errno = error.errno
        raise named from error
    return True


def read_record(folder: str | os.PathLike[str]) -> Record:
    """Read a result without changing its folder. Raises InstanceError if it is missing, damaged or too new.

    Scenario plans stay on disk, so damage inside their file raises InstanceError only when they are iterated.
    """
    folder = Path(folder)
    if not os.path.lexists(locate(folder, SUMMARY)):
        remedy = "Give the folder that a solve wrote its result to."
        raise InstanceError([Fault(f"There is no result here: {SUMMARY} is missing.", remedy, str(folder))])
    summary = read_summary(locate(folder, SUMMARY))
    tables, faults = {}, []
    for name, file in tables_of(summary).items():
        try:
            absent = name == "accounts" and not has_accounts(summary)
            tables[name] = empty_table(name) if absent else read_table(name, locate(folder, file))
        except InstanceError as error:
            faults += error.faults
    if faults:
        raise InstanceError(faults)
    return Record(summary, migrate_tables(tables), _scenario_plans(summary, tables["design"], folder))


def _scenario_plans(summary: Summary, design: Table, folder: Path) -> Iterable[ScenarioPlans] | None:
    if not keeps_scenario_plans(summary) or not os.path.lexists(locate(folder, SCENARIO_PLANS)):
        return None
    from .plans_file import StoredPlans

    return StoredPlans(partial(locate, folder.absolute(), SCENARIO_PLANS), design)
