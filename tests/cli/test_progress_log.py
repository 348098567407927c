from clscn_decomp import Iteration
from clscn_decomp._cli.progress import PlainLog
from clscn_decomp._cli.terminal import say


def test_a_flood_of_improvements_gives_few_lines_but_the_first_plan_shows_at_once(capsys):
    log = PlainLog()
    log(Iteration(0.0, None, 50.0, None))
    for step in range(1, 36_000):
        log(Iteration(step / 10, 1e6 - step, 50.0, 1.0))
    _, no_plan, first_plan, *rest = capsys.readouterr().out.splitlines()
    assert no_plan.split() == ["0.0", "-", "50.00", "-"]
    assert first_plan.split() == ["0.1", "999,999.00", "50.00", "100%", "(999,949.00)"]
    assert 60 < len(rest) < 120


def test_each_blocks_share_of_the_gap_is_shown_when_it_changes(capsys):
    log = PlainLog()
    for seconds, bound in ((0.0, 60.0), (5.0, 70.0)):
        log(Iteration(seconds, 100.0, bound, 0.4, {}, {"dc": 10.0, "plant": 30.0, "collection": -1e-9}))
    _, _, shares, _ = capsys.readouterr().out.splitlines()
    assert shares.strip() == "gap by block: plant 75%, dc 25%"


def test_the_bound_of_a_maximum_lies_above(capsys):
    PlainLog()(Iteration(0.0, 100.0, 110.001, 0.1))
    assert capsys.readouterr().out.split()[-4:] == ["100.00", "110.01", "10.01%", "(10.01)"]


def test_control_characters_in_names_are_escaped(capsys):
    say("Depot\x1b[2J")
    assert capsys.readouterr().out == "Depot\\x1b[2J\n"
