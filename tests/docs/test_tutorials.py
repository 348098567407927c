"""The tutorials, run as their pages give them."""

import html
import json
import re
import runpy
import shlex
import shutil

import pandas as pd
import pytest

from support.cases import ROOT
from support.commands import run, summary_in
from support.in_process import clscn

FILES = ROOT / "runs" / "tutorial"
MONEY = re.compile(r"\d{1,3}(?:,\d{3})+(?:\.\d\d)?")
GAP = 3_100  # in money: the tutorials' --gap-amount, and a little


def steps(page, language):
    """Each block of code, with the block of output that directly follows it, if any."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL)


def assert_shows(printed, shown):
    """The parts between "..." are there in order, apart from spacing, and with amounts right to within the gap."""
    printed = " ".join(printed.split())
    for part in shown.split("..."):
        words = MONEY.split(" ".join(part.split()))
        found = re.search(f"({MONEY.pattern})".join(map(re.escape, words)), printed)
        assert found, f"{part}\nis not in\n{printed}"
        amounts = [[float(text.replace(",", "")) for text in texts] for texts in (found.groups(), MONEY.findall(part))]
        assert amounts[0] == pytest.approx(amounts[1], abs=GAP)
        printed = printed[found.end() :]


def sections_of(report):
    return dict(re.findall(r'<section id="(.*?)".*?>(.*?)</section>', html.unescape(report.read_text("utf-8")), re.S))


def test_the_files_are_what_their_script_makes(tmp_path):
    runpy.run_path(str(FILES / "make_files.py"))["main"](tmp_path)
    assert (tmp_path / "sales.csv").read_bytes() == (FILES / "sales.csv").read_bytes()
    made, kept = (pd.read_excel(top / "network" / "tables.xlsx", None, engine="calamine") for top in (tmp_path, FILES))
    assert list(made) == list(kept)
    for name in made:
        pd.testing.assert_frame_equal(made[name], kept[name])


@pytest.mark.slow
def test_the_commands_lead_from_the_workbook_to_the_report(tmp_path):
    shutil.copytree(FILES, tmp_path / "runs" / "tutorial")
    (setup, _), *rest = steps("tutorial.md", "sh")
    folder = tmp_path / "tutorial"
    assert run("sh", "-ec", f"{setup}pwd -P", cwd=tmp_path).stdout.strip() == str(folder.resolve())
    for commands, shown in rest:
        lines = [shlex.split(line) for line in commands.splitlines()]
        assert {line[0] for line in lines} == {"clscn"}
        done = [clscn(*line[1:], cwd=folder) for line in lines]
        assert not any(one.stderr for one in done)
        assert_shows("".join(one.stdout for one in done), shown)

    base = folder / "what-if" / "base"
    assert summary_in(base)["open"] == summary_in(folder / "plan")["open"]
    assert summary_in(folder / "what-if" / "overrun")["open"]["Zaragoza"] == "manual"
    assert json.loads((base / "evaluation.json").read_text())["service"]["demand"] >= 0.95
    assert (base / "report.xlsx").exists()
    sections = sections_of(base / "report.html")
    assert "change technology at Zaragoza later" in sections["decision"] and "shrink" not in sections["decision"]
    assert "possible output +42% to +52%" in sections["decision"] and "today" in sections["business-case"]
    assert "Badajoz" in sections["choices"] and "overrun" in sections["cases"]
    sections = sections_of(folder / "waiting" / "report.html")
    assert "if demand since 2026-Q1 was above 44,505 units" in sections["decision"]
    low, high = re.search(r"Waiting is worth <strong>€(\S+) to €(\S+)<", sections["baselines"]).groups()
    assert int(low.replace(",", "")) <= 27_000 <= int(high.replace(",", ""))


@pytest.mark.slow
def test_the_python_prints_what_the_page_shows(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "tutorial"))
    names = {}
    for source, shown in steps("tutorial-python.md", "python"):
        exec(source, names)
        assert_shows(capsys.readouterr().out, shown)
    assert {"choices", "cases"} <= set(sections_of(tmp_path / "tutorial" / "what-if" / "base" / "report.html"))
