"""Telling the user why there is no plan."""

import textwrap

from .._results.infeasibility import Infeasibility

_WIDTH = 80


def cause_lines(found: Infeasibility) -> list[str]:
    lines = []
    for cause in found.causes:
        lines += _wrapped(cause.text, "  - ") + _wrapped(cause.remedy, "    ")
    return ["Why", *lines, "", found.reach] if lines else [found.reach]


def _wrapped(text: str, start: str) -> list[str]:
    indent = " " * len(start)
    return textwrap.wrap(
        text, _WIDTH, initial_indent=start, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
