"""runs/scaling.py under a real mpiexec."""

import os
import sys

import pytest

from support.cases import ROOT, exact_case
from support.commands import launcher, run


@pytest.mark.slow
def test_real_and_emulated_ranks_are_timed_and_weighed():
    launcher(2)
    two_cores = sorted(os.sched_getaffinity(0))[:2]
    script = [sys.executable, ROOT / "runs" / "scaling.py", *exact_case("surplus-parts").arguments]
    done = run(*script, "--ranks", 1, 2, 3, preexec_fn=lambda: os.sched_setaffinity(0, two_cores))
    one, two, three = (line.strip("| ").split(" | ") for line in done.stdout.splitlines()[2:])
    assert (one[1], one[3], two[1]) == ("optimal", "1.00×", "optimal")
    assert three[:2] == ["3 (emulated)", "optimal"]
    assert min(int(peak) for peak in (one[4], *two[4:], *three[4:])) > 20
