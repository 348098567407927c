"""evaluation.json."""

import os
from contextlib import suppress
from pathlib import Path

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._network.results.evidence import Evaluation
from clscn_decomp._network.results.record import Summary

from .layout import EVALUATION
from .summary_file import read_json, refuse_another_result, write_json
from .summary_file import result_sha256 as result_sha256


def read_evaluation(folder: str | os.PathLike[str], summary: Summary) -> Evaluation | None:
    return read_json(Path(folder, EVALUATION), Evaluation, summary)


def remove_evaluation(folder: Path) -> None:
    """It describes a plan that is being replaced. A file of the user's own stays."""
    with suppress(InstanceError):
        if read_json(folder / EVALUATION, Evaluation):
            (folder / EVALUATION).unlink()


def check_evaluation_destination(folder: Path, summary: Summary) -> None:
    """Raise InstanceError if this result's evaluation would replace a file of the user's, or lie with another plan."""
    read_evaluation(folder, summary)
    refuse_another_result(folder, summary)


def write_evaluation(evaluation: Evaluation, folder: Path) -> Path:
    return write_json(evaluation, folder / EVALUATION)
