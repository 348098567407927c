"""The largest model that a solve takes on, and the memory that a process has used."""

import os
import sys
from typing import NamedTuple

from clscn_decomp._base.errors import Fault

# A model of this many variables takes tens of gigabytes to build, before any search.
MOST_VARIABLES = 20_000_000


class ModelSize(NamedTuple):
    lanes: int
    items: float  # that a lane carries, on average
    periods: int
    scenarios: int
    cells: int  # of demand, in one scenario


def memory_faults(size: ModelSize, method: str, policy: str) -> list[Fault]:
    """One fault if the model is over the limit, naming what makes it large."""
    flows = size.lanes * size.items * size.periods
    network = f"{size.lanes:,} lanes × {size.items:,.0f} items × {size.periods:,} periods"
    # The monolithic MIP holds every scenario: its flows under adaptive, and its rows of demand under static.
    each, named = (flows, network) if policy == "adaptive" else (size.cells, f"{size.cells:,} cells of demand")
    if flows > MOST_VARIABLES:
        cause, remedy = network, "List only the lanes that matter, or merge markets, products or periods."
    elif method == "monolithic" and size.scenarios * each > MOST_VARIABLES:
        cause, remedy = f"{size.scenarios:,} scenarios × {named}", "Use the method benders, or fewer scenarios."
    else:
        return []
    problem = f"The model is too large: {cause} is over the limit of {MOST_VARIABLES:,}."
    remedy += " To try anyway, set CLSCN_MEMORY_CHECK=0."
    return [] if os.environ.get("CLSCN_MEMORY_CHECK") == "0" else [Fault(problem, remedy)]


def peak_memory() -> int | None:
    """The most bytes that this process has held so far. None on Windows, which does not tell."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
