"""The faults and warnings of one reading, the wording that they share, and the sizes beyond which it is refused."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from clscn_decomp._base.errors import Fault, InstanceError

from .text import nearest

EXAMPLES = 4

# Each size is checked before the memory for it is claimed.
MAX_ROWS = 100_000_000
MAX_COLUMNS = 20_000
MAX_TABLE_CELLS = 2_000_000_000  # rows × columns, the empty ones too
MAX_TEXT_BYTES = 2**31 - 1  # one text file, unpacked; pyarrow holds no more text in a column
MAX_WORKBOOK_BYTES = 1 << 30  # unpacked; a full sheet of demand takes a quarter of this
MAX_SHEET_CELLS = 20_000_000
MAX_LANES = 5_000_000
MAX_ARRAY_CELLS = 250_000_000  # 2 GB of float64, for demand and for transport costs
MAX_NUMBER = 1e15  # solvers take larger coefficients for infinite


class GuessedEncoding(Fault):
    """The warning that a file is in a code page. A wrong guess garbles names, so it is listed with any faults."""


@dataclass
class Findings:
    faults: list[Fault] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)
    unread_columns: dict[str, list[str]] = field(default_factory=dict)  # by table

    def sound(self, *tables: str) -> bool:
        """Whether these tables have no fault so far. A check that would only echo an earlier fault asks first."""
        return not any(fault.table in tables for fault in self.faults)

    def raise_faults(self) -> None:
        if self.faults:
            tables = list(dict.fromkeys(fault.table for fault in self.faults))
            ordered = sorted(self.faults, key=lambda fault: (tables.index(fault.table), fault.row or 0))
            guesses = [warning for warning in self.warnings if isinstance(warning, GuessedEncoding)]
            raise InstanceError([*map(self._with_unread_columns, ordered), *guesses])

    def _with_unread_columns(self, fault: Fault) -> Fault:
        """A fault of a whole row, such as a repeat, may come from a column that the user believes is read."""
        unread = self.unread_columns.get(fault.table or "")
        if fault.column or not unread:
            return fault
        return replace(fault, remedy=f"{fault.remedy} Not read, since no column has that name: {some_names(unread)}.")

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the faults of a step that cannot go on, and carry on after it."""
        try:
            yield
        except InstanceError as error:
            self.faults.extend(error.faults)


def refusal(problem: str, remedy: str, table: str | None = None, row: int | None = None) -> InstanceError:
    return InstanceError([Fault(problem, remedy, table, row)])


def quoted(value: object) -> str:
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def did_you_mean(text: str, names: Iterable[str]) -> str:
    """Empty if none of the names is close."""
    return f"Did you mean {quoted(similar)}?" if (similar := nearest(text, names)) else ""


def some(examples: Iterable[object], count: int) -> str:
    """The first few of `count` things: "a, b, c, d and 12 more"."""
    shown = [str(example) for _, example in zip(range(EXAMPLES), examples, strict=False)]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def some_names(names: Sequence[object]) -> str:
    return some(map(quoted, names), len(names))


def require_within(size: int, limit: int, what: str, remedy: str, table: str | None = None) -> None:
    if size > limit:
        raise refusal(f"Too large: {size:,} {what}, and the limit is {limit:,}.", remedy, table)


def require_table_size(rows: int, columns: int, table: str) -> None:
    require_within(rows, MAX_ROWS, "rows", "Use fewer scenarios.", table)
    require_within(columns, MAX_COLUMNS, "columns", "Use one row per value.", table)
    require_within(rows * columns, MAX_TABLE_CELLS, "cells", "Use fewer scenarios.", table)
