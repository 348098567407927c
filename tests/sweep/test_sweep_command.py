"""`clscn sweep` as a user runs it, and its section of the report."""

import csv
import signal

import click
import pytest

from clscn_decomp import read_instance, read_result, solve, verify
from clscn_decomp._cli.app import app
from clscn_decomp._cli.commands.sweep import sweep as command
from support.cases import PAPER, corner_shop
from support.commands import CLSCN, running, summary_in
from support.in_process import clscn


def rows_in(folder):
    return list(csv.DictReader((folder / "sweep.csv").read_text(encoding="utf-8").splitlines()))


def column(folder, name):
    return [float(row[name]) if row[name] else None for row in rows_in(folder)]


def statuses(folder):
    return [row["status"] for row in rows_in(folder)]


def assert_verified(instance, folder):
    for row in rows_in(folder):
        if row["objective"]:
            result = read_result(folder / row["folder"])
            assert verify(read_instance(instance), result) == []
            assert (result.objective, result.status) == (float(row["objective"]), row["status"])


def emitting_shop():
    """Each unit emits 1."""
    return corner_shop() | {"costs": {"activity": ["produce"], "unit_cost": [2], "emissions": [1]}}


def test_the_table_the_plot_and_the_report_with_infeasible_points(write_instance, tmp_path):
    instance, out = write_instance(emitting_shop()), tmp_path / "sweep"
    clscn("sweep", instance, "--alpha", "0.25:1:0.25", "--carbon-cap", "25,none", "--out", out)
    assert column(out, "carbon_cap") == [None] * 4 + [25] * 4
    assert column(out, "objective") == pytest.approx([190, 230, 270, 310, 190, 230, None, None])
    assert column(out, "emissions") == pytest.approx([10, 20, 30, 40, 10, 20, None, None])
    assert statuses(out) == ["optimal"] * 6 + ["infeasible"] * 2
    assert (out / "sweep.png").read_bytes().startswith(b"\x89PNG")
    assert_verified(instance, out)

    assert "Name one of its points" in clscn("report", instance, out, code=2).stderr
    clscn("report", instance, point := out / "alpha-0.5_beta-0.9_cap-25")
    section = (
        (point / "report.html").read_text(encoding="utf-8").split('<section id="sweep">')[1].split("</section>")[0]
    )
    assert "one of 8" in section
    assert (section.count("<svg"), section.count("this plan</b>"), section.count("no plan exists")) == (2, 1, 2)
    assert "−40.00" in section


def test_the_frontier_of_the_mean_against_the_downside(write_instance, out):
    """A second plant, for 110, makes up for an outage that costs 1,000 more with a chance of 10%."""
    tables = corner_shop() | {
        "sites": {
            "site": ["Mill", "Spare", "Depot", "Town"],
            "kind": ["plant", "plant", "dc", "market"],
            "fixed_cost": [100, 110, 50, None],
            "status": ["open", None, None, None],
        },
        "products": {"product": ["tea"], "shortage_cost": [104]},
        "demand": {"scenario": ["calm", "fire"], "market": ["Town"] * 2, "quantity": [10, 10]},
        "scenarios": {"scenario": ["calm", "fire"], "probability": [0.9, 0.1]},
        "disruptions": {"scenario": ["fire"], "site": ["Mill"], "available": [0]},
    }
    flags = "--policy", "adaptive", "--alpha", 0, "--risk-weight", "0,0.01,0.5", "--out", out
    instance = write_instance(tables)
    assert "CVaR" in clscn("sweep", instance, *flags).stdout
    assert column(out, "objective") == pytest.approx([290, 299, 300])
    assert (column(out, "mean_loss"), column(out, "cvar")) == ([290, 290, 300], [1190, 1190, 300])
    assert (out / "sweep.png").exists()
    clscn("report", instance, point := out / "alpha-0_beta-0.9_risk-0.5")
    assert "Mean loss against the downside" in (point / "report.html").read_text(encoding="utf-8")
    assert "3 points" in clscn("sweep", instance, *flags, "--risk-weight", 0.25, "--resume").stdout
    assert_verified(instance, out)


def test_cost_over_the_radius(write_instance, out):
    clscn("sweep", instance := write_instance(corner_shop()), "--alpha", 0.75, "--radius", "0:0.1:0.05", "--out", out)
    assert column(out, "objective") == pytest.approx([270, *(310 + 16 * radius * 125**0.5 for radius in (0.05, 0.1))])
    assert column(out, "worst_case_service") == [None, pytest.approx(0.75), pytest.approx(0.75)]
    assert (out / "sweep.png").exists()
    assert_verified(instance, out)


def test_a_point_that_runs_out_of_time_keeps_its_earlier_result_and_its_row(write_instance, out):
    flags = [write_instance(corner_shop()), "--alpha", "0.5,1", "--out", out]
    clscn("sweep", *flags)
    assert "Kept the earlier result" in clscn("sweep", *flags, "--time-limit", 1e-6).stdout
    assert column(out, "objective") == pytest.approx([230, 310])


@pytest.mark.parametrize(("policy", "gap"), [("static", 0.003), pytest.param("adaptive", 0.01, marks=pytest.mark.slow)])
def test_under_mpi_and_resumed_with_more_points(tmp_path, policy, gap):
    flags = [PAPER, "--policy", policy, "--gap", gap, "--out", out := tmp_path / "sweep"]
    clscn("sweep", *flags, "--alpha", "0.85,0.95", ranks=2)
    before = summary_in(own := out / "alpha-0.95_beta-0.9")
    alone = solve(read_instance(PAPER), alpha=0.95, policy=policy, gap=gap)
    assert (before["status"], before["ranks"]) == ("optimal", 2)
    assert max(before["bound"], alone.bound) <= min(before["objective"], alone.objective) * (1 + 1e-9)

    # With 20 scenarios, 0.91 asks for the same as 0.95. It starts from that point's written plan.
    assert "Taking up" in clscn("sweep", *flags, "--alpha", "0.85,0.91,0.95", "--resume").stdout
    assert summary_in(own)["seconds"] == before["seconds"]
    low, middle, high = column(out, "objective")
    assert middle == pytest.approx(high, rel=1e-12)
    assert low <= middle * (1 + 1e-12)  # the same plan may be best for both, and is then priced twice
    assert_verified(PAPER, out)


@pytest.mark.slow
def test_ctrl_c_keeps_the_finished_points_and_resume_goes_on(tmp_path):
    out = tmp_path / "sweep"
    flags = [PAPER, "--alpha", "0.8:1:0.05", "--beta", "0.5:1:0.1", "--out", out]
    with running(CLSCN, "sweep", *flags, "--gap", 0.003) as process:
        next(line for line in process.stdout if "optimal" in line)
        process.send_signal(signal.SIGINT)
        stdout, _ = process.communicate()
    assert process.returncode == 130
    assert "--resume" in stdout
    assert (statuses(out)[0], statuses(out)[-1]) == ("optimal", "not_run")
    first = summary_in(out / "alpha-0.8_beta-0.5")
    clscn("sweep", *flags, "--gap", 0.05, "--resume")
    assert set(statuses(out)) == {"optimal"}
    assert summary_in(out / "alpha-0.8_beta-0.5")["seconds"] == first["seconds"]


def test_no_time_is_inconclusive_and_nothing_feasible_is_infeasible(write_instance, tmp_path):
    flags = [write_instance(emitting_shop()), "--alpha", "0.5,1", "--out", out := tmp_path / "sweep"]
    clscn("sweep", *flags, "--time-limit", 1e-9, code=4)
    assert statuses(out) == ["time_limit"] * 2
    assert "budget none (now 1.0)" in clscn("sweep", *flags, "--budget", 1, "--resume", code=2).stderr
    clscn("sweep", *flags, "--budget", 1, code=3)
    assert statuses(out) == ["infeasible"] * 2


def test_bad_input_changes_nothing(write_instance, tmp_path):
    instance, out = write_instance(corner_shop()), tmp_path / "sweep"
    assert "alpha cannot be 95.0" in clscn("sweep", instance, "--alpha", "0.9,95", "--out", out, code=2).stderr
    assert "no emissions" in clscn("sweep", instance, "--carbon-price", "0,5", "--out", out, code=2).stderr
    out.mkdir()
    (out / "sweep.csv").write_text("mine\n")
    assert "clscn did not write" in clscn("sweep", instance, "--out", out, code=2).stderr
    assert [(path.name, path.read_text()) for path in out.iterdir()] == [("sweep.csv", "mine\n")]


def caps(text):
    return command.make_context("sweep", ["instance", "--carbon-cap", text], **app.context_settings).params[
        "carbon_cap"
    ]


def test_lists_and_ranges():
    assert caps("0.7:0.85:0.05") == [0.7, 0.75, 0.8, 0.85]
    assert caps("none, 300:100:100 5,0.5") == [None, 300, 200, 100, 5, 0.5]
    for text in ("", "1,000", "0.7:0.9", "0.7:0.05:0.95", "0:1:0", "0:1:1e-9", "nan", "90%"):
        with pytest.raises(click.BadParameter):
            caps(text)
