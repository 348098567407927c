"""The examples of docs/researchers.md, run as the page gives them."""

import re
import shlex

import pandas as pd
import pytest

from clscn_decomp import stochastic
from support.cases import ROOT
from support.commands import summary_in
from support.in_process import clscn


def blocks(language):
    page = (ROOT / "docs" / "researchers.md").read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def heavy_share(result):
    flows = pd.read_csv(result / "flows.csv")
    return flows.quantity[flows["mode"] == "heavy"].sum() / flows.quantity.sum()


def test_the_commands(tmp_path):
    (tmp_path / "quota.py").write_text(blocks("python")[0])
    for line in "".join(blocks("sh")).splitlines():
        launcher, _, arguments = line.partition("clscn ")
        clscn(*shlex.split(arguments), ranks=2 if launcher else 1, cwd=tmp_path)
    clscn("solve", "network", "--out", "plain", cwd=tmp_path)
    assert heavy_share(tmp_path / "plain") < 0.499 < heavy_share(tmp_path / "plan")
    clscn("solve", "network", "--policy", "adaptive", "--alpha", 0, "--gap", 0.01, "--out", "adaptive", cwd=tmp_path)
    network, program = summary_in(tmp_path / "adaptive"), summary_in(tmp_path / "result")
    assert max(network["bound"], program["bound"]) <= min(network["objective"], program["objective"]) * (1 + 1e-9)
    assert program["status"] == "optimal"


def test_the_chance_constrained_model(capsys):
    names = {}
    exec(blocks("python")[1], names)
    assert capsys.readouterr().out.endswith(blocks("text")[0])
    mip = stochastic.solve(names["program"], method="monolithic", gap=1e-4)
    assert names["result"].objective == pytest.approx(mip.objective, rel=2e-4)
