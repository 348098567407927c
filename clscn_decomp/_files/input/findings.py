"""The faults and warnings of one reading, and the wording they share."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from clscn_decomp._base.errors import Fault, InstanceError

EXAMPLES = 4
SAVE_AS_UTF8 = 'Save it again as UTF-8, which Excel calls "CSV UTF-8".'


class GuessedEncoding(Fault):
    """The warning that a file is in a code page. A wrong guess garbles names, so it may be the cause of faults."""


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
            raise InstanceError(self._with_encodings(self._with_unread_columns(fault)) for fault in ordered)

    def _with_unread_columns(self, fault: Fault) -> Fault:
        """A fault of a whole row, such as a repeat, may come from a column that the user believes is read."""
        unread = self.unread_columns.get(fault.table or "")
        if fault.column or not unread:
            return fault
        return replace(fault, remedy=f"{fault.remedy} Not read, since no column has that name: {some_names(unread)}.")

    def _with_encodings(self, fault: Fault) -> Fault:
        """Name the guess for the fault's file, and every guess if the fault shows a name that one may have garbled."""
        guesses = [
            warning.problem
            for warning in self.warnings
            if isinstance(warning, GuessedEncoding)
            and (fault.table in (warning.table, None) or not str(fault).isascii())
        ]
        if not guesses:
            return fault
        advice = SAVE_AS_UTF8.replace(" it ", " each ") if len(guesses) > 1 else SAVE_AS_UTF8
        return replace(fault, remedy=" ".join([fault.remedy, *guesses, advice]).strip())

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


def some(examples: Iterable[object], count: int) -> str:
    """The first few of `count` things: "a, b, c, d and 12 more"."""
    shown = [str(example) for _, example in zip(range(EXAMPLES), examples, strict=False)]
    return ", ".join(shown) + (f" and {count - len(shown):,} more" if count > len(shown) else "")


def some_names(names: Sequence[object]) -> str:
    return some(map(quoted, names), len(names))
