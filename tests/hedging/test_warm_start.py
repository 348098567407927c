"""Starting from an earlier result."""

import pytest

import clscn_decomp as clscn
from clscn_decomp._engine.benders.search import Search
from support.cases import corner_shop, exact_case
from support.commands import summary_in
from support.in_process import clscn as command


@pytest.fixture
def tried(monkeypatch):
    """The designs that came from outside the search, as lists of 0 and 1."""
    designs, honest = [], Search.offer
    monkeypatch.setattr(Search, "offer", lambda self, y, **how: designs.append(list(y * 1)) or honest(self, y, **how))
    return designs


def shop(*depots):
    """The corner shop with other depots, each as its name, fixed cost, capacity and status."""
    rows = [("Town", "market", None, None, None), *((name, "dc", *rest) for name, *rest in depots)]
    rows.append(("Mill", "plant", 100, None, None))
    sites = dict(
        zip(["site", "kind", "fixed_cost", "capacity", "status"], map(list, zip(*rows, strict=True)), strict=True)
    )
    return clscn.Instance.from_tables(corner_shop() | {"sites": sites})


SMALL, LARGE = ("Small", 10, 20, None), ("Large", 50, 100, None)


def test_sites_are_matched_by_name_not_by_place(tried):
    earlier = clscn.solve(shop(SMALL, LARGE), alpha=0.5)
    assert set(earlier.open) == {"Small", "Mill"}
    result = clscn.solve(shop(LARGE, ("New", 5, 1, "open"), SMALL), alpha=0.5, warm_start=earlier)
    assert tried == [[0, 1, 1, 1]]
    assert result.objective == pytest.approx(100 + 10 + 5 + 4 * 20)


def test_a_design_that_misses_the_new_level_is_not_believed(tried):
    earlier = clscn.solve(shop(SMALL, LARGE), alpha=0.5)
    result = clscn.solve(shop(SMALL, LARGE), alpha=1, warm_start=earlier)
    assert tried == [[1, 0, 1]]
    assert (result.objective, set(result.open)) == (pytest.approx(310), {"Large", "Mill"})


def test_a_site_that_has_since_been_closed_stays_closed():
    earlier = clscn.solve(shop(SMALL, LARGE), alpha=0.5)
    result = clscn.solve(shop(("Small", 10, 20, "closed"), LARGE), alpha=0.5, warm_start=earlier)
    assert set(result.open) == {"Large", "Mill"}


@pytest.mark.parametrize("method", ["benders", "ph"])
def test_a_folder_of_the_other_policy_will_do(tmp_path, tried, method):
    case = exact_case("tiny04", "adaptive")
    instance = clscn.read_instance(case.folder)
    earlier = clscn.solve(instance, alpha=0.5, gap=0.05)
    earlier.write(tmp_path)
    result = clscn.solve(instance, alpha=case.alpha, policy="adaptive", method=method, gap=0.05, warm_start=tmp_path)
    assert sum(tried[0]) == len(earlier.open)
    assert result.bound - 0.1 <= case.upper <= result.objective + 0.1


def test_the_monolithic_method_and_a_wrong_type_are_refused():
    earlier = clscn.solve(shop(LARGE))
    with pytest.raises(clscn.InstanceError, match="warm_start has no meaning"):
        clscn.solve(shop(LARGE), method="monolithic", warm_start=earlier)
    with pytest.raises(TypeError, match="Expected a Result"):
        clscn.solve(shop(LARGE), warm_start={"Large": None})


def test_the_command_names_what_does_not_fit_and_may_replace_the_result_it_starts_from(tmp_path, write_instance):
    out, instance = tmp_path / "out", write_instance(corner_shop())
    assert "There is no result here" in command("solve", instance, "--warm-start", out, "--out", out, code=2).stderr
    clscn.solve(shop(LARGE)).write(out)
    done = command("solve", instance, "--alpha", 0.75, "--warm-start", out, "--out", out)
    assert "opens what this instance cannot: Large." in done.stderr
    assert summary_in(out)["objective"] == pytest.approx(270)
