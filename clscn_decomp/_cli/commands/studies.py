"""`clscn study` and `clscn alternatives`: what-ifs, and how firm each choice is."""

import math
import shlex
from collections import Counter
from pathlib import Path
from typing import Any

import click

import clscn_decomp as clscn
from clscn_decomp._base.status import bound_text
from clscn_decomp._cli import flags
from clscn_decomp._cli.exit_codes import Exit
from clscn_decomp._cli.session import Session
from clscn_decomp._cli.terminal import aligned, money, percent, say


@click.command()
@flags.instance_argument
@flags.model_flags
@flags.search_flags
@flags.solve_flags
@flags.rules_flag
@flags.folder_flag("clscn-study", "the tables and each case's result")
@flags.checkpoint_flags
@click.pass_obj
def study(session: Session, /, instance: Path, out: Path, **settings: Any) -> Exit:
    """Solve each what-if case, and show each design's regret.

    The table cases lists the what-ifs, and the instance itself is the case base. Each case's design is then run in
    each other case. All solves share the time limit.
    """
    found = clscn.study(instance, out=out, comm=session.runner, **settings)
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
    return Exit.of_solves((row["status"], row["objective"]) for row in found.rows)


@click.command()
@flags.instance_argument
@flags.result_argument
@click.option("--within", type=float, metavar="SHARE", help="A toss-up costs at most this share more.  [default: 0.01]")
@click.option("--within-amount", type=float, metavar="MONEY", help="The same in money. With both, either will do.")
@flags.rules_flag
@click.option("--time-limit", type=float, metavar="SECONDS", help="Stop this long after the command's start.")
@click.option("--resume", is_flag=True, help="Keep the bounds that RESULT holds, and search only for what is open.")
@click.pass_obj
def alternatives(session: Session, /, instance: Path, result: Path, **settings: Any) -> Exit:
    """Show which choices are firm, and which are a toss-up.

    It bounds the cost of reversing each decision: the use of a site, and each opening, closure and change of size,
    against not doing it and against any other date.
    """
    from clscn_decomp._files.store.layout import SUMMARY
    from clscn_decomp._files.store.summary_file import read_summary

    found = clscn.alternatives(instance, result, comm=session.runner, **settings)
    cost = read_summary(result / SUMMARY).objective or 0.0
    rows = [["decision", "against", "verdict", "which costs more by at least", "and at most"]]
    for row in found.rows:
        least = "infeasible" if row.lower == math.inf else bound_text(row.lower - cost if row.lower > cost else None)
        most = None if row.upper is None else row.upper - cost
        rows.append([row.choice, row.reverse, row.verdict, least, money(most)])
    counts = Counter(row.verdict for row in found.rows)
    say("", *aligned(rows, "<<<>>"), "")
    say(f"Firm: {counts['firm']}. Toss-up: {counts['toss-up']}. Open: {counts['open']}.")
    if counts["open"]:
        say("To settle the open ones, run again with --resume, and a longer --time-limit or another --within.")
    if file := next((row.design for row in found.rows if row.design), None):
        say(f"To see a toss-up in full, solve with the same flags and --design {shlex.quote(str(result / file))}")
    say(f"Wrote {result / 'alternatives.csv'}")
    return Exit.DONE
