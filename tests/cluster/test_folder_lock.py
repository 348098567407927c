"""One writer to a folder. Threads stand for runs here: the lock tells them apart as it does processes."""

import fcntl
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from clscn_decomp import InstanceError
from clscn_decomp._files.store import lock
from clscn_decomp._files.store.lock import LOCK, locked
from support.commands import run

KILLED_OWNER = """
import pathlib, signal, sys
from clscn_decomp._files.store.lock import locked
with locked(pathlib.Path(sys.argv[1])):
    signal.raise_signal(signal.SIGKILL)
"""


@pytest.fixture
def site(monkeypatch):
    """Short leases, on a file system such as SMB or Lustre, where kernel locks do harm or are refused."""
    monkeypatch.setattr(lock, "LEASE_SECONDS", 3.0)
    for name in ("flock", "lockf"):
        monkeypatch.setattr(fcntl, name, lambda *_: pytest.fail("a kernel lock was taken"))


def in_another_run(folder):
    def hold():
        with locked(folder) as held:
            held.confirm()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(hold).result()


def test_a_living_owner_keeps_the_folder(site, out):
    with locked(out) as held, locked(out / ".." / out.name):
        with pytest.raises(InstanceError, match=rf"Another run \(process {os.getpid()} on "):
            in_another_run(out)
        held.confirm()
    in_another_run(out)
    assert not out.exists()


def test_a_killed_owner_on_this_host_frees_the_folder(out):
    run(sys.executable, "-c", KILLED_OWNER, out, code=-signal.SIGKILL)
    assert (out / LOCK).exists()
    in_another_run(out)
    assert list(out.iterdir()) == []


@pytest.mark.parametrize("left", ["by another host", "cut short", "by release 0.1.0"])
def test_a_file_that_nobody_renews_is_taken_over(site, left, out):
    out.mkdir()
    with locked(out) as held:
        text = (out / LOCK).read_text().replace(f"={held.lease.owner.hostname}\n", "=elsewhere\n")
    released = '{"host":"a","process":1,"machine":null,"token":"0","beats":3}'
    (out / LOCK).write_text({"by another host": text, "cut short": text[:10], "by release 0.1.0": released}[left])
    in_another_run(out)
    assert list(out.iterdir()) == []


def test_of_runs_that_start_together_one_wins(site, out):
    start, settled = threading.Barrier(6), threading.Barrier(6)

    def contend(_):
        start.wait()
        try:
            with locked(out):
                settled.wait()
        except InstanceError:
            settled.wait()
            return False
        return True

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(contend, range(6))) == 1


def test_an_owner_that_lost_the_folder_learns_of_it(out):
    with locked(out) as held:
        (out / LOCK).unlink()
        in_another_run(out)
        with pytest.raises(OSError, match="another run has taken over"):
            held.confirm()
