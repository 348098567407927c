"""Writing files all or nothing: a draft beside the target, pushed to the disk, then renamed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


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
