"""The bound holds at every moment, and the stopping rules fire when they should."""

import math

import pytest

import clscn_decomp as clscn
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.search import Search, decomposition_for
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.model.build import build_model
from clscn_decomp._network.results.outcome import Plan
from clscn_decomp._runtime import monitor as _monitor
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.cases import exact_case

PLAN = Plan(None, 100.0, [])


@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_every_line_of_the_log_brackets_the_optimum(policy):
    case, log = exact_case("tiny09", policy), []
    asked = {"alpha": case.alpha, "beta": case.beta, "policy": policy, "gap": 5e-3}
    clscn.solve(clscn.read_instance(case.folder), on_iteration=log.append, **asked)
    bounds = [line.bound for line in log if line.bound is not None]
    objectives = [line.objective for line in log if line.objective is not None]
    assert bounds == sorted(bounds)
    assert objectives == sorted(objectives, reverse=True)
    assert bounds[0] < bounds[-1] <= case.upper + 0.01
    assert objectives[-1] >= case.lower - 0.01


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


def stops_at(monkeypatch, bounds, **settings):
    """The second at which a solve with a plan of cost 100 stops, and why, if its bound rises as given."""
    monkeypatch.setattr(_monitor, "time", clock := Clock())
    monitor = Monitor(Options(**settings))
    monitor.update_incumbent(PLAN)
    for clock.now in range(2000):
        monitor.update_bound(bounds.get(clock.now, -math.inf))
        try:
            monitor.check()
        except Stopped:
            return clock.now, monitor.outcome().status
    return None


@pytest.mark.parametrize(
    ("bounds", "settings", "expected"),
    [
        ({0: 50}, {}, (120, "stalled")),
        ({0: 50, 100: 54}, {}, (120, "stalled")),  # the gap fell by less than a tenth
        ({0: 50, 100: 56}, {}, (220, "stalled")),
        ({0: 50, 100: 56, 200: 62}, {}, (400, "stalled")),  # half the running time is the longer
        ({0: 50}, {"time_limit": 500}, (500, "time_limit")),
        ({0: 50}, {"time_limit": math.inf}, None),
        ({0: 50}, {"method": "monolithic"}, None),
        ({0: 50, 7: 99.95}, {}, (7, "optimal")),
    ],
)
def test_stopping_rules(monkeypatch, bounds, settings, expected):
    assert stops_at(monkeypatch, bounds, **settings) == expected


def test_a_bound_above_a_plan_is_a_failure_and_not_an_optimum():
    monitor = Monitor(Options())
    monitor.update_incumbent(PLAN)
    monitor.update_bound(101.0)
    with pytest.raises(clscn.SolverError, match="contradicts"):
        monitor.outcome()


@pytest.mark.usefixtures("without_the_mip")
@pytest.mark.parametrize(("policy", "name"), [("static", "tiny03"), ("adaptive", "tiny12")])
def test_a_wide_search_loses_no_design(policy, name, monkeypatch):
    """Several ranks take up several candidates at once. One that went missing would leave the bound too high."""
    case, evaluate, widths = exact_case(name, policy), Search._evaluate, []

    def watched(search, candidates):
        evaluate(search, candidates)
        widths.append(len(candidates))
        assert set(candidates) <= set(search._candidates)

    monkeypatch.setattr(Search, "_evaluate", watched)
    monitor, pool = Monitor(Options(alpha=case.alpha, beta=case.beta, policy=policy, gap=2e-3)), Pool()
    program = build_model(read_problem(case.folder), monitor.options, Uncancelled()).program
    with pool.checking(monitor), pytest.raises(Stopped):
        Search(decomposition_for(program, pool, monitor), 4).run()
    assert max(widths) > 1
    assert monitor.bound <= case.upper * (1 + 1e-6)
