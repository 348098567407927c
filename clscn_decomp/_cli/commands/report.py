"""`clscn report`: a result as one page for a manager."""

from pathlib import Path

import click

from ..exit_codes import Exit
from ..flags import instance_argument

_PATH = click.Path(path_type=Path)


@click.command()
@instance_argument
@click.argument("result", type=_PATH)
@click.option("--out", type=_PATH, metavar="FILE", show_default="RESULT/report.html", help="The HTML file to write.")
@click.option(
    "--compare", type=_PATH, multiple=True, metavar="OTHER", help="Show what changed from this result. May be repeated."
)
@click.option("--xlsx", is_flag=True, help="Also write the result's tables as a workbook, beside the page.")
def command(instance: Path, result: Path, out: Path | None, compare: tuple[Path, ...], xlsx: bool) -> Exit:
    """Write a result as one HTML page that works offline.

    It opens with the decision, and goes on to the network, costs, capacities and the scenarios given up.
    """
    page = out or result / "report.html"
    if page.suffix.lower() not in (".html", ".htm") or page.is_dir():
        raise click.BadParameter(f"{page} must name a file that ends in .html.", param_hint="'--out'")

    from ..reporting import write_report

    return write_report(instance, result, compare, page, page.with_suffix(".xlsx") if xlsx else None)
