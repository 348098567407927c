"""`clscn generate battery`."""

import shlex

from clscn_decomp import read_instance
from support.commands import summary_in
from support.in_process import clscn


def test_the_printed_command_solves_the_example(tmp_path, out):
    said = clscn("generate", "battery", folder := tmp_path / "my example", "--scenarios", 2).stdout
    assert "invented" in said
    assert "Cases: base, dear freight, late plants, weak demand." in clscn("check", folder).stdout
    clscn(*shlex.split(said.splitlines()[-1])[1:], "--gap", 0.05, "--out", out)
    assert summary_in(out)["status"] == "optimal"


def test_the_full_network_has_100_markets_and_10_years(tmp_path):
    clscn("generate", "battery", tmp_path, "--full", "--scenarios", 1)
    instance = read_instance(tmp_path)
    assert (len(instance.sites), len(instance.periods), instance.warnings) == (159, 10, ())


def test_a_flag_of_another_family_is_refused(tmp_path):
    assert "no meaning" in clscn("generate", "battery", tmp_path, "--no-minimums", code=2).stderr
    assert "no meaning" in clscn("generate", "paper", tmp_path, "--full", code=2).stderr
