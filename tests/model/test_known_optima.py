"""Every method against the small cases whose optimum is known, on one rank and on several.

The optima in cases/many, which have 25 to 60 scenarios, were proved by the big-M MIP.
"""

import json

import pytest

import clscn_decomp as clscn
from support.cases import known_cases
from support.commands import needs, python

COLLECTIONS = ["exact", "many", "general", "minimums"]  # folders of tests/cases
GAP = 1e-4
TIME_LIMIT = 600  # a search that does not end fails its test, and the others still run

CASES = [case for collection in COLLECTIONS for case in known_cases(collection)]
GENERAL = {"network02", "time03", "rules04", "risk02", "wait04"}
SAMPLE = {"tiny04", "tiny08", "tiny10", "surplus-subsidy", "surplus-parts", "surplus-minimum", "many1", *GENERAL}
OTHERS = {case.name for case in CASES} - SAMPLE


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
    gap = GAP if case.lower is None else max(GAP, 1.07 * (1 - case.lower / case.upper))  # two optima are not known
    result = clscn.solve(clscn.read_instance(case.folder), gap=gap, time_limit=TIME_LIMIT, **case.keywords, **way)
    case.assert_solved(result.summary, gap)


@pytest.mark.parametrize("case", under("static", slow=OTHERS) + under("adaptive", slow=OTHERS))
def test_benders(case):
    assert_solves(case)


@pytest.mark.parametrize("strengthen", [False, True])
@pytest.mark.parametrize(
    "case", under("static", GENERAL, SAMPLE) + under("adaptive", {"tiny04", "tiny10", "many1", *GENERAL}, SAMPLE)
)
def test_the_mips(case, strengthen):
    assert_solves(case, method="monolithic", strengthen=strengthen)


@pytest.mark.parametrize(
    ("policy", "ranks"),
    [
        ("static", 2),
        pytest.param("static", 3, marks=pytest.mark.slow),
        *(pytest.param("adaptive", ranks, marks=pytest.mark.slow) for ranks in (2, 3, 8)),
    ],
)
def test_several_ranks(policy, ranks):
    """Eight ranks are more than their cases have scenarios."""
    names = SAMPLE if ranks < 8 else {"tiny08", "surplus-subsidy", "surplus-parts", "surplus-minimum"}
    for case, summary in solved_on(ranks, policy, names):
        case.assert_solved(summary, GAP)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["static", "adaptive"])
def test_hedging_on_several_ranks_brackets_the_optimum_of_a_general_network(policy):
    for case, summary in solved_on(2, policy, {"time03", "risk02"}, method="ph"):
        assert summary["bound"] - 0.1 <= case.upper <= summary["objective"] + 0.1
        assert summary["objective"] <= 1.1 * case.upper


def solved_on(ranks, policy, names, **way):
    cases = [case for case in CASES if case.policy == policy and case.name in names]
    jobs = json.dumps([(str(case.folder), case.keywords | way | {"gap": GAP}) for case in cases])
    summaries = [json.loads(line) for line in python(ON_ALL_RANKS, jobs, ranks=ranks).stdout.splitlines()]
    assert [summary["ranks"] for summary in summaries] == [ranks] * len(cases)
    return zip(cases, summaries, strict=True)


@pytest.mark.parametrize(("solver", "program"), [("appsi_highs", None), ("cbc", "cbc"), ("glpk", "glpsol")])
@pytest.mark.parametrize("case", under("static", {"tiny04"}, {"tiny04"}) + under("adaptive", only={"surplus-parts"}))
def test_another_solver_through_pyomo(case, solver, program):
    if program:
        needs(program)
    assert_solves(case, method="monolithic", solver=solver)
