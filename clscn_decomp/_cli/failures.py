"""Telling the user what went wrong, and choosing the exit code."""

import errno
import os
import tempfile
import traceback
from collections.abc import Sequence

import click

from clscn_decomp._base.errors import Fault, InstanceError, NoPlanError, SolverError, Uncertified, VerificationError

from .exit_codes import Exit
from .terminal import complain, counted

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def report(error: BaseException) -> Exit:
    if isinstance(error, NoPlanError | Uncertified):
        complain(f"Cannot certify a plan. {error}" if isinstance(error, Uncertified) else str(error))
        return Exit.INCONCLUSIVE
    if isinstance(error, VerificationError):
        complain(f"Error: the result fails verification, with {counted(len(error.faults), 'fault')}.")
        complain(*(f"  - {fault}" for fault in error.faults), "Restore its files from a copy, or solve again.")
        return Exit.MISMATCH
    if isinstance(error, click.ClickException):
        error.show()
    elif isinstance(error, InstanceError):
        _report_faults(error.faults)
    elif isinstance(error, OSError) and error.filename and error.errno not in (*_DISK_FULL, errno.ENOMEM):
        complain(f"Error: cannot use {error.filename}: {error.strerror}. Check the path and its permissions.")
    else:
        report_failure(error)
        return Exit.FAILURE
    return Exit.BAD_INPUT


def _report_faults(faults: Sequence[Fault]) -> None:
    if len(faults) == 1:
        complain(f"Error: {faults[0]}")
    else:
        complain(f"Error: the input has {counted(len(faults), 'fault')}.", *(f"  - {fault}" for fault in faults))


def report_failure(error: BaseException, rank: int | None = None) -> None:
    """Report a failure that is not the input's fault. `rank` says where, in a run with several."""
    heading = "Error" if rank is None else f"Error on rank {rank}"
    debugging = bool(os.environ.get("CLSCN_DEBUG"))
    if debugging:
        complain("".join(traceback.format_exception(error)))
    if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
        complain(f"{heading}: out of memory. Give it more, run fewer ranks on a node, or make the model smaller.")
    elif isinstance(error, OSError) and error.errno in _DISK_FULL:
        complain(f"{heading}: {_disk_message(error)}")
    elif isinstance(error, SolverError | OSError | ImportError):
        complain(f"{heading}: {error}")
    else:
        advice = "" if debugging else " Set CLSCN_DEBUG=1 to see where."
        complain(f"{heading}: {type(error).__name__}: {error}", f"This is a bug in clscn.{advice}")


def _disk_message(error: OSError) -> str:
    """Whatever writes to a place of the user's names that place, so a write with no name was to a temporary file."""
    if error.strerror is None:  # we have worded it
        return f"{error} Free some space there, or choose another folder."
    if error.filename:
        return f"could not write to {error.filename}: {error.strerror}. Free some space there."
    remedy = "Free some space there, or set TMPDIR to another folder."
    return f"could not write a temporary file in {tempfile.gettempdir()} ({error}). {remedy}"
