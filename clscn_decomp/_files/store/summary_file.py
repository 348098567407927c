"""summary.json, and the JSON files beside it. Each of those names its result by a hash, so it serves no other."""

import hashlib
import os
from pathlib import Path
from typing import TypeVar

import msgspec

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import replacing_file
from clscn_decomp._network.results.record import FORMAT, Summary

from .layout import SUMMARY, damaged

T = TypeVar("T", bound=msgspec.Struct)


class _Stamp(msgspec.Struct):
    """The one key that a summary of any format has."""

    format: int


def write_json(value: object, path: Path) -> Path:
    """All or nothing."""
    with replacing_file(path) as draft:
        draft.write_bytes(msgspec.json.format(msgspec.json.encode(value)) + b"\n")
    return path


def read_json(path: Path, kind: type[T], about: Summary | None = None) -> T | None:
    """None if there is no such file, or if it is not `about` this result. Raises InstanceError if it is damaged."""
    if not os.path.lexists(path):
        return None
    try:
        found = msgspec.json.decode(path.read_text(encoding="utf-8-sig"), type=kind, strict=False)
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        problem = f"The file is damaged, or is not clscn's: {error}."
        raise InstanceError([Fault(problem, "Move or delete it, and run the command again.", str(path))]) from None
    return found if about is None or getattr(found, "result_sha256", None) == result_sha256(about) else None


def result_sha256(summary: Summary) -> str:
    """Tells one solve from another, by keys that every release writes. The seconds differ even for the same plan."""
    keys = (summary.instance_sha256, summary.policy, summary.objective, summary.open, summary.seconds)
    return hashlib.sha256(msgspec.json.encode(keys, order="sorted")).hexdigest()


def refuse_another_result(folder: Path, summary: Summary) -> None:
    if os.path.lexists(folder / SUMMARY) and result_sha256(read_summary(folder / SUMMARY)) != result_sha256(summary):
        raise InstanceError([Fault("The folder holds another result.", "Choose another --out.", str(folder))])


def read_summary(path: Path) -> Summary:
    try:
        text = path.read_text(encoding="utf-8-sig")
        found = msgspec.json.decode(text, type=_Stamp).format
        if found == FORMAT:
            return msgspec.json.decode(text, type=Summary)
    except OSError as error:
        raise damaged(path, f"The file cannot be read: {error.strerror}.") from error
    except (msgspec.DecodeError, UnicodeError) as error:
        raise damaged(path, f"This is not a whole result summary: {error}.") from error
    if found < FORMAT:
        raise damaged(path, f"There is no result format {found}.")
    problem = f"The result has format {found}, and this release reads format {FORMAT}."
    raise InstanceError([Fault(problem, "Upgrade clscn-decomp.", str(path))])
