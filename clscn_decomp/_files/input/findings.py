"""The faults and warnings of one reading, and the wording they share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from clscn_decomp._base.errors import Fault, InstanceError

from .text import nearest

EXAMPLES = 4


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
