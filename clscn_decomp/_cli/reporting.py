"""The steps of `clscn report`: read, check, work out the figures, write."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from .._errors import Fault, InstanceError
from .._input import fingerprint
from .._report import Other, Subject, render_page
from .._report.workbook import is_result_workbook, write_workbook
from .._results.capacities import measure_usage
from .._results.holdout import solved_part
from .._results.readback import WrittenPlan
from .._service.carryover import too_few_scenarios
from .._store import read_evaluation, read_record
from .._store.layout import SUMMARY
from .._store.sweep_file import point_folders, read_sweep_around
from .._verify import verify
from .exit_codes import Exit
from .reading import read_and_describe
from .terminal import complain, counted, say


def write_report(instance: Path, result: Path, compare: tuple[Path, ...], page: Path, workbook: Path | None) -> Exit:
    if workbook is not None and workbook.exists() and not is_result_workbook(workbook):
        remedy = "Move it, or choose another name with --out."
        raise InstanceError([Fault("--xlsx would replace a workbook that it did not write.", remedy, str(workbook))])
    if not (result / SUMMARY).exists() and (points := point_folders(result)):
        remedy = f"Name one of its points, such as {result / points[0]}. That page also shows the sweep."
        raise InstanceError([Fault("This folder holds a sweep.", remedy, str(result))])
    record = read_record(result)
    others = tuple(Other(_name(folder, [result, *compare]), read_record(folder)) for folder in compare)
    problem = read_and_describe(instance)
    if fingerprint(problem) != record.summary.instance_sha256:
        text = f"This result was not solved from {instance}, or the instance has changed since."
        raise InstanceError([Fault(text, "Give the instance as it was, or solve again.", str(result))])
    if faults := verify(problem, record):
        complain(f"Error: the result in {result} fails verification, with {counted(len(faults), 'fault')}.")
        complain(*(f"  - {fault}" for fault in faults), "Restore its files from a copy, or solve again.")
        return Exit.MISMATCH

    names = instance.resolve().name, _name(result, compare)
    subject = Subject(
        *names, solved_part(problem, record), record, others=others, evaluation=read_evaluation(result, record.summary)
    )
    subject = replace(subject, sweep=tuple(read_sweep_around(result, record.summary)))
    with _replacing(page) as draft:
        draft.write_text(render_page(_with_plan(subject)), encoding="utf-8", errors="replace")
    say(f"Wrote the report to {page}")
    if workbook is not None:
        with _replacing(workbook) as draft:
            write_workbook(record, draft)
        say(f"Wrote the tables to {workbook}")
    return Exit.DONE


def _with_plan(subject: Subject) -> Subject:
    if subject.record.summary.objective is None:
        return subject
    from .._algorithm.capacity_worth import capacity_worth

    plan = WrittenPlan(subject.problem, subject.record)
    usage = measure_usage(plan)
    cautions = tuple(fault.problem for fault in too_few_scenarios(subject.problem, subject.record))
    return replace(subject, plan=plan, usage=usage, worth=capacity_worth(plan, usage), cautions=cautions)


def _name(folder: Path, others: Sequence[Path]) -> str:
    """As little of a path as tells it from the others, since the page is passed on to other people."""
    parts = folder.resolve().parts
    rivals = {other.resolve().parts for other in others} - {parts}
    length = next((n for n in range(1, len(parts)) if all(parts[-n:] != rival[-n:] for rival in rivals)), 1)
    return "/".join(parts[-length:])


@contextmanager
def _replacing(file: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `file` if the block ends without error."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=file.parent, prefix=".reporting-") as folder:
        yield Path(folder, file.name)
        Path(folder, file.name).replace(file)
