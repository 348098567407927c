"""Generated tables, as dicts of columns in which None is a blank."""

import csv
from collections.abc import Mapping

from clscn_decomp._files.examples.tables import Table, table, write_tables

__all__ = ["Table", "parsed", "table", "write_tables"]


def parsed(texts: Mapping[str, str]) -> dict[str, Table]:
    """From the text of a CSV file for each table."""
    rows = {name: list(csv.reader(text.splitlines())) for name, text in texts.items()}
    return {
        name: table(" ".join(own[0]), ([cell or None for cell in row] for row in own[1:])) for name, own in rows.items()
    }
