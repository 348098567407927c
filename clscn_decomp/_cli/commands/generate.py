"""`clscn generate`: write the example network, or an instance of a benchmark family."""

import math
import shlex
from contextlib import ExitStack
from pathlib import Path

import click
from click.core import ParameterSource

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.files import replacing_files
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import counted, say, warn
from clscn_decomp._files.examples.families import FAMILIES, PRODUCTS


@click.command()
@click.argument("family", type=click.Choice(["battery", *FAMILIES]))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--scenarios",
    type=click.IntRange(min=1),
    show_default="20; 10 for battery",
    metavar="N",
    help="How many scenarios to draw.",
)
@click.option("--seed", type=click.IntRange(min=0), default=1, metavar="N", help="Picks the network and its demand.")
@click.option(
    "--demand-seed", type=click.IntRange(min=0), default=0, metavar="N", help="Picks other demand on the same network."
)
@click.option(
    "--demand", type=click.Choice(["uniform", "lognormal"]), default="uniform", help="The distribution in each cell."
)
@click.option("--correlation", type=click.FloatRange(0, 1), default=0.5, metavar="R", help="Between any two cells.")
@click.option("--no-minimums", is_flag=True, help="Give the lanes no minimum load.")
@click.option("--full", is_flag=True, help="For battery: 100 markets, 10 years and every candidate site.")
@click.option("--force", is_flag=True, help="Write into a folder that has files, replacing those of the same names.")
@click.pass_obj
def command(
    session: Session,
    family: str,
    folder: Path,
    scenarios: int | None,
    seed: int,
    demand_seed: int,
    demand: str,
    correlation: float,
    no_minimums: bool,
    full: bool,
    force: bool,
) -> None:
    """Write an example or a random benchmark instance to FOLDER.

    battery is an invented European company with sites of its own, 10 markets, 6 years and a few what-ifs. Of the
    benchmarks, paper has 5 markets and 3 periods, regional 20 and 4, national 50 and 6. The same arguments give the
    same files.
    """
    for name in ("demand", "correlation", "no_minimums") if family == "battery" else ("full",):
        if click.get_current_context().get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name.replace('_', '-')} has no meaning for {family}.")
    scenarios = scenarios or (10 if family == "battery" else 20)
    if math.isnan(correlation):
        raise click.BadParameter("nan is not in the range 0<=x<=1.", param_hint="'--correlation'")
    present = {path.name for path in folder.glob("[!.]*")}
    if present and not force:
        remedy = "Name a new folder, or add --force to replace the tables in this one."
        raise InstanceError([Fault(f"The folder {folder} is not empty.", remedy)])

    import numpy as np

    from clscn_decomp._files.examples.battery import SOLVE_FLAGS, battery_tables
    from clscn_decomp._files.examples.family_demand import demand_csv
    from clscn_decomp._files.examples.family_network import network_tables
    from clscn_decomp._files.examples.tables import write_tables
    from clscn_decomp._files.input.findings import MAX_ARRAY_CELLS, MAX_ROWS, require_within

    if family == "battery":
        cells = len(battery_tables(1, seed, demand_seed, full=full)["demand"]["quantity"])
    else:
        cells = len(FAMILIES[family].names("market")) * len(PRODUCTS) * len(FAMILIES[family].names("period"))
    limit = min(MAX_ROWS, MAX_ARRAY_CELLS)
    require_within(scenarios * cells, limit, "rows of demand", f"Ask for at most {limit // cells:,} scenarios.")
    rng = np.random.default_rng([seed, demand_seed])
    # A demand table cut short would still be a valid one, so the files get their place only once all are whole.
    with ExitStack() as moving, replacing_files(folder) as draft:
        if family == "battery":
            write_tables(battery_tables(scenarios, seed, demand_seed, full=full), draft)
        else:
            write_tables(network_tables(FAMILIES[family], seed, minimums=not no_minimums), draft)
            with (draft / "demand.csv").open("w", newline="", encoding="utf-8") as file:
                file.writelines(
                    demand_csv(FAMILIES[family], scenarios, rng, distribution=demand, correlation=correlation)
                )
        written = {path.name for path in draft.iterdir()}
        moving.enter_context(session.signals.deferred())

    if others := sorted(present - written):
        warn([Fault(f"{folder} also holds {', '.join(others)}.", "Remove any table that is no part of this instance.")])
    say(f"Wrote the {family} network with {counted(scenarios, 'scenario')} to {folder}")
    if family == "battery":
        say("The cities are real. The company, its costs in euros and its targets are invented.")
    say(
        "To solve it:",
        f"  clscn solve {shlex.quote(str(folder))} {SOLVE_FLAGS if family == 'battery' else ''}".rstrip(),
    )
