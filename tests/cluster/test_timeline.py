"""The ranks' timeline, on a clock that the test sets."""

from types import SimpleNamespace

import pytest

from clscn_decomp._cli.summary import _rank_lines
from clscn_decomp._runtime import timeline
from clscn_decomp._runtime.timeline import RankTime, Stopwatch, Usage, ranks_worth


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(timeline, "time", clock)
    return clock


def test_a_tenth_of_serial_work_is_found_to_be_that(clock):
    """One rank would take 100 s: 6 to read, 4 to build, 81 to solve and 9 to write. The others also load an LP."""
    watch = Stopwatch(3)
    for phase, start, tasks in (("building", 6, 0), ("solving", 10, 27), ("writing", 37, 30)):
        clock.now = start
        watch.begin(phase)
        for rank in (1, 2):
            watch.book(rank, Usage(tasks, 1, 50))
    clock.now = 40
    found = watch.take(70)
    assert found.phases == {"reading": 6, "building": 4, "solving": 27, "writing": 3}
    assert found.ranks == [RankTime(6, 4, 27, 3, 0, 70), *[RankTime(0, 1, 27, 3, 9, 50)] * 2]
    assert (found.busy, found.serial, found.ranks_worth) == (0.85, 0.1, 6)
    assert _rank_lines(found)[-1] == "10% of the work was serial, so about 6 ranks are worth asking for."


def test_ranks_that_only_take_turns_are_not_worth_it_and_a_second_solve_starts_anew(clock):
    watch = Stopwatch(2)
    for solves in (1, 2):
        watch.begin("solving")
        watch.book(1, Usage(tasks=4 * solves))
        watch.waited(4)
        clock.now += 10
        found = watch.take(None)
        assert [(rank.solving, rank.waiting) for rank in found.ranks] == [(6, 4), (4, 6)]
        assert (found.busy, found.serial, found.ranks_worth) == (0.5, 1, 1)


@pytest.mark.parametrize("serial", [0.003, 0.07, 0.3, 0.6])
def test_the_ranks_worth_asking_for_are_the_most_that_stay_two_thirds_busy(serial):
    most = ranks_worth(serial)
    busy, with_one_more = (1 / (serial + (1 - serial) / ranks) / ranks for ranks in (most, most + 1))
    assert busy >= 2 / 3 > with_one_more
