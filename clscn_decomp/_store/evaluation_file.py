"""evaluation.json. It names the result that it judges by a hash, so it is never taken for another's."""

import hashlib
import os
from pathlib import Path

import msgspec

from .._errors import Fault, InstanceError
from .._files import replacing_file
from .._results.evidence import Evaluation
from .._results.record import Summary
from .layout import EVALUATION, SUMMARY
from .summary_file import read_summary


def result_sha256(summary: Summary) -> str:
    """Tells one solve from another, by keys that every release writes. The seconds differ even for the same plan."""
    keys = (summary.instance_sha256, summary.policy, summary.objective, summary.open, summary.seconds)
    return hashlib.sha256(msgspec.json.encode(keys, order="sorted")).hexdigest()


def read_evaluation(folder: str | os.PathLike[str], summary: Summary) -> Evaluation | None:
    """The folder's evaluation of this result, or None if it has none. Raises InstanceError if the file is damaged."""
    path = Path(folder, EVALUATION)
    if not os.path.lexists(path):
        return None
    evaluation = _read(path)
    return evaluation if evaluation.result_sha256 == result_sha256(summary) else None


def is_evaluation(path: Path) -> bool:
    try:
        _read(path)
    except InstanceError:
        return False
    return True


def check_evaluation_destination(folder: Path, summary: Summary) -> None:
    """Raise InstanceError if this result's evaluation would replace a file of the user's, or lie with another plan."""
    if os.path.lexists(folder / EVALUATION):
        _read(folder / EVALUATION)
    if os.path.lexists(folder / SUMMARY) and result_sha256(read_summary(folder / SUMMARY)) != result_sha256(summary):
        raise InstanceError([Fault("The folder holds another result.", "Choose another --out.", str(folder))])


def write_evaluation(evaluation: Evaluation, folder: Path) -> Path:
    """Replace the folder's evaluation, all or nothing, and return its path."""
    with replacing_file(folder / EVALUATION) as draft:
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(evaluation)) + b"\n")
    return folder / EVALUATION


def _read(path: Path) -> Evaluation:
    try:
        return msgspec.json.decode(path.read_text(encoding="utf-8-sig"), type=Evaluation)
    except OSError as error:
        problem = f"The file cannot be read: {error.strerror}."
    except (msgspec.DecodeError, UnicodeError) as error:
        problem = f"This is not a whole evaluation: {error}."
    raise InstanceError([Fault(problem, "Move or delete the file, and run clscn evaluate again.", str(path))])
