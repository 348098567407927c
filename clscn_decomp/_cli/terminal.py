"""Writing to the user: results to standard output, warnings and errors to standard error."""

import io
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from .._errors import Fault

# A name from a user's table must not be able to move the cursor or recolour the terminal.
_CONTROL_CHARACTERS = {code: f"\\x{code:02x}" for code in (*range(0x20), *range(0x7F, 0xA0)) if code != ord("\n")}


class _ForgivingFile(io.FileIO):
    """Drops what cannot be written: a closed pipe or terminal, or a full log, must not cost a solve its plan."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError:
            return len(data)


def prepare_streams() -> None:
    """Make both streams flush each line, escape what their encoding lacks, and outlive their reader."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None:  # closed by the caller
            stream = io.StringIO()
        elif stream.isatty() and sys.platform == "win32":  # its console is no plain file
            stream.reconfigure(errors="backslashreplace")
        else:
            file = io.BufferedWriter(_ForgivingFile(stream.fileno(), "w", closefd=False))
            stream = io.TextIOWrapper(file, stream.encoding, "backslashreplace", line_buffering=True)
        setattr(sys, name, stream)


def say(*lines: str) -> None:
    sys.stdout.write(_printable(lines))


def complain(*lines: str) -> None:
    sys.stderr.write(_printable(lines))


def warn(warnings: Iterable[Fault]) -> None:
    complain(*(f"Warning: {warning}" for warning in warnings))


def _printable(lines: Iterable[str]) -> str:
    return "".join(f"{line.translate(_CONTROL_CHARACTERS)}\n" for line in lines)


def aligned(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Indented lines of columns. `alignment` has a < or a > for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignment, widths, strict=True)]
    return ["  " + "   ".join(map(format, row, formats)).rstrip() for row in rows]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def money(amount: float | None) -> str:
    return "-" if amount is None else f"{amount:z,.2f}"


def percent(share: float | None) -> str:
    """Four significant digits, down to a ten-thousandth of a percent."""
    if share is None:
        return "-"
    return f"{share:,.0%}" if share >= 10 else f"{round(100 * share, 4):z.4g}%"
