import hashlib

import highspy
import pytest

from support.cases import PAPER, corner_shop
from support.in_process import clscn


def contents(folder):
    return {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


def test_the_committed_example_is_the_default_paper_instance(out):
    clscn("generate", "paper", out)
    assert contents(out) == contents(PAPER)


@pytest.mark.parametrize(
    ("family", "flags", "digest"),
    [
        (
            "regional",
            "--scenarios 600 --seed 4 --demand-seed 3 --demand lognormal --correlation 0.2 --no-minimums",
            "3ecf58088cfb7d8b",
        ),
        ("national", "--scenarios 2", "093fbf66598f6209"),
    ],
)
def test_benchmark_instances_never_change(out, family, flags, digest):
    clscn("generate", family, out, *flags.split())
    assert hashlib.sha256(b"".join(contents(out).values())).hexdigest()[:16] == digest


def test_generate_replaces_files_only_when_forced(shop):
    before = contents(shop)
    assert "--force" in clscn("generate", "paper", shop, code=2).stderr
    assert contents(shop) == before

    assert "also holds freight.csv" in clscn("generate", "paper", shop, "--force").stderr
    assert contents(shop) == contents(PAPER) | {"freight.csv": before["freight.csv"]}


@pytest.mark.parametrize("flags", [["--scenarios", 0], ["--correlation", "nan"], ["--seed", -1]])
def test_generate_refuses_bad_numbers(out, flags):
    assert flags[0] in clscn("generate", "paper", out, *flags, code=2).stderr
    assert not out.exists()


def test_generate_names_a_folder_that_it_cannot_make(shop):
    assert "sites.csv" in clscn("generate", "paper", shop / "sites.csv" / "new", code=2).stderr


@pytest.mark.parametrize(("name", "flags"), [("model.lp", []), ("model.mps", ["--strengthen"])])
def test_an_exported_mip_has_the_optimum_and_the_users_names(shop, out, name, flags):
    clscn("export", shop, out / name, "--alpha", 0.75, *flags)
    assert [path.name for path in out.iterdir()] == [name]
    assert "Depot" in (out / name).read_text()
    highs = highspy.Highs()
    highs.setOptionValue("threads", 1)
    highs.readModel(str(out / name))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(270)


def test_exported_names_are_short_and_keep_other_scripts_apart(write_instance, out):
    clscn("export", write_instance(corner_shop(plant="上海 " + "x" * 300)), out / "model.mps")
    words = (out / "model.mps").read_text(encoding="ascii").split()
    assert any(word.startswith("open(u4E0Au6D77_xxx") and word.endswith("xxx,default)") for word in words)
    assert max(map(len, words)) <= 100  # CBC crashes on much longer ones


def test_an_export_that_cannot_be_written_names_the_users_file(shop, out):
    file = out / f"{'long' * 80}.lp"
    assert f"cannot use {file}:" in clscn("export", shop, file, code=2).stderr


def test_export_refuses_other_formats(shop):
    assert "must end in .lp" in clscn("export", shop, shop / "sites.csv", code=2).stderr
