"""The bound holds at every moment, and the stopping rules fire when they should."""

import itertools
import math
from contextlib import suppress
from types import SimpleNamespace

import pytest

import clscn_decomp as clscn
from clscn_decomp._base.options import Options
from clscn_decomp._engine.benders.search import Search
from clscn_decomp._files.input import read_problem
from clscn_decomp._network.model.build import build_model
from clscn_decomp._runtime import monitor as _monitor
from clscn_decomp._runtime.cancellation import Stopped, Uncancelled
from clscn_decomp._runtime.monitor import Monitor
from clscn_decomp._runtime.pool import Pool
from support.cases import exact_case

PLAN = SimpleNamespace(cost=100.0)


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
            return clock.now, monitor.conclude()[0]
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
        ({0: 50, 7: 95, 9: 99}, {"gap": 0, "gap_amount": 5}, (7, "optimal")),
    ],
)
def test_stopping_rules(monkeypatch, bounds, settings, expected):
    assert stops_at(monkeypatch, bounds, **settings) == expected


def test_a_bound_above_a_plan_is_a_failure_and_not_an_optimum():
    monitor = Monitor(Options())
    monitor.update_incumbent(PLAN)
    monitor.update_bound(101.0)
    with pytest.raises(clscn.SolverError, match="contradicts"):
        monitor.conclude()


def search_of(case, monitor_for):
    options, pool = Options(alpha=case.alpha, beta=case.beta, policy=case.policy, gap=0.05), Pool()
    program, monitor = build_model(read_problem(case.folder), options, Uncancelled()).program, monitor_for(options)
    return Search(program, pool, monitor), pool, monitor


@pytest.mark.usefixtures("without_the_mip")
@pytest.mark.parametrize(("policy", "name"), [("static", "tiny03"), ("adaptive", "tiny12")])
def test_a_search_that_is_stopped_anywhere_goes_on_to_narrower_gaps_and_loses_nothing(policy, name):
    case, checks, stop_at = exact_case(name, policy), itertools.count(), [math.inf]
    search, pool, monitor = search_of(
        case, lambda options: Monitor(options, interrupted=lambda: next(checks) > stop_at[0])
    )
    stops = 0
    for gap in (0.05, 0.01, 2e-3):
        while monitor.gap > gap:
            stops += 1
            stop_at[0] = next(checks) + 5 * 1.3**stops
            monitor.ask(Options(alpha=case.alpha, beta=case.beta, policy=policy, gap=gap))
            with pool.checking(monitor), suppress(Stopped):
                search.run()
            assert monitor.bound <= case.upper * (1 + 1e-6)
    assert stops > 10
    assert monitor.objective >= case.lower * (1 - 1e-6)


@pytest.mark.parametrize("factor", [0.97, 1.03])
def test_a_decisive_cost_ends_the_search_on_the_right_side(factor):
    case = exact_case("tiny04")
    search, pool, monitor = search_of(case, lambda options: Monitor(options, decisive=factor * case.upper))
    monitor.ask(Options(alpha=case.alpha, beta=case.beta, gap=0))
    with pool.checking(monitor), pytest.raises(Stopped):
        search.run()
    assert (monitor.bound > monitor.decisive, monitor.objective <= monitor.decisive) == (factor < 1, factor > 1)
    assert monitor.conclude()[0] == "stalled"
