"""runs/heuristics.py, whose switches name private parts of the package."""

import sys

from support.cases import ROOT
from support.commands import python, run


def test_every_switch_names_something_that_exists():
    source = f"import sys; sys.path.insert(0, {str(ROOT / 'runs')!r}); import heuristics as own\n"
    done = python(source + "print(len([own.switch_off(one) for one in own.SWITCHES.values()]))")
    assert int(done.stdout) > 20


def test_a_case_is_timed_with_and_without(tmp_path):
    done = run(sys.executable, ROOT / "runs" / "heuristics.py", "--only", "extensive form", "--work", tmp_path)
    name, row, *times = done.stdout.splitlines()[-1].strip("| ").split(" | ")
    assert (name, row) == ("extensive form", "19 loads2")
    assert [float(one.removeprefix("over ")) > 0 for one in times] == [True, True]
