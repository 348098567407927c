"""The recipes, run as the page gives them."""

import csv
import re

import pytest

import clscn_decomp as clscn
from support.cases import ROOT

_, START, *RECIPES = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8").split("\n## ")
TABLE = re.compile(r"`(\w+)\.csv`\n```csv\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize("method", ["benders", "monolithic"])
@pytest.mark.parametrize("section", [START, *RECIPES], ids=lambda section: section.partition("\n")[0])
def test_a_recipe_has_the_cost_that_the_page_gives(section, method, write_instance):
    rows = {}
    for name, text in TABLE.findall(START + section * (section != START)):
        rows.setdefault(name, []).extend(csv.DictReader(text.splitlines()))
    tables = {
        name: {column: [row.get(column) for row in own] for column in dict.fromkeys(key for row in own for key in row)}
        for name, own in rows.items()
    }
    result = clscn.solve(clscn.read_instance(write_instance(tables)), method=method)
    stated = re.search(r"costs ([\d,]+)\.$", section.strip())[1]
    assert (result.status, f"{result.objective:,.0f}") == ("optimal", stated)
