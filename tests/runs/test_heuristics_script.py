"""runs/heuristics.py: a real run on a small case, and its table on figures worked by hand."""

import math

import heuristics
import pytest


def test_a_part_is_left_out_of_the_strategy_of_the_cases_that_have_it(tmp_path, capsys, monkeypatch):
    strategies, solve = [], heuristics.solve_program

    def watched(*arguments, strategy):
        strategies.append(strategy)
        solve(*arguments, strategy=strategy)

    monkeypatch.setattr(heuristics, "solve_program", watched)
    with pytest.raises(SystemExit, match="No solved case has the part aggregate"):
        heuristics.main(["loads3", "--gap", "0.05", "--parts", "dive", "aggregate", "--work", str(tmp_path)])
    _warm_up, with_all, without = strategies
    assert with_all.parts - without.parts == {"dive"}
    _, _, row = capsys.readouterr().out.splitlines()
    assert row.startswith("| dive | 1 | ")


def test_a_stopped_solve_counts_as_twice_the_time():
    assert heuristics.table_row("dive", {"a": 0.5, "b": 1.62}) == "| dive | 2 | 0.90× | b: 1.62× |"
    row = heuristics.table_row("dive", {"a": math.inf, "b": 0.5})
    assert row == "| dive | 2 | more than 1.00× | a: more than 2.00× |"
