"""What the scripts in slurm/ hand to SLURM, whose commands are stood in for, and `clscn slurm`."""

import os

import pytest

from support import in_process
from support.cases import ROOT
from support.commands import run


@pytest.fixture
def script(tmp_path):
    """Runs a script in a folder that has an instance called net. Each stand-in notes its arguments in `calls`."""
    (tmp_path / "net").mkdir()
    (tmp_path / "bin").mkdir()
    answers = {
        "sbatch": "echo 7",
        "srun": 'echo "$I_MPI_PMI_LIBRARY $SLURM_MPI_TYPE"',
        "scontrol": "echo 'MpiDefault = none'",
        "squeue": "echo NONE",
        "clscn": "echo 'MPI         Intel MPI 2021.10.0, mpi4py 4.1.2'",
        "ldconfig": 'echo "$LISTED"',
    }
    for name, answer in answers.items():
        (tmp_path / "bin" / name).write_text(f'#!/bin/sh\necho {name} "$@" >>calls\n{answer}\n')
        (tmp_path / "bin" / name).chmod(0o755)

    def call(name, *arguments, code=0, **env):
        env |= {"PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}", "SLURM_JOB_ID": "7"}
        return run("bash", ROOT / "slurm" / name, *arguments, cwd=tmp_path, env=env, code=code)

    return call


@pytest.mark.parametrize("options", ["", "-A net", "--account lab -n 4 -t 10 --exclusive", "--account=lab -Alab"])
def test_the_grid_passes_on_the_options_of_sbatch(script, options, tmp_path):
    script("grid.sh", *options.split(), "net", "out", "0 0.5", "1", "--policy", "adaptive")
    array, gather = (tmp_path / "calls").read_text().splitlines()
    start = " ".join(["sbatch --parsable", *options.split()])
    assert array.startswith(f"{start} --array=0-1 ")
    assert array.endswith(" net out alpha-0_beta-1 alpha-0.5_beta-1 --policy adaptive")
    assert gather.startswith(f"{start} --job-name")


@pytest.mark.parametrize("arguments", ["", "--help", "nowhere out 0.5 1", "net out 95 1", "net out 0.5 0", "net . 1 1"])
def test_the_grid_submits_nothing_after_a_slip(script, arguments, tmp_path):
    (tmp_path / "grid.csv").write_text("the user's")
    assert script("grid.sh", *arguments.split(), code=2).stderr
    assert not (tmp_path / "calls").exists()


@pytest.mark.parametrize("name", ["solve.sbatch", "compare.sbatch"])
def test_intel_mpi_gets_slurms_pmi_library(script, name):
    listed = "libpmi2.so.0 (libc6,x86-64) => /lib/libpmi2.so.0"
    assert script(name, "net", "out", LISTED=listed).stdout.endswith("/lib/libpmi2.so.0 pmi2\n")
    assert script(name, "net", "out", I_MPI_PMI_LIBRARY="/site/pmi2.so").stdout.endswith("/site/pmi2.so pmi2\n")


def test_the_command_copies_the_scripts_and_keeps_a_changed_one(tmp_path):
    for _ in range(2):
        in_process.clscn("slurm", cwd=tmp_path)
    for original in filter(os.path.isfile, (ROOT / "slurm").iterdir()):
        assert (tmp_path / "slurm" / original.name).read_bytes() == original.read_bytes()
    assert os.access(tmp_path / "slurm/grid.sh", os.X_OK)
    (tmp_path / "slurm/solve.sbatch").write_text("mine")
    assert "solve.sbatch" in in_process.clscn("slurm", cwd=tmp_path, code=2).stderr
    assert (tmp_path / "slurm/solve.sbatch").read_text() == "mine"
