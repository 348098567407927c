"""Writing to the user: results to standard output, warnings and errors to standard error."""

import io
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from clscn_decomp._base.errors import Fault
from clscn_decomp._base.wording import counted, money, percent

__all__ = ["aligned", "complain", "counted", "money", "percent", "prepare_streams", "say", "show", "warn", "wrapped"]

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


def show(news: str | Fault) -> None:
    """The library's `on_progress`."""
    if isinstance(news, Fault):
        warn([news])
    else:
        say(news)


def _printable(lines: Iterable[str]) -> str:
    return "".join(f"{line.translate(_CONTROL_CHARACTERS)}\n" for line in lines)


def aligned(rows: Sequence[Sequence[str]], alignment: str) -> list[str]:
    """Indented lines of columns. `alignment` has a < or a > for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignment, widths, strict=bool(rows))]
    return ["  " + "   ".join(map(format, row, formats)).rstrip() for row in rows]


def wrapped(text: str, start: str = "  ") -> list[str]:
    """Lines that fit a terminal of 80. The first begins with `start`, and the others are indented as far."""
    indent = " " * len(start)
    return textwrap.wrap(
        text, 80, initial_indent=start, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
