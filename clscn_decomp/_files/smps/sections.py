"""The lines of an SMPS file, as words under their section's header."""

import gzip
import math
import zlib
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from clscn_decomp._base.errors import InstanceError
from clscn_decomp._engine.two_stage.program import refusal


class Line(NamedTuple):
    words: list[str]
    file: str
    number: int

    def fault(self, problem: str, remedy: str = "") -> InstanceError:
        return refusal(f"Line {self.number}: {problem}", remedy, self.file)

    def value(self, position: int) -> float:
        word = self.words[position]
        try:
            value = float(word.lower().replace("d", "e"))  # Fortran writes 1D3
        except ValueError:
            value = math.nan
        if math.isnan(value) or "_" in word:
            raise self.fault(f"{word!r} is not a number.", "Numbers take a decimal point, and names no spaces.")
        return value


class Section(NamedTuple):
    name: str
    header: Line
    lines: list[Line]


def read_text(path: Path) -> str:
    try:
        content = path.read_bytes()
        content = gzip.decompress(content) if path.suffix == ".gz" else content
    except (OSError, EOFError, zlib.error) as error:
        raise refusal(f"The file cannot be read: {getattr(error, 'strerror', None) or error}.", "", str(path)) from None
    return content.decode("utf-16" if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else "utf-8-sig", "replace")


def read_sections(path: Path, known: Collection[str]) -> list[Section]:
    """A header starts in the first column. Any section that is not `known` is refused by its name."""
    sections, file = list[Section](), str(path)
    for number, text in enumerate(read_text(path).splitlines(), 1):
        if not (words := text.split()) or words[0].startswith("*"):
            continue
        line = Line(words, file, number)
        if sections and text[0].isspace():
            sections[-1].lines.append(line)
        elif (name := words[0].upper()) == "ENDATA":
            return sections
        elif name in known:
            sections.append(Section(name, line, []))
        else:
            remedy = f"These are: {', '.join(known)}. Any other line must start with a space."
            raise line.fault(f"The section {words[0][:40]!r} is not supported.", remedy)
    raise refusal("The file does not end with ENDATA.", "It may have been cut short.", file)
