"""The public model under mpi-sppy's own code. That runs in other processes, since importing it starts MPI."""

import json
import re
import sys

import pytest

import clscn_decomp as clscn
from clscn_decomp.mpisppy_model import scenario_creator
from support.cases import CASES, corner_shop, exact_case
from support.commands import python, run
from support.tables import parsed

EXTENSIVE_FORM = """
import json, sys
import pyomo.environ as pyo
from mpisppy.utils import sputils
from mpisppy.utils.chance_constraint import add_chance_constraint
import clscn_decomp
from clscn_decomp.mpisppy_model import scenario_creator, scenario_names_creator

costs = []
for folder, alpha in json.loads(sys.argv[1]):
    instance = clscn_decomp.read_instance(folder)
    names = scenario_names_creator(len(instance.scenarios))
    ef = sputils.create_EF(names, scenario_creator, scenario_creator_kwargs={"instance": instance})
    add_chance_constraint(ef, cc_indicator_var_name="served", cc_alpha=1 - alpha)
    pyo.SolverFactory("appsi_highs").solve(ef, options={"mip_rel_gap": 1e-6, "threads": 1})
    costs.append(pyo.value(ef.EF_Obj))
print(json.dumps(costs))
"""
DRIVER = [sys.executable, "-m", "mpisppy.generic_cylinders", "--module-name", "clscn_decomp.mpisppy_model"]


@pytest.fixture
def shop(write_instance):
    """Going short costs 12 a unit, and delivering 4 after 150 for the sites. The mean demand is 25."""
    return write_instance(corner_shop() | {"products": {"product": ["product"], "shortage_cost": [12]}})


@pytest.mark.slow
def test_the_monolithic_mip_agrees_with_mpi_sppys_extensive_form_and_chance_constraint(write_instance):
    cheap_shortage = write_instance(corner_shop() | {"products": {"product": ["product"], "shortage_cost": [1]}})
    cases = [exact_case(name, "adaptive") for name in ("tiny04", "tiny08")]
    asked = [(str(cheap_shortage), 0.75), *((str(case.folder), case.alpha) for case in cases)]
    theirs = json.loads(python(EXTENSIVE_FORM, json.dumps(asked)).stdout.splitlines()[-1])
    ours = [
        clscn.solve(clscn.read_instance(folder), alpha=alpha, policy="adaptive", method="monolithic", gap=1e-6)
        for folder, alpha in asked
    ]
    assert theirs == pytest.approx([result.objective for result in ours], rel=1e-5)
    assert theirs == pytest.approx([220, *(case.upper for case in cases)], rel=1e-5)


def test_the_driver_solves_the_extensive_form_of_the_first_scenarios(shop, tmp_path):
    flags = ["--instance", shop, "--num-scens", 2, "--EF", "--EF-solver-name", "appsi_highs"]
    found = re.search(r"EF objective: (\S+)", run(*DRIVER, *flags, cwd=tmp_path).stdout)
    assert float(found[1]) == pytest.approx(12 * 15)  # below 150 + 4 × 15, and nothing enforces alpha


@pytest.mark.slow
def test_the_driver_runs_a_hub_with_two_spokes(shop, tmp_path):
    flags = ["--instance", shop, "--solver-name", "appsi_highs", "--max-iterations", 20, "--default-rho", 50]
    flags += ["--linearize-binary-proximal-terms", "--lagrangian", "--xhatshuffle", "--rel-gap", 1e-4]
    stdout = run(*DRIVER, *flags, cwd=tmp_path, ranks=3).stdout
    bound, cost = map(float, re.findall(r"(\S+) +(\S+) +\S+% +\S+\s*$", stdout, re.MULTILINE)[-1])
    assert bound <= 250 + 1e-3
    assert cost == pytest.approx(250)


def test_a_design_over_time_is_all_in_the_first_stage():
    model = scenario_creator("scen0", CASES / "general" / "time03")
    first = {id(variable) for variable in model._mpisppy_node_list[0].nonant_vardata_list}
    assert first >= {id(variable) for variable in (*model.open.values(), *model.starts.values())}
    assert {len(index) for index in model.open} == {3}


def test_the_extensive_form_of_a_design_that_waits(write_instance):
    """The second plant costs 100, and only the boom needs it."""
    tables = {
        "sites": "site,kind,fixed_cost,capacity\nP,plant,10,10\nQ,plant,100,10\nM,market,,",
        "products": "product,shortage_cost\nx,1000",
        "periods": "period,invest\n1,\n2,yes",
        "lanes": "origin,destination,cost_per_ton\nplant,M,0",
        "demand": "scenario,market,period,quantity\n,M,1,10\nflat,M,2,10\nboom,M,2,20",
        "branches": "scenario,period,branch\nflat,2,flat\nboom,2,boom",
    }
    asked = json.dumps([(str(write_instance(parsed(tables))), 0.5)])
    assert json.loads(python(EXTENSIVE_FORM, asked).stdout.splitlines()[-1]) == [pytest.approx(10 + 100 / 2)]


@pytest.mark.parametrize("name", ["a", "scen4", "3"])
def test_a_scenario_is_named_by_its_position(shop, name):
    with pytest.raises(clscn.InstanceError, match="from scen0 to scen3"):
        scenario_creator(name, shop)
