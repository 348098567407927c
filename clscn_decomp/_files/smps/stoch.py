"""The stoch file: discrete SCENARIOS, BLOCKS and INDEP, multiplied out into scenarios."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Floats
from clscn_decomp._engine.two_stage.program import checked_probabilities, refusal

from .core import Core
from .sections import Line, Section, read_sections

_MOST_SCENARIOS, _MOST_VALUES = 1_000_000, 200_000_000


class Entry(NamedTuple):
    """A number of the core."""

    kind: str  # RHS, RANGES, UP or LO; or COLUMNS for a cost or a coefficient
    row: str = ""
    column: str = ""


class _Outcome(NamedTuple):
    name: str
    probability: float
    values: dict[Entry, float]


class Stoch(NamedTuple):
    scenarios: list[str]
    probability: Floats
    values: dict[Entry, Floats]  # by scenario


def read_stoch(path: Path, core: Core) -> Stoch:
    """Each block, each independent entry and the list of scenarios is a random element, independent of the others."""
    elements: dict[str, list[_Outcome]] = {}
    for section in read_sections(path, ("STOCH", "NAME", "SCENARIOS", "BLOCKS", "INDEP")):
        if section.name not in ("STOCH", "NAME"):
            _read_section(section, core, elements)
        elif section.lines:
            raise section.lines[0].fault("This line is in no section.", "Start a section's header in the first column.")
    counts = [len(outcomes) for outcomes in elements.values()]
    entries = [
        dict.fromkeys(entry for outcome in outcomes for entry in outcome.values) for outcomes in elements.values()
    ]
    count = math.prod(counts)
    if not elements:
        raise refusal("The file has no scenarios.", "", str(path))
    if count > _MOST_SCENARIOS or count * sum(map(len, entries)) > _MOST_VALUES:
        problem = f"The distributions multiply out to about 10^{math.log10(count):.0f} scenarios, which is too many."
        raise refusal(problem, "Draw a sample, and list it under SCENARIOS.", str(path))
    probability, values, period = np.ones(count), dict[Entry, Floats](), count
    for (name, outcomes), varying in zip(elements.items(), entries, strict=True):
        period //= len(outcomes)
        chosen = np.arange(count) // period % len(outcomes)
        shares = [outcome.probability for outcome in outcomes]
        probability *= checked_probabilities(shares, f"The outcomes of {name}", str(path))[chosen]
        for entry in varying:
            if entry in values:
                raise refusal(f"{_described(entry)} has two distributions.", "Keep one.", str(path))
            usual = core_value(core, entry)
            values[entry] = np.array([outcome.values.get(entry, usual) for outcome in outcomes])[chosen]
    named = list(elements) == ["SCENARIOS"]
    return Stoch([elements["SCENARIOS"][at].name if named else str(at + 1) for at in range(count)], probability, values)


def _read_section(section: Section, core: Core, elements: dict[str, list[_Outcome]]) -> None:
    options = [word.upper() for word in section.header.words[1:]]
    if other := [word for word in options if word not in ("DISCRETE", "REPLACE", "ADD", "MULTIPLY")]:
        raise section.header.fault(f"{section.name} {other[0]} is not supported.", "Only DISCRETE distributions are.")
    outcome, seen, by_name = None, set[Entry](), dict[str, _Outcome]()
    for line in section.lines:
        words = line.words
        if section.name == "INDEP":
            length = 4 if _is_bound(words, core) else 3
            if len(words) - length not in (1, 2):
                raise line.fault("A column, a row, a value, the period and a probability are expected.")
            outcome, seen, line = _Outcome("", line.value(-1), {}), set(), line._replace(words=words[:length])
            elements.setdefault(_described(_entries(line, core)[0][0]), []).append(outcome)
        elif words[0] == {"BLOCKS": "BL"}.get(section.name, "SC") and not (
            words[0] in core.column and words[1:] and words[1] in core.kinds
        ):
            outcome, seen = _start_outcome(line, elements, by_name), set()
            continue
        if outcome is None:
            raise line.fault("This value comes before any line SC or BL.")
        for entry, value in _entries(line, core):
            if entry in seen:
                raise line.fault(f"{_described(entry)} is given twice in one outcome.")
            seen.add(entry)
            if "ADD" in options or "MULTIPLY" in options:
                value = core_value(core, entry) + value if "ADD" in options else core_value(core, entry) * value
            outcome.values[entry] = value


def _start_outcome(line: Line, elements: dict[str, list[_Outcome]], scenarios: dict[str, _Outcome]) -> _Outcome:
    """A scenario starts with its parent's values, and a block's later outcomes with those of its first."""
    words = line.words
    if words[0] == "BL":
        if len(words) not in (3, 4):
            raise line.fault("BL is followed by the block's name, its period and a probability.")
        outcomes = elements.setdefault(f"the block {words[1]!r}", [])
        outcomes.append(_Outcome(words[1], line.value(-1), dict(outcomes[0].values) if outcomes else {}))
        return outcomes[-1]
    if len(words) not in (4, 5) or words[1] in scenarios:
        raise line.fault("SC is followed by a new name, the parent, a probability and the period.")
    if words[2] not in scenarios and words[2].strip("'\"").upper() != "ROOT":
        raise line.fault(f"The parent {words[2]!r} is neither ROOT nor an earlier scenario.")
    inherited = dict(scenarios[words[2]].values) if words[2] in scenarios else {}
    scenarios[words[1]] = _Outcome(words[1], line.value(3), inherited)
    elements.setdefault("SCENARIOS", []).append(scenarios[words[1]])
    return scenarios[words[1]]


def _is_bound(words: list[str], core: Core) -> bool:
    return words[0] in ("UP", "LO", "FX") and len(words) >= 4 and words[2] in core.column and words[1] not in core.kinds


def _entries(line: Line, core: Core) -> list[tuple[Entry, float]]:
    name, *pairs = words = line.words
    if _is_bound(words, core) and len(words) == 4:
        return [(Entry(kind, column=words[2]), line.value(3)) for kind in ("LO", "UP") if name in (kind, "FX")]
    if len(pairs) not in (2, 4):
        raise line.fault("A column or RHS is expected, then one or two rows with their values.")
    kind = (
        "COLUMNS" if name in core.column else core.vectors.get(name, {"RIGHT": "RHS"}.get(name.upper(), name.upper()))
    )
    if name in core.column and name in core.vectors:
        raise line.fault(
            f"{name!r} is both a column of the core and its vector of {core.vectors[name]}.", "Rename one."
        )
    if name not in core.column and kind not in ("RHS", "RANGES"):
        raise line.fault(f"{name!r} is neither a column of the core nor its right-hand side.")
    for row in pairs[::2]:
        if row not in core.kinds or (kind == "RANGES" and row not in core.ranges):
            raise line.fault(f"{row!r} is no row of the core{' with a range' * (kind == 'RANGES')}.")
        if row not in core.row and row != core.objective:
            raise line.fault(f"{row!r} is a free row, and not the objective.")
    return [(Entry(kind, words[at], name * (kind == "COLUMNS")), line.value(at + 1)) for at in range(1, len(words), 2)]


def _described(entry: Entry) -> str:
    return repr(" ".join(filter(None, (entry.kind * (entry.kind != "COLUMNS"), entry.column, entry.row))))


def core_value(core: Core, entry: Entry) -> float:
    program, row, column = core.mps.program, core.row.get(entry.row), core.column.get(entry.column)
    if entry.kind in ("LO", "UP"):
        return float((program.lower if entry.kind == "LO" else program.upper)[column])
    if entry.kind == "RANGES":
        return core.ranges[entry.row]
    if row is None:  # the objective, whose right-hand side is its constant, negated
        return -core.mps.constant if column is None else float(program.cost[column])
    if column is not None:
        return float(program.matrix[row, column])
    is_upper = core.kinds[entry.row] == "L" or (core.kinds[entry.row] == "E" and core.ranges.get(entry.row, 0) < 0)
    return float((program.row_upper if is_upper else program.row_lower)[row])
