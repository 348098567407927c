"""`report` and `export`: a result as a page for people, and the model as a file for other solvers."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from clscn_decomp._analysis.certify import check_solvable
from clscn_decomp._analysis.pipeline import planned
from clscn_decomp._analysis.runner import OnProgress, Runner
from clscn_decomp._analysis.service.carryover import too_few_scenarios
from clscn_decomp._base.errors import Fault, InstanceError, VerificationError
from clscn_decomp._base.files import check_replaceable, replacing_file
from clscn_decomp._base.options import make_options, names_of
from clscn_decomp._files.input.cases import BASE
from clscn_decomp._files.store import read_evaluation
from clscn_decomp._files.store.layout import REPORT, SUMMARY, is_report
from clscn_decomp._files.store.migrations import solved_from
from clscn_decomp._files.store.simulation_file import read_simulation
from clscn_decomp._files.store.study_files import StudyTables, read_alternatives, read_baselines, read_study_around
from clscn_decomp._files.store.sweep_file import point_folders, read_sweep_around
from clscn_decomp._network.results.capacities import measure_usage
from clscn_decomp._network.results.holdout import solved_part
from clscn_decomp._network.results.readback import WrittenPlan
from clscn_decomp._network.results.record import OLDER_RULES, Summary, is_older
from clscn_decomp._verify import verify

from .instance import Instance, StrPath, cases_of, load_instance, load_problem, path_of, problem_of
from .keywords import takes_options
from .ranks import on_rank_zero
from .result import Result, record_of
from .rules import Rules, with_rules


@dataclass(frozen=True)
class Report:
    """The files that `report` wrote."""

    page: Path
    workbook: Path | None


def report(
    instance: Instance | StrPath | None,
    result: Result | StrPath | None,
    *,
    out: StrPath | None = None,
    compare: Result | StrPath | Iterable[Result | StrPath] | None = None,
    xlsx: bool = False,
    currency: str = "",
    baselines: bool = False,
    time_limit: float | None = None,
    rules: Rules = None,
    comm: Any = None,
    on_progress: OnProgress | None = None,
) -> Report:
    """Write a result as the HTML file `out`, which is report.html in the result's folder by default.

    `compare` is another result, or several, to show the changes from. `xlsx` adds a workbook beside the page.
    `currency`, such as € or CHF, is written before each amount, and converts none.
    `baselines` prices today's network, the mean-value design and the best design that cannot wait, within `time_limit`,
    and keeps them in the folder. `rules` are those that the result was solved with.
    Raises InstanceError if the result was solved from other data, or fails verification.
    """

    def work(runner: Runner) -> Report:
        from clscn_decomp._analysis.service.shadow_prices import shadow_prices
        from clscn_decomp._analysis.studies.baselines import compute_baselines
        from clscn_decomp._report.changes import Other
        from clscn_decomp._report.page import Subject, make_page
        from clscn_decomp._report.workbook import write_workbook

        if make_options(time_limit=time_limit).time_limit and not baselines:
            raise InstanceError([Fault("The time limit is for the baselines.", "Add --baselines, or leave it out.")])
        folder, source = path_of(result), path_of(instance)
        files = _files(folder, out, xlsx)
        others = [compare] if isinstance(compare, Result | str | os.PathLike) else list(compare or ())
        name, *other_names = _names([folder, *map(path_of, others)])
        record, compared = record_of(result), tuple(map(Other, other_names, map(record_of, others)))
        whole, summary = load_instance(instance, runner.tell), record.summary
        problem = with_rules(problem_of(whole, summary), rules)
        if not solved_from(problem, summary):
            text = f"This result was not solved from {source or 'this instance'}, or the instance has changed since."
            raise InstanceError([Fault(text, "Give the instance as it was, or solve again.", str(folder or ""))])
        if faults := verify(problem, record, as_solved=True):
            raise VerificationError(faults)
        if is_older(summary):
            runner.tell(Fault(OLDER_RULES, "Solve again before you rely on its figures."))
            if baselines:
                text = "Baselines are solved under today's rules, so they cannot be set against this older result."
                runner.tell(Fault(text, "Solve again, and then add --baselines."))
        problem = solved_part(problem, record)
        subject = Subject(source.resolve().name if source else "instance", name, problem, record, currency, compared)
        if folder:
            subject = replace(
                subject,
                evaluation=read_evaluation(folder, summary),
                sweep=tuple(read_sweep_around(folder, summary)),
                baselines=tuple(read_baselines(folder, summary)),
                alternatives=read_alternatives(folder, summary),
                simulation=read_simulation(folder, summary),
                study=read_study_around(folder, summary),
            )
        subject = replace(subject, case_changes=_case_changes(whole, subject.study, summary))
        if baselines and summary.objective is not None and not is_older(summary):
            subject = replace(subject, baselines=tuple(compute_baselines(problem, record, folder, runner, time_limit)))
        if summary.objective is not None:
            usage = measure_usage(plan := WrittenPlan(problem, record))
            cautions = tuple(fault.problem for fault in too_few_scenarios(problem, record))
            subject = replace(subject, plan=plan, usage=usage, worth=shadow_prices(plan, usage), cautions=cautions)
        page = make_page(subject)
        with replacing_file(files.page) as draft:
            draft.write_text(page.html, encoding="utf-8", errors="replace")
        if files.workbook:
            with replacing_file(files.workbook) as draft:
                write_workbook(record, page.tables, draft)
        return files

    return on_rank_zero(work, comm, on_progress)


def _files(folder: Path | None, out: StrPath | None, xlsx: bool) -> Report:
    from clscn_decomp._report.workbook import is_result_workbook

    if folder and not (folder / SUMMARY).exists() and (points := point_folders(folder)):
        remedy = f"Name one of its points, such as {folder / points[0]}. That page also shows the sweep."
        raise InstanceError([Fault("This folder holds a sweep.", remedy, str(folder))])
    page = Path(out) if out is not None else folder and folder / REPORT
    if page is None:
        raise InstanceError([Fault("The result is in no folder to write the page to.", "Name a file with out=.")])
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise InstanceError([Fault(f"The page cannot be {page}.", "Give --out a file that ends in .html.")])
    workbook = page.with_suffix(".xlsx") if xlsx else None
    check_replaceable([page] if out is None else [], is_report)  # a file that the user names is there to be replaced
    check_replaceable([workbook] if workbook else [], is_result_workbook)
    return Report(page, workbook)


def _case_changes(instance: Instance, study: StudyTables | None, summary: Summary) -> dict[str, str]:
    """What the result's case, and each other case of its study, changes in the data."""
    cases, changes = cases_of(instance), {}
    solved = {row.case: row.summary for row in study.cases} if study else {summary.options.get("case", BASE): summary}
    for name, result in solved.items():
        if name not in cases.names or (result and not solved_from(problem_of(instance, result), result)):
            changes[name] = "its data have changed since it was solved"
        elif name != BASE:
            changes[name] = "; ".join(map(_described, cases.rows(name)))
    return changes


def _described(row: Any) -> str:
    """A row of the cases table."""
    change = f"set to {row.text('value')}" if row.text("value") else f"× {row.factor:g}"
    where = f", where {row.text('where').replace(';', ' and')}" * bool(row.text("where"))
    return f"{row.text('column')} in {row.text('table')} {change}{where}"


def _names(folders: list[Path | None]) -> list[str]:
    """As little of each path as tells it from the others, since the page is passed on to other people."""
    paths = [
        folder.resolve().parts if folder else (f"result {index + 1}" if index else "this result",)
        for index, folder in enumerate(folders)
    ]

    def shortest(parts: tuple[str, ...]) -> str:
        rivals = set(paths) - {parts}
        length = next((n for n in range(1, len(parts)) if all(parts[-n:] != rival[-n:] for rival in rivals)), 1)
        return "/".join(parts[-length:])

    return list(map(shortest, paths))


@takes_options(names_of("problem", "formulation"))
def export(
    instance: Instance | StrPath | None,
    file: StrPath,
    *,
    rules: Rules = None,
    comm: Any = None,
    on_progress: OnProgress | None = None,
    **options: Any,
) -> Path:
    """Write the monolithic MIP to `file`, whose name ends in .lp or .mps, and return its path.

    A name that ends in .cor gives SMPS, with a .tim, a .sto and a .smps file beside it.
    """

    def work(runner: Runner) -> Path:
        from clscn_decomp._network.model.export import export as write_model

        settings, path = make_options(method="monolithic", **options), Path(file)
        if path.suffix.lower() not in (".lp", ".mps", ".cor"):
            raise InstanceError([Fault(f"The name {path.name!r} must end in .lp, .mps or .cor.")])
        problem = planned(with_rules(load_problem(instance, runner.tell), rules), settings, runner.tell)
        check_solvable(problem, settings)
        if path.suffix.lower() == ".cor":
            from clscn_decomp._files.smps.write import write_smps

            write_smps(problem, settings, path)
            return path
        try:
            with replacing_file(path) as draft:
                write_model(problem, settings, draft)
        except OSError as error:  # it would name only the folder
            raise OSError(error.errno, error.strerror, str(path)) from error
        return path

    return on_rank_zero(work, comm, on_progress)
