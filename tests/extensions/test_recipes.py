"""The recipes, run as the page gives them."""

import csv
import re

import pytest

from support.cases import ROOT
from support.commands import summary_in
from support.in_process import clscn

_, START, *RECIPES = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8").split("\n## ")
TABLE = re.compile(r"`(\w+)\.csv`\n```csv\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("method", ["benders", "monolithic"])
@pytest.mark.parametrize("section", [START, *RECIPES], ids=lambda section: section.partition("\n")[0])
def test_a_recipe_has_the_cost_that_the_page_gives(section, method, write_instance, out):
    rows, is_whole = {}, section == START or "a whole instance" in section
    for name, text in TABLE.findall(section if is_whole else START + section):
        rows.setdefault(name, []).extend(csv.DictReader(text.splitlines()))
    tables = {
        name: {
            column: [row.get(column) for row in lines] for column in dict.fromkeys(key for row in lines for key in row)
        }
        for name, lines in rows.items()
    }
    flags = " ".join(re.findall(r"`(--[^`]*)`", section)).split()
    clscn("solve", write_instance(tables), "--method", method, "--gap", 1e-6, "--out", out, *flags)
    summary = summary_in(out)
    stated = re.search(r"costs ([\d,]+)\.$", section.strip())[1]
    assert (summary["status"], f"{summary['objective']:,.0f}") == ("optimal", stated)
