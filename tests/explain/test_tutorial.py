"""The tutorial's commands, run as the page gives them."""

import html
import json
import re
import shutil

import pytest

from support.cases import ROOT
from support.commands import python, run, summary_in

PAGE = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
FILES = ROOT / "runs" / "tutorial"
# A block of commands, and the block of output that directly follows it, if any.
STEP = re.compile(r"```sh\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def test_the_history_is_what_its_script_makes():
    script = (FILES / "make_sales.py").read_text(encoding="utf-8")
    assert python(script).stdout == (FILES / "sales.csv").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_commands_lead_to_a_certified_plan_and_its_report(tmp_path):
    shutil.copytree(FILES, tmp_path / "runs" / "tutorial")
    (setup, _), *steps = STEP.findall(PAGE)
    folder = tmp_path / "study"
    assert run("sh", "-ec", f"{setup}pwd -P", cwd=tmp_path).stdout.strip() == str(folder.resolve())
    for commands, shown in steps:
        printed = ""
        for command in commands.splitlines():
            done = run("sh", "-c", command, cwd=folder, code=3 if "# exits with 3" in command else 0)
            printed += done.stdout + done.stderr
        for part in shown.split("..."):
            assert " ".join(part.split()) in " ".join(printed.split())

    plain, safe = summary_in(folder / "plan"), summary_in(folder / "safe")
    assert plain["status"] == safe["status"] == "optimal"
    assert 1.04 < safe["objective"] / plain["objective"] < 1.07  # "about 5% more"
    assert safe["certificate"]["passed"]["demand"] >= safe["certificate"]["needed"]["demand"]
    fresh = [json.loads((folder / name / "evaluation.json").read_text())["service"] for name in ("plan", "safe")]
    assert fresh[0]["demand"] < 0.9 <= fresh[1]["demand"]
    report = html.unescape((folder / "safe" / "report.html").read_text(encoding="utf-8"))
    assert all(site in report for site in safe["open"])
    # More room at Soria would save something only at the returns of the sample, not at the certified ones.
    worth = report.split('<section id="worth">')[1].split("</table>")[0]
    assert "Soria" in safe["open"] and "Soria" not in worth and "Zaragoza" in worth
    assert (folder / "safe" / "report.xlsx").exists()
