"""Writing files without losing any: each is replaced all or nothing, and only if clscn wrote it."""

import csv
import json
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from .errors import Fault, InstanceError


@contextmanager
def replacing_files(folder: Path) -> Iterator[Path]:
    """An empty folder. If the block ends without error, its files replace those of the same names in `folder`.

    An OSError names the place in `folder`, not the draft.
    """
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with TemporaryDirectory(dir=folder, prefix=".clscn-writing-") as name:
            yield Path(name)
            drafts = sorted(Path(name).iterdir())
            for draft in drafts:
                sync(draft)
            for draft in drafts:
                draft.replace(folder / draft.name)
    except OSError as error:
        if error.errno and (error.filename is None or ".clscn-writing-" in str(error.filename)):
            raise OSError(error.errno, error.strerror, error.filename2 or str(folder)) from error
        raise
    sync(folder)


@contextmanager
def replacing_file(file: Path) -> Iterator[Path]:
    """A path with the same name to write to. If the block ends without error, that replaces `file`."""
    with replacing_files(file.parent) as draft:
        yield draft / file.name


def sync(path: Path) -> None:
    """Push a file, or a folder's list of files, to the disk. A full network disk may show only now."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not is_folder:  # Windows and some network file systems cannot sync a folder
            raise


def check_replaceable(files: Iterable[Path], is_ours: Callable[[Path], bool] = lambda _: False) -> None:
    """Raise InstanceError for each of the files that exists and is not one that clscn wrote.

    Call it before the work starts, for every file that a command may write or remove.
    """
    problem, remedy = "This would replace a file that clscn did not write.", "Move it, or choose another --out."
    if foreign := [file for file in files if os.path.lexists(file) and not (file.is_file() and is_ours(file))]:
        raise InstanceError(Fault(problem, remedy, str(file)) for file in foreign)


def has_columns(*columns: str) -> Callable[[Path], bool]:
    """Recognises a CSV file whose header has all these columns."""

    def is_ours(file: Path) -> bool:
        with suppress(OSError, csv.Error, UnicodeError), file.open(encoding="utf-8-sig", newline="") as lines:
            return set(columns) <= set(next(csv.reader(lines), []))
        return False

    return is_ours


def has_keys(*keys: str) -> Callable[[Path], bool]:
    """Recognises a JSON object that has all these keys."""

    def is_ours(file: Path) -> bool:
        with suppress(OSError, ValueError):
            content = json.loads(file.read_bytes())
            return isinstance(content, dict) and set(keys) <= set(content)
        return False

    return is_ours


def has_mark(mark: bytes) -> Callable[[Path], bool]:
    """Recognises a file that has these bytes in its first kilobyte."""

    def is_ours(file: Path) -> bool:
        with suppress(OSError), file.open("rb") as content:
            return mark in content.read(1024)
        return False

    return is_ours
