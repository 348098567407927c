"""What a command tells the shell. A signal that is not named here gives 128 plus its number."""

from collections.abc import Iterable
from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    MISMATCH = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    INCONCLUSIVE = 4
    FAILURE = 70
    RESUME = 75  # stopped by USR1, USR2 or XCPU

    @classmethod
    def of_solves(cls, solves: Iterable[tuple[str, float | None]]) -> "Exit":
        """From the status and the objective of each."""
        if not (costs := [objective for status, objective in solves if status != "infeasible"]):
            return cls.INFEASIBLE
        return cls.INCONCLUSIVE if None in costs else cls.DONE
