"""HiGHS itself fails here, for want of iterations or because of its numbers."""

import highspy
import numpy as np
import pytest
from scipy import sparse

from clscn_decomp import SolverError
from clscn_decomp._base.options import DEFAULTS
from clscn_decomp._engine.solver import Lp, Program, mip, solve_mip
from clscn_decomp._runtime.monitor import Monitor


def covering(integer=None):
    """Each of five items needs one of its two neighbours on a ring. Halves do that for 2.5."""
    ring = sparse.csr_array(np.eye(5) + np.roll(np.eye(5), 1, axis=1))
    one = np.ones(5)
    return Program(one.copy(), 0 * one, one, ring, one, np.inf * one, integer)


def test_an_lp_that_simplex_cannot_finish_is_solved_from_scratch_by_another_method():
    assert Lp(covering(), Monitor(DEFAULTS), {"simplex_iteration_limit": 0}).solve() == pytest.approx(2.5)


def test_a_count_of_pivots_that_highs_does_not_vouch_for_is_no_work(monkeypatch):
    monkeypatch.setattr(highspy.Highs, "getInfoValue", lambda *_: (highspy.HighsStatus.kWarning, 2_000_000_000))
    monitor = Monitor(DEFAULTS)
    Lp(covering(), monitor, {}).solve()
    assert 0 < monitor.work < 0.01


def test_an_lp_that_no_method_finishes_is_reported():
    lp = Lp(covering(), Monitor(DEFAULTS), {"simplex_iteration_limit": 0, "ipm_iteration_limit": 0})
    with pytest.raises(SolverError, match=r"Iteration limit.*also when started from scratch"):
        lp.solve()


def test_a_mip_that_fails_is_loaded_again_and_then_reported(monkeypatch):
    loads, honest = [], mip.load
    monkeypatch.setattr(mip, "load", lambda program, settings: loads.append(settings) or honest(program, settings))
    program = covering(np.ones(5, bool))
    program.cost[0], program.lower[0] = np.inf, -np.inf
    with pytest.raises(SolverError, match="also when started from scratch"):
        solve_mip(program, Monitor(DEFAULTS), {})
    assert [settings.get("presolve") for settings in loads] == [None, "off"]
