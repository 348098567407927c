"""Writing a program as an LP or MPS file, by HiGHS."""

from collections.abc import Sequence
from pathlib import Path

from .highs import Program, checked, load


def write_program(program: Program, columns: Sequence[str], rows: Sequence[str], path: Path) -> None:
    """The path's suffix gives the format. The names of `columns` and `rows` must be distinct, and suit that format."""
    highs = load(program, {})
    named = highs.getLp()
    named.col_names_, named.row_names_ = list(columns), list(rows)
    checked(highs.passModel(named), "name the rows and columns")
    del named
    checked(highs.writeModel(str(path)), f"write {path.name}")
