"""`clscn check`: validate an instance."""

from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ..._errors import InstanceError
from ..._options import make_options
from ..exit_codes import Exit
from ..flags import instance_argument, model_flags
from ..terminal import counted, say, show, warn


@click.command()
@instance_argument
@model_flags
def command(instance: Path, strengthen: bool, **settings: Any) -> Exit:
    """List every fault in an instance, and solve nothing.

    If arithmetic alone shows that no plan exists with these flags, it says why, and the exit code is 3.
    """
    options = make_options(**settings)

    from ..._api.instance import load_problem
    from ..._explain.proofs import prove_infeasible
    from ..._input import adaptive_faults
    from ..._memory import memory_faults
    from ..._run import model_size
    from ..summary import cause_lines

    problem = load_problem(instance, show)
    if options.policy == "adaptive" and (faults := adaptive_faults(problem)):
        raise InstanceError(faults)
    warn(too_large := memory_faults(model_size(problem), options.method, options.policy))
    warnings = len(problem.warnings) + len(too_large)
    verdict = f"No faults, {counted(warnings, 'warning')}" if warnings else "No faults"
    if (proof := prove_infeasible(problem, options)) is None:
        say(f"{verdict}.")
        return Exit.DONE
    # An instance does not fail for a level that nobody has asked of it.
    asked = click.get_current_context().get_parameter_source("alpha") is not ParameterSource.DEFAULT
    level = f"alpha {options.alpha:g}" if asked else f"the default alpha of {options.alpha:g}"
    say(f"{verdict}. But there is no plan at {level}.", "", *cause_lines(proof))
    return Exit.INFEASIBLE if asked or proof.alpha_at_most == 0 else Exit.DONE
