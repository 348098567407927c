"""The exceptions that the command line turns into exit codes."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Fault:
    """One thing wrong with an input or a plan: what it is, where it is and what to do about it.

    `row` counts as a spreadsheet does, so the first row under a header is row 2.
    """

    problem: str
    remedy: str = ""
    table: str | None = None
    row: int | None = None
    column: str | None = None

    def __str__(self) -> str:
        parts = (self.table, self.row and f"row {self.row}", self.column and f"column {self.column}")
        place = ", ".join(part for part in parts if part)
        text = " ".join(part for part in (self.problem, self.remedy) if part)
        return f"{place}: {text}" if place else text


class InstanceError(ValueError):
    """Bad input: tables, options or a stored result. `faults` holds everything that was found."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        super().__init__(self.faults)

    def __str__(self) -> str:
        return "\n".join(map(str, self.faults))


class NoPlanError(InstanceError):
    """There is no plan to work on."""


class VerificationError(InstanceError):
    """A stored plan breaks the rules that `faults` lists."""


class Uncertified(Exception):
    """No plan can be given the certificate that was asked for. The message says why, and what would help."""


class SolverError(RuntimeError):
    """A solver failed, or returned a plan that does not pass verification."""
