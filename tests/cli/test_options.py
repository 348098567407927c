"""The options, as keywords and as flags."""

import inspect

import pytest

import clscn_decomp as clscn
from clscn_decomp._base.options import OPTIONS, make_options, stored_options
from clscn_decomp._cli.app import app


def from_flags(*flags):
    settings = app.commands["solve"].make_context("solve", ["net", *flags]).params
    return make_options(**{name: settings[name] for name in OPTIONS})


def test_every_option_is_a_keyword_and_a_flag_with_the_same_default():
    assert set(OPTIONS) <= set(inspect.signature(clscn.solve).parameters)
    assert from_flags() == make_options()


@pytest.mark.parametrize(
    ("settings", "small", "large"),
    [
        ({}, 1, 1000),
        ({"gap_amount": 50}, 50, 50),
        ({"gap_amount": 50, "gap": 1e-3}, 50, 1000),
        ({"gap_amount": 0}, 1e-6, 1e-3),
    ],
)
def test_a_gap_in_money_replaces_only_the_default_share(settings, small, large):
    options = make_options(**settings)
    assert options == from_flags(*(f"--{name.replace('_', '-')}={value}" for name, value in settings.items()))
    assert (options.allowed_gap(1e3), options.allowed_gap(-1e6)) == pytest.approx((small, large))
    assert options.within_gap(1e3, 1e3 - 0.99 * small)
    assert not options.within_gap(1e3, 1e3 - 1.01 * small)
    assert not options.within_gap(float("inf"), 0.0)


@pytest.mark.parametrize(("text", "rate"), [("8%", 0.08), ("7.3 %", 0.073), ("0.08", 0.08), ("150%", 1.5), ("0", 0)])
def test_a_rate_may_be_a_percentage(text, rate):
    assert from_flags("--discount-rate", text).discount_rate == make_options(discount_rate=text).discount_rate == rate


@pytest.mark.parametrize("rate", [8, 1, "8", "-2%", "nan", "inf", "%", "8,5%", None])
def test_a_bare_rate_of_one_or_more_is_a_slip(rate):
    with pytest.raises(clscn.InstanceError, match="8%" if rate != 1 else "give 1% or 0.01"):
        make_options(discount_rate=rate)


def test_a_stored_rate_was_meant():
    assert stored_options({"discount_rate": 8, "time_limit": "inf", "holdout": 0.2}).discount_rate == 8


def test_the_ways_to_write_a_wait():
    wanted = {"2029": 3, "2031": 2}
    assert from_flags("--wait", "2029", "--wait", "2031:2", "--policy", "adaptive").wait == wanted
    for given in (wanted, {2029: 3, 2031: 2}, [2029, "2031:2"]):
        assert make_options(policy="adaptive", wait=given).wait == wanted
    assert make_options(policy="adaptive", wait="08:00:4").wait == {"08:00": 4}


@pytest.mark.parametrize("wait", ["2031:0", "2031:", "2031:2.5", "2031:-1", ":2", ["2031", "2031:2"], 1.5])
def test_a_wait_that_cannot_be_meant(wait):
    with pytest.raises(clscn.InstanceError, match="The option wait cannot be"):
        make_options(policy="adaptive", wait=wait)


def test_only_an_adaptive_design_can_wait():
    with pytest.raises(clscn.InstanceError, match="Choose the policy adaptive"):
        make_options(wait="2031")
