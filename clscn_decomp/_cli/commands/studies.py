"""`clscn study` and `clscn alternatives`: what-ifs, and how firm each choice is."""

import math
import shlex
from collections import Counter
from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._base.status import bound_text
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.flags import (
    checkpoint_flags,
    instance_argument,
    model_flags,
    rules_flag,
    search_flags,
    solve_flags,
)
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import aligned, complain, money, percent, say


@click.command()
@instance_argument
@model_flags
@search_flags
@solve_flags
@rules_flag
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="clscn-study",
    metavar="FOLDER",
    help="Where to write the tables and each case's result.",
)
@checkpoint_flags
@click.pass_obj
def study(session: Session, /, instance: Path, out: Path, **settings: Any) -> Exit:
    """Solve each what-if case, and show each design's regret.

    The table cases lists the what-ifs, and the instance itself is the case base. Each case's design is then run in
    each other case. All solves share the time limit.
    """
    from clscn_decomp._cli.runner import SessionRunner

    found = clscn.study(instance, out=out, comm=(runner := SessionRunner(session)), **settings)
    names, regret = [row["case"] for row in found.rows], {(row["design"], row["case"]): row for row in found.regret}
    rows = [
        [row["case"], row["status"], money(row["objective"]), percent(row["gap"]), percent(row.get("demand_service"))]
        for row in found.rows
    ]
    say("", *aligned([["case", "status", "cost", "gap", "demand met"], *rows], "<<>>>"))

    finished = {row["case"] for row in found.rows if row["status"] == "optimal"}

    def cell(row: dict[str, Any] | None) -> str:
        if row is None or row["objective"] is None:
            return "-" if row is None else str(row["status"])
        if row["status"] == "optimal" and row["case"] in finished:
            return money(row["regret"])
        if (most := row["regret_most"]) is None or row["regret_least"] is None:
            return "unproved"
        return f"{bound_text(row['regret_least'])} to {money(math.ceil(100 * most) / 100)}"

    if owners := list(dict.fromkeys(owner for owner, _ in regret)):
        rows = [[owner, *(cell(regret.get((owner, case))) for case in names)] for owner in owners]
        say("", "Regret: what a design costs in each case, over the best for that case")
        say(*aligned([["design of", *names], *rows], "<" + ">" * len(names)))
    statuses = {row["status"] for row in (*found.rows, *found.regret)}
    if statuses - {"optimal", "infeasible", "other_branches"}:
        longer = " and a longer --time-limit" if statuses & {"time_limit", "stalled"} else ""
        say("", f"To go on with what is unfinished, run the same command with --resume{longer}.")
    if any(row["status"] != "not_run" for row in found.rows):
        say("", f"Wrote study.csv, regret.csv and each case's result to {out}")
    if runner.failure:
        raise runner.failure
    if not (feasible := [row for row in found.rows if row["status"] != "infeasible"]):
        return Exit.INFEASIBLE
    return Exit.DONE if all(row["objective"] is not None for row in feasible) else Exit.INCONCLUSIVE


@click.command()
@instance_argument
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "--within",
    type=float,
    metavar="SHARE",
    help="A reverse that costs at most this share more is a toss-up.  [default: 0.01]",
)
@click.option(
    "--within-amount",
    type=float,
    metavar="MONEY",
    help="The same in money. Alone it replaces the default share; with --within, either will do.",
)
@rules_flag
@click.option("--time-limit", type=float, metavar="SECONDS", help="Stop this long after the command's start.")
@click.option("--resume", is_flag=True, help="Keep the bounds that RESULT holds, and search only for what is open.")
@click.pass_obj
def alternatives(session: Session, /, instance: Path, result: Path, **settings: Any) -> Exit:
    """Show which choices are firm, and which are a toss-up.

    It bounds the cost of reversing each decision: the use of a site, and each opening, closure and change of size,
    against not doing it and against any other date.
    """
    from clscn_decomp._api.service import NoPlanError
    from clscn_decomp._cli.runner import SessionRunner

    try:
        found = clscn.alternatives(instance, result, comm=SessionRunner(session), **settings)
    except NoPlanError as error:
        complain(str(error))
        return Exit.INCONCLUSIVE
    rows = [["decision", "against", "verdict", "the reverse costs at least", "a plan costs"]]
    for row in found.rows:
        lower = "infeasible" if row.lower == math.inf else bound_text(row.lower if row.lower > -math.inf else None)
        rows.append([row.choice, row.reverse, row.verdict, lower, money(row.upper)])
    counts = Counter(row.verdict for row in found.rows)
    say("", *aligned(rows, "<<<>>"), "")
    say(f"Firm: {counts['firm']}. Toss-up: {counts['toss-up']}. Open: {counts['open']}.")
    if counts["open"]:
        say("To settle the open ones, run again with --resume, and a longer --time-limit or another --within.")
    if file := next((row.design for row in found.rows if row.design), None):
        say(f"To see a toss-up in full, solve with the same flags and --design {shlex.quote(str(result / file))}")
    say(f"Wrote {result / 'alternatives.csv'}")
    return Exit.DONE
