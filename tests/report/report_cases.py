"""Instances whose reports can be worked out by hand, and ways to solve them and to read the page."""

import itertools

import clscn_decomp as clscn
from clscn_decomp._api.instance import problem_of
from clscn_decomp._cli.commands.results import report as command
from clscn_decomp._results.capacities import measure_usage
from clscn_decomp._results.readback import WrittenPlan
from clscn_decomp._service.shadow_prices import shadow_prices
from clscn_decomp._store import read_record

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


def solved(instance, folder, **settings):
    """Solve an instance's folder into `folder`."""
    clscn.solve(clscn.read_instance(instance), **{"method": "monolithic", "gap": 0} | settings).write(folder)
    return folder


def figures_of(instance, result):
    """The written plan, its usage and the worth of its capacities."""
    plan = WrittenPlan(problem_of(clscn.read_instance(instance)), read_record(result))
    usage = measure_usage(plan)
    return plan, usage, shadow_prices(plan, usage)


def report(*arguments):
    """Run the command in this process, which saves loading its libraries for each test. Returns the exit code."""
    return command.main([str(argument) for argument in arguments], standalone_mode=False)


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


def mark(page, name):
    """A site's mark on the map, or its box in the layers."""
    marks = page.locator(".drawing .mark, .drawing .box")
    return marks.nth(marks.evaluate_all("nodes => nodes.map(node => node.dataset.site)").index(name))
