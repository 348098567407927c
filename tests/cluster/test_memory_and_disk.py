"""What cannot fit is refused at once, and running out of memory or disk is reported as that."""

import errno
import os
import re
import sys
import tempfile

import pytest

from clscn_decomp._cli.failures import report
from clscn_decomp._runtime import memory
from clscn_decomp._runtime.memory import ModelSize, memory_faults
from support import in_process
from support.cases import corner_shop
from support.commands import CLSCN, clscn, run

only_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")


def capped(megabytes, *arguments, **settings):
    return run("sh", "-c", f'ulimit -v {megabytes * 1024}; exec "$@"', "sh", CLSCN, *arguments, **settings)


@pytest.fixture
def wide(write_instance):
    """A few kilobytes of tables, and 200 markets × 20 DCs × 10 products × 52 periods."""
    markets, dcs, products = (
        [f"{kind}{k}" for k in range(count)] for kind, count in (("m", 200), ("d", 20), ("p", 10))
    )
    cells = [(markets[k % 200], products[k % 10], k % 52 + 1) for k in range(200)]
    tables = {
        "sites": {"site": ["mill", *dcs, *markets], "kind": ["plant", *["dc"] * 20, *["market"] * 200]},
        "demand": dict(zip(("market", "product", "period"), map(list, zip(*cells, strict=True)), strict=True)),
    }
    tables["sites"] |= {"lat": [50] * 221, "lon": [k / 100 for k in range(221)]}
    tables["demand"]["quantity"] = [1] * 200
    return write_instance(tables | {"modes": {"mode": ["van"], "cost_per_ton_km": [1]}})


def test_a_model_over_the_limit_is_refused_by_solve_and_a_warning_in_check(wide, out, monkeypatch):
    monkeypatch.setattr(memory, "MOST_VARIABLES", 2_000_000)
    cause = "4,020 lanes × 10 items × 52 periods"
    assert cause in in_process.clscn("solve", wide, "--out", out, code=2).stderr
    assert not out.exists()
    assert cause in in_process.clscn("check", wide).stderr


@pytest.mark.parametrize(
    ("size", "method", "policy", "words"),
    [
        (ModelSize(1000, 4, 6, 1000, 100), "benders", "adaptive", None),
        (ModelSize(1000, 4, 6, 1000, 100), "monolithic", "static", None),
        (ModelSize(1000, 4, 6, 1000, 100), "monolithic", "adaptive", "1,000 scenarios × 1,000 lanes.*method benders"),
        (ModelSize(1000, 4, 6, 10**5, 400), "monolithic", "static", "100,000 scenarios × 400 cells.*method benders"),
        (ModelSize(20_000, 50, 52, 1, 10**6), "monolithic", "static", ": 20,000 lanes × 50 items × 52 periods"),
    ],
)
def test_the_refusal_names_what_is_large(size, method, policy, words, monkeypatch):
    faults = memory_faults(size, method, policy)
    assert (len(faults) == 1 and re.search(words, str(faults[0]))) if words else faults == []
    monkeypatch.setenv("CLSCN_MEMORY_CHECK", "0")
    assert memory_faults(size, method, policy) == []


@only_linux
def test_a_small_solve_fits_under_a_cap(write_instance, out):
    capped(1000, "solve", write_instance(corner_shop()), "--out", out)


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (MemoryError("std::bad_alloc"), "out of memory"),
        (OSError(errno.ENOMEM, os.strerror(errno.ENOMEM), "a file"), "out of memory"),
        (OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), f"temporary file in {tempfile.gettempdir()}"),
        (OSError(errno.EDQUOT, os.strerror(errno.EDQUOT), "my folder"), "could not write to my folder"),
    ],
)
def test_running_out_is_no_bug(error, words, capsys):
    assert report(error) == 70
    said = capsys.readouterr().err
    assert words in said
    assert "bug" not in said


def test_generate_refuses_what_could_not_be_read(out):
    assert "at most 83,333 scenarios" in clscn("generate", "national", out, "--scenarios", 10**9, code=2).stderr
    assert not out.exists()
