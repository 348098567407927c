"""What a command tells the shell. A signal that is not named here gives 128 plus its number."""

from enum import IntEnum


class Exit(IntEnum):
    DONE = 0
    MISMATCH = 1
    BAD_INPUT = 2
    INFEASIBLE = 3
    INCONCLUSIVE = 4
    FAILURE = 70
    RESUME = 75  # stopped by USR1, USR2 or XCPU
