"""`solve --design`."""

import pytest
from study_cases import on_random_networks, random_instance, two_mills

from clscn_decomp import Instance, InstanceError, read_result, solve, verify
from support.commands import summary_in
from support.in_process import clscn
from support.tables import table

MILLS = Instance.from_tables(two_mills())


def runs(result):
    design = result.tables["design"]
    return [
        row[:4]
        for row in zip(*(design[name] for name in ("site", "technology", "from", "until", "open")), strict=True)
        if row[4]
    ]


@pytest.mark.parametrize("method", ["benders", "ph", "monolithic"])
@pytest.mark.parametrize(("policy", "cost"), [("static", 20 + 4 * 40), ("adaptive", 20 + 2 * (4 * 20 + 9 * 5))])
def test_todays_network_is_priced_under_every_method(method, policy, cost):
    result = solve(MILLS, alpha=0.5, policy=policy, method=method, design="existing")
    assert (result.status, list(result.open)) == ("optimal", ["Old", "Depot"])
    assert result.objective == pytest.approx(cost)
    assert result.summary["options"]["design"] == "existing"
    assert verify(MILLS, result) == []


@on_random_networks
def test_the_best_design_costs_the_optimum_and_another_what_the_mip_says(seed, policy):
    instance, keywords = random_instance(seed, policy)
    best = solve(instance, **keywords)
    assert solve(instance, design=best, **keywords).objective == pytest.approx(best.objective, rel=2e-3)
    other = solve(instance, **keywords | {"gap": 0.9, "method": "monolithic"})
    ours, mip = (solve(instance, design=other, method=method, **keywords) for method in ("benders", "monolithic"))
    assert runs(ours) == runs(mip) == runs(other)
    assert ours.objective == pytest.approx(mip.objective, rel=2e-3)


def test_a_design_that_cannot_reach_alpha_says_what_it_reaches(write_instance, out):
    said = clscn("solve", write_instance(two_mills()), "--alpha", 0.75, "--design", "existing", "--out", out, code=3)
    assert "--policy adaptive --alpha 0" in " ".join(said.stdout.split())
    assert summary_in(out)["infeasibility"]["alpha_at_least"] == 0.5


@pytest.mark.parametrize("method", ["benders", "ph", "monolithic"])
@pytest.mark.parametrize(
    ("rows", "options", "rule"),
    [
        ([("New", None), ("Depot", None)], {"budget": 50}, "Budget"),
        ([("New", None), ("Depot", None), ("Old", 2031)], {}, "Old with default exists"),
    ],
)
def test_a_design_that_breaks_a_rule_is_infeasible(rows, options, rule, method):
    result = solve(MILLS, alpha=0.5, method=method, design=table("site from", rows), **options)
    assert result.status == "infeasible"
    assert rule in result.infeasibility["causes"][0]["text"]


def with_sizes(*statuses):
    tables = two_mills()
    rows = [("Old", "plant", "small", 50, "existing", None), ("Depot", "dc", None, None, "open", None)]
    rows += [("Old", "plant", f"size {k}", 99, status, 2031) for k, status in enumerate(statuses)]
    return Instance.from_tables(
        tables
        | {"sites": table("site kind technology capacity status earliest", [*rows, ("Town", "market", *[None] * 4)])}
    )


def test_an_open_row_takes_over_and_needs_no_listing():
    expected = [("Old", "small", "2030", "2030"), ("Depot", None, "2030", "2031"), ("Old", "size 0", "2031", "2031")]
    for design in ("existing", table("site technology until", [("old", "SMALL", 2030)])):
        assert runs(solve(with_sizes("open"), design=design)) == expected


def test_a_site_with_several_open_rows_needs_a_file():
    with pytest.raises(InstanceError, match="several rows marked open"):
        solve(with_sizes("open", "open"), design="existing")
    design = table("site technology until", [("Old", "small", 2030), ("Old", "size 1", None)])
    assert solve(with_sizes("open", "open"), design=design).open["Old"] == "size 1"


@pytest.mark.parametrize(
    ("header", "rows", "fault"),
    [
        ("site", [("Oldd",)], "row 2, column site: 'Oldd' is not in sites"),
        ("site", [("Old",)], "has several rows"),
        ("site technology", [("Old", "huge")], "no technology 'huge'"),
        ("site from", [("Depot", 2040)], "Unknown period"),
        ("site from until", [("Depot", 2031, 2030)], "ends before it starts"),
        ("site open", [("Depot", 1), ("Depot", 0)], "already in row 2"),
        ("site open", [("Depot", 0.5)], "Unknown open"),
        ("place", [("Depot",)], "No column is named 'site'"),
    ],
)
def test_a_bad_design_table_is_an_input_error(header, rows, fault):
    with pytest.raises(InstanceError, match=fault):
        solve(with_sizes(None), design=table(header, rows))


def test_a_result_and_its_file_give_the_same_design_and_a_checkpoint_is_tied_to_it(write_instance, tmp_path, out):
    command = "solve", write_instance(two_mills()), "--alpha", 0.5, "--out"
    clscn(*command, first := tmp_path / "first", "--alpha", 0.75)
    assert "refer to it alone" in clscn(*command, out, "--design", first).stdout
    assert (read_result(out).objective, summary_in(out)["options"]["design"]) == (pytest.approx(260), str(first))
    assert "Nothing to resume" in clscn(*command, out, "--design", first / "design.csv", "--resume").stdout
    for other in (["--design", "existing"], []):
        assert "--design" in clscn(*command, out, *other, "--resume", code=2).stderr
    assert "no design at" in clscn(*command, out, "--design", tmp_path / "nowhere", code=2).stderr


def test_verify_finds_a_design_that_is_not_the_given_one():
    result = solve(MILLS, alpha=0.75)
    result._summary.options.update(solve(MILLS, alpha=0.5, design="existing").summary["options"], alpha=0.75)
    assert ["not the design that was given" in str(fault) for fault in verify(MILLS, result)] == [True]


def test_the_summary_gives_the_profit_and_only_the_sites_that_really_change(write_instance, out):
    tables = two_mills() | {"prices": table("price", [(20,)])}
    tables["sites"]["status"] = ["existing", None, "open", None, None]  # Depot must stay, and is there already
    printed = clscn("solve", write_instance(tables), "--policy", "adaptive", "--alpha", 1, "--out", out).stdout
    printed = " ".join(printed.split())
    assert "2030 opens New 2030 closes Old" in printed
    assert "mean 700.00 mean of the worst 10% (CVaR) 220.00" in printed  # 16 a unit, less 100 for New
