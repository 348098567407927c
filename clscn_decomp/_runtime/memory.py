"""How much memory a model needs, how much this process may have, and how running out of it shows."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from clscn_decomp._base.errors import Fault

# Bytes, about half of the peaks measured on the generated families, so that what is refused could not have run.
_PER_COLUMN = {"decomposition": 1200, "monolithic": 1800}
_PER_SCENARIO_CELL = {"decomposition": 16, "monolithic": 1700}
_LIBRARIES = 220_000_000  # address space that Python, numpy and OpenBLAS take before any work

# How C++, the dynamic loader, threads and other ranks say it.
_OUT_OF_MEMORY = re.compile(
    r"MemoryError|bad_alloc|Cannot allocate memory|cannot allocate memory in|failed to map segment"
    r"|can't start new thread|Failed to launch worker thread"
)
_NEAR_THE_LIMIT = 128 << 20  # a new thread may ask for this much at once


@dataclass(frozen=True)
class ModelSize:
    lanes: int
    items: float  # that a lane carries, on average
    periods: int
    scenarios: int
    cells: int  # of demand, in one scenario


def estimate(size: ModelSize, method: str, policy: str) -> tuple[float, float]:
    """Bytes for the flows and for the scenarios' demand, in one process. A search tree comes on top."""
    kind = "monolithic" if method == "monolithic" else "decomposition"
    copies = size.scenarios if (kind, policy) == ("monolithic", "adaptive") else 1
    columns = copies * size.lanes * size.items * size.periods
    return columns * _PER_COLUMN[kind], size.scenarios * size.cells * _PER_SCENARIO_CELL[kind]


def memory_faults(size: ModelSize, method: str, policy: str) -> list[Fault]:
    """One fault if the model cannot fit, naming what makes it large."""
    flows, demand = estimate(size, method, policy)
    limit, source = memory_limit()
    if flows + demand <= limit or os.environ.get("CLSCN_MEMORY_CHECK") == "0":
        return []
    network = f"{size.lanes:,} lanes × {size.items:,.0f} items × {size.periods:,} periods"
    if method == "monolithic" and sum(estimate(size, "benders", policy)) <= limit and size.scenarios > 1:
        each = network if flows > demand else f"{size.cells:,} cells of demand"
        cause, remedy = f"{size.scenarios:,} scenarios × {each}", "Use the method benders, or fewer scenarios"
    elif estimate(size, "benders", policy)[0] > demand:
        cause, remedy = network, "List only the lanes that matter, or merge markets, products or periods"
    else:
        cause, remedy = f"{size.scenarios:,} scenarios × {size.cells:,} cells of demand", "Use fewer scenarios"
    needs = f"The model needs at least {_amount(flows + demand)} of memory for {cause}"
    remedy += ", or give it more memory. To try anyway, set CLSCN_MEMORY_CHECK=0."
    return [Fault(f"{needs}, and this process can have {_amount(limit)} ({source}).", remedy)]


def memory_limit() -> tuple[float, str]:
    """The most bytes that this process can have, and what sets that limit."""
    limits = [(math.inf, "no limit"), *_ulimits(), *_cgroup_limits()]
    with suppress(AttributeError, ValueError):  # Windows does not tell
        limits.append((os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), "this machine's memory"))
    return min(limits)


def peak_memory() -> int | None:
    """The most bytes that this process has held so far. None on Windows, which does not tell."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _ulimits() -> Iterator[tuple[float, str]]:
    if sys.platform != "win32":
        import resource

        for kind, name in ((resource.RLIMIT_AS, "ulimit -v"), (resource.RLIMIT_DATA, "ulimit -d")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit, name


def _cgroup_limits(root: Path = Path("/")) -> Iterator[tuple[float, str]]:
    """Of this process's control group and those above it, in either version. SLURM and containers set these."""
    for controllers, group in re.findall(r"^\d+:(|.*\bmemory\b.*?):/(.*)$", _text(root / "proc/self/cgroup"), re.M):
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (Path(group), *Path(group).parents):
            if (limit := _text(root / "sys/fs/cgroup" / mount / folder / name).strip()).isdecimal():
                yield int(limit), "the limit of its job or container"


def fit_address_space() -> str | None:
    """Call it before numpy and Arrow are loaded. Under a ulimit too low for them, returns what to tell the user."""
    limit, source = min(_ulimits(), default=(math.inf, ""))
    if limit < _LIBRARIES:
        return f"out of memory. {source} allows {_amount(limit)}, and clscn needs {_amount(_LIBRARIES)} to start."
    if limit < math.inf:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own reserves a gigabyte at once
        import numpy as np

        # OpenBLAS takes its buffer at the first large product, and ends the process with code 1 if it cannot.
        np.dot(np.ones((256, 256)), np.ones((256, 256)))
    return None


def is_out_of_memory(error: BaseException) -> bool:
    """Under a ulimit it also shows as a failed import or thread, or as any error at all from compiled code."""
    if isinstance(error, MemoryError) or (error.__cause__ and is_out_of_memory(error.__cause__)):
        return True
    if isinstance(error, ValueError):  # its text may be the user's
        return False
    peak = re.search(r"VmPeak:\s+(\d+) kB", _text(Path("/proc/self/status")))
    limit = min(_ulimits(), default=(math.inf, ""))[0]
    is_tight = peak is not None and 1024 * int(peak[1]) > limit - _NEAR_THE_LIMIT
    return bool(_OUT_OF_MEMORY.search(str(error))) or (
        is_tight and isinstance(error, ImportError | SystemError | RuntimeError)
    )


def out_of_memory_message() -> str:
    limit, source = memory_limit()
    allowed = f" This process can have {_amount(limit)} ({source})." if limit < math.inf else ""
    return f"out of memory.{allowed} Give it more, run fewer ranks on a node, or make the model smaller."


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text()
    return ""


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
