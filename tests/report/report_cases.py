"""Instances whose reports can be worked out by hand, and ways to solve them and to read the page."""

import itertools

from python_calamine import CalamineWorkbook

import clscn_decomp as clscn
from clscn_decomp._analysis.service.shadow_prices import shadow_prices
from clscn_decomp._api.instance import problem_of
from clscn_decomp._api.rules import with_rules
from clscn_decomp._files.store import read_record
from clscn_decomp._network.results.capacities import measure_usage
from clscn_decomp._network.results.readback import WrittenPlan
from support import in_process
from support.tables import parsed

GROWTH = {"policy": "adaptive", "alpha": 1, "discount_rate": 0.25}
WAITING = {"policy": "adaptive", "alpha": 1}
BOXES = "nodes => nodes.map(node => node.getBoundingClientRect().toJSON())"


def two_mills(near="Near", town="Town", demand=(10, 20, 30, 40), scenarios=None):
    """A unit costs 2 + 2 from the near mill, which can make 25, and 5 + 2 from the far one. The depot holds 50.

    Serving three of the four scenarios takes 30 units, for 16 + 25 × 4 + 5 × 7 = 151. An hour more at the near mill
    saves 3. A unit short costs 100.
    """
    return {
        "sites": {
            "site": [near, "Far", "Dear", "Depot", town],
            "kind": ["plant", "plant", "plant", "dc", "market"],
            "fixed_cost": [10, 1, 1000, 5, None],
            "capacity": [25, None, None, 50, None],
        },
        "products": {"product": ["flour"], "shortage_cost": [100]},
        "costs": {"activity": ["produce"] * 2, "site": [near, None], "unit_cost": [2, 5]},
        "freight": {"unit_cost": [1]},
        "demand": {
            "scenario": scenarios or [f"s{number}" for number in range(len(demand))],
            "market": [town] * len(demand),
            "quantity": list(demand),
        },
    }


def growing():
    """Under `GROWTH`: Hub replaces Old at once, and Works grows in 2031. A unit sells for 20 and costs 4.

    2030 brings 200 − 14 − 46 = 140. 2031 brings 600 − 50 − 129, less a fee of 15 in the boom, which makes 413.5 and is
    worth 330.8 today. Today's network sells 10 a year and earns 125 + 100.
    """
    return parsed(
        {
            "sites": """site,kind,technology,status,capacity,fixed_cost,running_cost,closing_cost,earliest,lat,lon
Works,plant,small,existing,10,,5,2,,50,8
Works,plant,large,,40,50,8,2,2031,50,8
Old,dc,,existing,,,30,4,,52,9
Hub,dc,,,,10,1,,,48,9
Town,market,,,,,,,,49,14""",
            "periods": "period,invest,budget\n2030,,\n2031,yes,50",
            "products": "product\npump",
            "prices": "price\n20",
            "costs": "activity,unit_cost\nproduce,2",
            "freight": "unit_cost\n1",
            "site_rules": "rule,site,most\none depot,dc,2",
            "flow_rules": "rule,origin,most,fee\npermit,Hub,25,1",
            "demand": """scenario,market,period,quantity
calm,Town,2030,10
calm,Town,2031,20
boom,Town,2030,10
boom,Town,2031,40""",
            "cases": "case,table,column,factor\nslump,demand,quantity,0.25",
        }
    )


def duty():
    """Under `WAITING`: Mill makes 10 a year at 1 a unit, and imports cost 2, or 10 from 2031 if the duty comes.

    Demand is 20. Growing costs 60 and saves 180 under the duty, and else 20. So growing only under the duty costs
    90 + (60 + 160 − 180) / 3 = 103.33, and growing in any case costs 130, against 143.33 for today's network.
    """
    return parsed(
        {
            "sites": """site,kind,technology,status,capacity,fixed_cost,earliest,lat,lon
Mill,plant,small,existing,10,,,50,19
Mill,plant,large,,20,60,2031,50,19
Port,supplier,,open,,,,54,10
Town,market,,,,,,48,11""",
            "periods": "period,invest\n2030,\n2031,yes\n2032,",
            "products": "product,shortage_cost\noven,100",
            "costs": "activity,unit_cost\nproduce,1",
            "supply": "site,item,unit_cost\nPort,oven,2",
            "lanes": "origin,destination,cost_per_ton\nMill,Town,0\nPort,Town,0",
            "demand": "market,period,quantity\nTown,2030,20\nTown,2031,20\nTown,2032,20",
            "scenarios": "scenario,probability\nfree a,1\nfree b,1\ntaxed,1".replace(",1", f",{1 / 3}"),
            "cost_factors": "scenario,site,period,factor\ntaxed,Port,2031,5\ntaxed,Port,2032,5",
            "branches": "scenario,period,branch\ntaxed,2031,duty",
        }
    )


def solved(instance, folder, **settings):
    """Solve an instance's folder into `folder`."""
    clscn.solve(clscn.read_instance(instance), **{"method": "monolithic", "gap": 0} | settings).write(folder)
    return folder


def figures_of(instance, result, rules=None):
    """The written plan, its usage and the worth of its capacities."""
    plan = WrittenPlan(with_rules(problem_of(clscn.read_instance(instance)), rules), read_record(result))
    usage = measure_usage(plan)
    return plan, usage, shadow_prices(plan, usage)


def report(*arguments, code=0):
    """Run the command in this process, which saves loading its libraries for each test."""
    return in_process.clscn("report", *arguments, code=code)


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def rows(page, selector):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.trim()).filter(Boolean))"
    return page.locator(f"{selector} tbody tr").evaluate_all(script)


def figure(page, name):
    return page.inner_text(f"[data-figure={name}] .value")


def overlapping(page, selector):
    return [
        (a, b)
        for a, b in itertools.combinations(page.locator(selector).evaluate_all(BOXES), 2)
        if min(a["right"], b["right"]) - max(a["left"], b["left"]) > 1
        and min(a["bottom"], b["bottom"]) - max(a["top"], b["top"]) > 2
    ]


def sheets_of(path):
    book = CalamineWorkbook.from_path(path)
    return {name: book.get_sheet_by_name(name, load_merged_cells=False).to_python() for name in book.sheet_names}


def mark(page, name):
    """A site's mark on the map, or its box in the layers."""
    marks = page.locator(".drawing .mark, .drawing .box")
    return marks.nth(marks.evaluate_all("nodes => nodes.map(node => node.dataset.site)").index(name))
