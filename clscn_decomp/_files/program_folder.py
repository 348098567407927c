"""The folder of a general program's solve: its result, and its checkpoint."""

import csv
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import check_replaceable, has_columns, has_keys, has_mark, replacing_file, replacing_files

SUMMARY, FIRST_STAGE, CHECKPOINT = "summary.json", "first_stage.csv", "checkpoint.npz"
_SEARCH = "search_"


class Checkpoint(NamedTuple):
    """It holds only arrays, and is never read through pickle."""

    program_sha256: str
    code_sha256: str
    method: str
    bound: float
    values: sparse.csr_array | None  # of the best solution: [scenario, column]
    search: Mapping[str, NDArray[Any]]


def check_folder(folder: Path) -> None:
    """Raises InstanceError if a solve would replace a file that is not one of its kind."""
    if folder.exists() and not folder.is_dir():
        raise InstanceError([Fault(f"{folder} is a file.", "Name a folder for the result.")])
    is_ours = {
        SUMMARY: has_keys("status", "first_stage"),
        FIRST_STAGE: has_columns("variable", "value"),
        CHECKPOINT: has_mark(b"program_sha256.npy"),
    }
    check_replaceable(map(folder.joinpath, is_ours), lambda file: is_ours[file.name](file))


def write_result(folder: Path, summary: Mapping[str, Any]) -> bool:
    """Returns whether it was written: a result without a solution does not replace one that has a solution."""
    if summary["objective"] is None and (folder / FIRST_STAGE).exists():
        return False
    with replacing_files(folder) as draft:
        (draft / SUMMARY).write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        if summary["objective"] is not None:
            with (draft / FIRST_STAGE).open("w", encoding="utf-8", newline="") as file:
                rows = (
                    (_as_text(name), repr(value).removesuffix(".0")) for name, value in summary["first_stage"].items()
                )
                csv.writer(file).writerows([("variable", "value"), *rows])
    return True


def _as_text(name: str) -> str:
    """A name that a spreadsheet will not run."""
    if name[:1].isalnum():  # the readers of tables take a tenth of a small program's time to import
        return name
    from clscn_decomp._files.input.text import guarded

    return guarded(name)


def write_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    arrays: dict[str, Any] = dict(zip(Checkpoint._fields[:4], checkpoint, strict=False))
    if (values := checkpoint.values) is not None:
        arrays |= {name: getattr(values, name) for name in ("data", "indices", "indptr", "shape")}
    arrays |= {_SEARCH + name: array for name, array in checkpoint.search.items()}
    with replacing_file(folder / CHECKPOINT) as draft:
        np.savez(draft, **arrays)


def read_checkpoint(folder: Path) -> Checkpoint | None:
    if not (path := folder / CHECKPOINT).exists():
        return None
    try:
        with path.open("rb") as file:
            arrays = dict(np.load(file))  # the archive's checksums show any damage
        entries = tuple(arrays[name] for name in ("data", "indices", "indptr") if "data" in arrays)
        values = sparse.csr_array(entries, tuple(arrays["shape"])) if entries else None
        search = {name.removeprefix(_SEARCH): array for name, array in arrays.items() if name.startswith(_SEARCH)}
        return Checkpoint._make([*(arrays[name].item() for name in Checkpoint._fields[:4]), values, search])
    except (BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InstanceError([Fault("The checkpoint is damaged.", "Delete it to start afresh.", str(path))]) from error
