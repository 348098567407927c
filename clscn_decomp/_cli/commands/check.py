"""`clscn check`: validate an instance."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import make_options
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.flags import instance_argument, model_flags, rules_flag
from clscn_decomp._cli.terminal import counted, say, show, warn

if TYPE_CHECKING:
    from clscn_decomp._network.problem import Problem


@click.command()
@instance_argument
@model_flags
@rules_flag
def command(instance: Path, strengthen: bool, rules: tuple[Path, ...], **settings: Any) -> Exit:
    """List every fault in an instance, and solve nothing.

    If arithmetic alone shows that no plan exists with these flags, it says why, and the exit code is 3.
    """
    options = make_options(**settings)

    from clscn_decomp._analysis.certify import model_size
    from clscn_decomp._analysis.explain.proofs import prove_infeasible
    from clscn_decomp._api.instance import cases_of, load_instance, problem_of
    from clscn_decomp._api.rules import with_rules
    from clscn_decomp._cli.summary import cause_lines
    from clscn_decomp._files.input import option_conflicts
    from clscn_decomp._files.input.cases import faults_in
    from clscn_decomp._runtime.memory import memory_faults

    problem = with_rules(problem_of(loaded := load_instance(instance, show)), rules)
    if line := _additions(problem):
        say(line)
    source = click.get_current_context().get_parameter_source
    unserved = any(group.alpha == 0 for group in problem.service_groups)
    if unserved and source("policy") is ParameterSource.DEFAULT and not options.radius:
        say("A service level of 0 needs --policy adaptive, so the instance is checked for that.")
        options = make_options(**settings | {"policy": "adaptive"})
    if faults := option_conflicts(problem, options):
        raise InstanceError(faults)
    planned = problem.as_planned(options.policy, options.wait)
    warn(planned.warnings[len(problem.warnings) :])
    cases, of_cases = cases_of(loaded), list[Fault]()
    for case in cases.names[1:]:
        try:
            changed = cases.problem(problem, case)
            of_cases += changed.warnings[len(problem.warnings) :]
            if source("policy") is not ParameterSource.DEFAULT:  # else the case's flags may suit the other policy
                with_flags = cases.options(case, settings)
                with faults_in(case):
                    if conflicts := option_conflicts(changed, with_flags):
                        raise InstanceError(conflicts)
                    changed.as_planned(with_flags.policy, with_flags.wait)
        except InstanceError as error:
            faults += error.faults
    if faults:
        raise InstanceError(faults)
    if len(cases.names) > 1:
        say(f"Cases: {', '.join(cases.names)}.")
    warn(of_cases)
    warn(too_large := memory_faults(model_size(problem), options.method, options.policy))
    warnings = len(planned.warnings) + len(of_cases) + len(too_large)
    verdict = f"No faults, {counted(warnings, 'warning')}" if warnings else "No faults"
    if (proof := prove_infeasible(planned, options)) is None:
        say(f"{verdict}.")
        return Exit.DONE
    # An instance does not fail for a level that nobody has asked of it.
    asked = source("alpha") is not ParameterSource.DEFAULT
    level = f"alpha {options.alpha:g}" if asked else f"the default alpha of {options.alpha:g}"
    say(f"{verdict}. But there is no plan at {level}.", "", *cause_lines(proof))
    return Exit.INFEASIBLE if asked or proof.alpha_at_most == 0 else Exit.DONE


def _additions(problem: "Problem") -> str:
    """What the instance has beyond the basic loop, so that a user sees which tables took effect. Empty if nothing."""
    network, outages, factors = problem.network, problem.disruptions, problem.cost_factors
    kinds: list[str] = [site.kind for site in network.sites]
    counts = {
        "supplier": kinds.count("supplier"),
        "processor": kinds.count("processor"),
        "recipe": len(network.process_names),
        "group": len(network.groups or ()),
        "lead time": int((network.lanes.delay > 0).sum()),
        "investment period": 0 if network.invest is None else len(network.investment_periods),
        "existing site": sum(facility.status == "existing" for facility in network.facilities),
        "site rule": len(network.site_rules),
        "flow rule": len(network.flow_rules),
        "disrupted site": len(outages.sites) if outages else 0,
        "cost factor": len(factors.activity) if factors else 0,
        "path": len(problem.branches) if problem.branches else 0,
    }
    features = {
        "prices": network.price is not None,
        "lengths of periods": network.length is not None,
        "residual values": network.residual_values.any(),
        "surplus costs": network.surplus_cost is not None,
        "rules from Python": problem.rules is not None,
        "back-orders": network.backorder_cost is not None,
    }
    parts = [counted(count, noun) for noun, count in counts.items() if count]
    parts += [name for name, is_used in features.items() if is_used]
    return f"With {', '.join(parts)}." if parts else ""
