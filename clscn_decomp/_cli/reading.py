"""Reading an instance for a command."""

from pathlib import Path

from .._input import read_problem
from .._problem import Kind, Problem
from .terminal import counted, say, warn


def additions_line(problem: Problem) -> str:
    """What the instance has beyond the basic loop, so that a user sees which tables took effect. Empty if nothing."""
    network, outages, factors = problem.network, problem.disruptions, problem.cost_factors
    counts = {
        "supplier": len(network.sites_of(Kind.SUPPLIER)),
        "processor": len(network.sites_of(Kind.PROCESSOR)),
        "recipe": len(network.process_names),
        "group": len(network.groups or ()),
        "lead time": int((network.lanes.delay > 0).sum()),
        "investment period": 0 if network.invest is None else len(network.investment_periods),
        "existing site": sum(facility.status == "existing" for facility in network.facilities),
        "site rule": len(network.site_rules),
        "flow rule": len(network.flow_rules),
        "disrupted site": len(outages.sites) if outages else 0,
        "cost factor": len(factors.activity) if factors else 0,
    }
    parts = [counted(count, noun) for noun, count in counts.items() if count] + ["prices"] * (network.price is not None)
    return f"With {', '.join(parts)}." if parts else ""


def read_and_describe(instance: Path) -> Problem:
    """Read an instance, show its warnings, and say how large it is."""
    problem = read_problem(instance)
    warn(problem.warnings)
    network = problem.network
    sizes = {
        "site": len(network.sites),
        "lane": len(network.lanes),
        "product": len(network.products),
        "period": len(network.periods),
        "scenario": len(problem.scenarios),
    }
    say(f"{instance}: {', '.join(counted(size, noun) for noun, size in sizes.items())}")
    return problem
