import json

import pytest

from support.cases import exact_case
from support.commands import clscn, python, summary_in

LIBRARY_ON_RANKS = """
import json, sys
from mpi4py import MPI
import clscn_decomp as clscn

comm = MPI.COMM_WORLD
instance = clscn.read_instance(sys.argv[1]) if comm.rank == 0 else None

def error_of(**keywords):
    try:
        clscn.solve(instance, comm=comm, **keywords)
    except Exception as error:
        return type(error).__name__

errors = [error_of(alpha=2), error_of(on_iteration=lambda iteration: 1 / 0), error_of(policy="adaptive")]
result = clscn.solve(instance, alpha=0.75, comm=comm)
result.write(sys.argv[2])
seen = comm.gather({"errors": errors, "summary": result.summary, "tables": len(result.tables)})
if comm.rank == 0:
    print(json.dumps(seen))
"""


def test_ranks_reach_the_optimum_and_one_prints(out):
    case = exact_case("tiny04")
    done = clscn("solve", *case.arguments, "--method", "monolithic", "--out", out, ranks=2)
    case.assert_solved(summary_in(out))
    assert summary_in(out)["ranks"] == 2
    assert done.stdout.count("Solving by") == done.stdout.count("Open sites") == 1


def test_infeasibility_keeps_its_exit_code(out):
    clscn("solve", *exact_case("tiny10").arguments, "--out", out, ranks=2, code=3)


@pytest.mark.parametrize("arguments", [["solve", "no-such-folder"], ["solve", "--no-such-flag"]])
def test_bad_input_is_reported_once(tmp_path, arguments):
    assert clscn(*arguments, ranks=2, cwd=tmp_path, code=2).stderr.count("Error") == 1


def test_a_serial_command_runs_once(out):
    assert clscn("generate", "paper", out, ranks=2).stdout.count("Wrote") == 1


def test_unconnected_copies_are_explained(shop, out):
    done = clscn("solve", shop, "--out", out, env={"SLURM_STEP_NUM_TASKS": "2"}, code=2)
    assert "srun --mpi=pmi2" in done.stderr


def test_one_process_needs_no_mpi_library(shop, out):
    clscn("solve", shop, "--out", out, env={"MPI4PY_LIBMPI": str(out / "no-such-library")})
    assert summary_in(out)["objective"] == pytest.approx(310)


def test_the_library_gives_every_rank_the_same_summary_or_error(shop, out):
    first, second = json.loads(python(LIBRARY_ON_RANKS, shop, out, ranks=2).stdout)
    assert first["errors"] == second["errors"] == ["InstanceError", "ZeroDivisionError", "InstanceError"]
    assert first["summary"] == second["summary"] == summary_in(out)
    assert first["summary"]["objective"] == pytest.approx(270)
    assert (first["tables"], second["tables"]) == (6, 0)
