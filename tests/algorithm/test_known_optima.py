"""Every method against the small cases whose optimum is known, on one rank and on several.

The optima in cases/many, which have 25 to 60 scenarios, were proved by the big-M MIP of release 0.1.0.
"""

import json

import pytest

import clscn_decomp as clscn
from support.cases import known_cases
from support.commands import needs, python

COLLECTIONS = ["exact", "many"]  # folders of tests/cases
GAP = 1e-4
TIME_LIMIT = 300  # a search that does not end fails its test, and the others still run

CASES = [case for collection in COLLECTIONS for case in known_cases(collection)]
# Their minimum loads make the adaptive search and the MIPs slow.
HARD = {"tiny01", "tiny03", "tiny05", "tiny06", "tiny07", "tiny11", "tiny13", "tiny15", "tiny17", "tiny18", "tiny19"}
SAMPLE = {"tiny02", "tiny04", "tiny08", "tiny10", "tiny16", "surplus-subsidy", "surplus-minimum", "many1", "many2"}
ADAPTIVE_BY_MIP = {"tiny04", "tiny08", "tiny10", "surplus-subsidy", "surplus-parts", "surplus-minimum", "many1"}

ON_ALL_RANKS = """
import json, sys
from mpi4py import MPI
import clscn_decomp as clscn
for folder, settings in json.loads(sys.argv[1]):
    result = clscn.solve(clscn.read_instance(folder), comm=MPI.COMM_WORLD, **settings)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(result.summary))
"""


def under(policy, slow=(), only=None):
    return [
        pytest.param(case, id=f"{case.name}-{policy}", marks=[pytest.mark.slow] * (case.name in slow))
        for case in CASES
        if case.policy == policy and (only is None or case.name in only)
    ]


def assert_solves(case, **way):
    result = clscn.solve(clscn.read_instance(case.folder), gap=GAP, time_limit=TIME_LIMIT, **case.keywords, **way)
    case.assert_solved(result.summary, GAP)


@pytest.mark.parametrize("case", under("static") + under("adaptive", slow=HARD))
def test_benders(case):
    assert_solves(case)


@pytest.mark.parametrize("strengthen", [False, True])
@pytest.mark.parametrize(
    "case", under("static", slow=HARD) + under("adaptive", slow={"tiny04", "tiny10"}, only=ADAPTIVE_BY_MIP)
)
def test_the_mips(case, strengthen):
    assert_solves(case, method="monolithic", strengthen=strengthen)


@pytest.mark.parametrize(
    ("policy", "ranks"), [("static", 2), ("static", 3), ("adaptive", 2), ("adaptive", 3), ("adaptive", 8)]
)
def test_several_ranks(policy, ranks):
    """Eight ranks are more than their cases have scenarios."""
    names = SAMPLE if ranks < 8 else {"tiny08", "surplus-subsidy", "surplus-parts", "surplus-minimum"}
    cases = [case for case in CASES if case.policy == policy and case.name in names]
    assert len(cases) == len(names)
    jobs = json.dumps([(str(case.folder), case.keywords | {"gap": GAP}) for case in cases])
    summaries = [json.loads(line) for line in python(ON_ALL_RANKS, jobs, ranks=ranks).stdout.splitlines()]
    for case, summary in zip(cases, summaries, strict=True):
        case.assert_solved(summary, GAP)
        assert summary["ranks"] == ranks


@pytest.mark.parametrize(("solver", "program"), [("appsi_highs", None), ("cbc", "cbc"), ("glpk", "glpsol")])
@pytest.mark.parametrize("case", under("static", only={"tiny04"}) + under("adaptive", only={"surplus-parts"}))
def test_another_solver_through_pyomo(case, solver, program):
    if program:
        needs(program)
    assert_solves(case, method="monolithic", solver=solver)
