"""One writer to a folder at a time, also across hosts, with nothing to clear away after a kill.

Kernel locks cannot be trusted here: shared file systems refuse them, keep them to one node or, on SMB, make the file
unreadable. So the lock is a lease: a file that its owner touches every few seconds. It is taken over at once if the
owner is a dead process on this host, and otherwise when it has stayed untouched for a whole lease.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from clscn_decomp._base.errors import Fault, InstanceError

if TYPE_CHECKING:
    from filelock import SoftFileLease

LOCK = ".clscn-lock"
LEASE_SECONDS = 20.0

_held: dict[tuple[int, Path], "FolderLock"] = {}  # by thread and folder


class LockLost(OSError):
    """Another run may be writing to the folder, as after a job was suspended for longer than its lease."""


@dataclass(frozen=True)
class FolderLock:
    folder: Path
    lease: "SoftFileLease"
    token: str | None

    def confirm(self) -> None:
        """Raise LockLost unless the folder is still ours."""
        if (owner := self.lease.owner) is None or owner.token != self.token:
            raise LockLost(f"another run has taken over {self.folder}, or its file {LOCK} was removed")


@contextmanager
def locked(folder: Path) -> Iterator[FolderLock]:
    """Hold the folder, which is made if need be. May be nested. Raises InstanceError if another run holds it."""
    from filelock import SoftFileLease

    folder = folder.resolve()
    key = threading.get_ident(), folder
    if key in _held:
        _held[key].confirm()
        yield _held[key]
        return
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    # As a singleton, a lease that this process failed to release is still its own the next time.
    lease = SoftFileLease(
        folder / LOCK, lease_duration=LEASE_SECONDS, heartbeat_interval=LEASE_SECONDS / 10, is_singleton=True
    )
    _acquire(lease, folder)
    _held[key] = FolderLock(folder, lease, lease.token)
    try:
        yield _held[key]
    finally:
        del _held[key]
        with suppress(OSError):  # a lock file that stays behind is taken over; a folder with files stays
            lease.release(force=True)
            if is_new:
                folder.rmdir()


def _acquire(lease: "SoftFileLease", folder: Path) -> None:
    """Wait until the lease is free, or its owner shows a sign of life."""
    from filelock import Timeout

    touched: set[int] = set()

    def is_renewed() -> bool:
        with suppress(FileNotFoundError), (folder / LOCK).open("rb"):  # opening makes NFS fetch the time anew
            touched.add((folder / LOCK).stat().st_mtime_ns)
        return len(touched) > 1

    try:
        lease.acquire(timeout=1.5 * LEASE_SECONDS, cancel_check=is_renewed)
    except Timeout:
        who = f" (process {owner.pid} on {owner.hostname})" if (owner := lease.owner) else ""
        remedy = "Wait for it to end, or choose another folder."
        raise InstanceError([Fault(f"Another run{who} is writing to this folder.", remedy, str(folder))]) from None
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from error
