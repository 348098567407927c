"""The core file, and the time file that divides it into stages."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from clscn_decomp._base.arrays import Bools
from clscn_decomp._engine.solver.mps import Mps, read_mps
from clscn_decomp._engine.two_stage.program import refusal

from .sections import Line, Section, read_sections

_CORE_SECTIONS = ("NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_WITH_VALUE, _WITHOUT_VALUE = ("UP", "LO", "FX", "UI", "LI"), ("FR", "MI", "PL", "BV")


@dataclass(frozen=True, eq=False)
class Core:
    """What HiGHS has read, and what it forgets that the other two files refer to."""

    mps: Mps
    column: dict[str, int]
    row: dict[str, int]
    kinds: dict[str, str]  # N, E, L or G for every row, in the file's order
    ranges: dict[str, float]
    vectors: dict[str, str]  # the section RHS, RANGES or BOUNDS, by the name of its vector

    @property
    def objective(self) -> str:
        return next(name for name, kind in self.kinds.items() if kind == "N")


def read_core(path: Path) -> Core:
    """HiGHS takes a word that is no number for 0, and joins several right-hand sides, so those are looked for first."""
    sections = read_sections(path, _CORE_SECTIONS)
    kinds, ranges, vectors = dict[str, str](), dict[str, float](), dict[str, str]()
    columns = {line.words[0] for section in sections if section.name == "COLUMNS" for line in section.lines}
    for name, _, lines in sections:
        names = set()
        for line in lines:
            words = line.words
            if name == "ROWS":
                if len(words) != 2 or words[0] not in ("N", "E", "L", "G") or words[1] in kinds:
                    raise line.fault("A row needs one of N, E, L and G, and a name that no other row has.")
                kinds[words[1]] = words[0]
            elif name == "BOUNDS":
                names.update(_bound_vector(line, columns))
            elif name in ("COLUMNS", "RHS", "RANGES") and "'MARKER'" not in words:
                start = len(words) % 2
                if not (2 <= len(words) <= 5 and (start or name != "COLUMNS")):
                    raise line.fault("A name is expected, then one or two rows with their values.")
                values = {words[at]: line.value(at + 1) for at in range(start, len(words), 2)}
                if unknown := [row for row in values if row not in kinds]:
                    raise line.fault(f"{unknown[0]!r} is not listed under ROWS.")
                ranges |= values if name == "RANGES" else {}
                names.update(words[:start] if name != "COLUMNS" else ())
        if len(names) > 1:
            raise refusal(f"{name} has several vectors: {', '.join(sorted(names)[:4])}.", "Keep one.", str(path))
        vectors |= dict.fromkeys(names, name)
    for section in sections:
        _refuse_what_is_ambiguous(section)
    if "N" not in kinds.values() or not columns:
        raise refusal("The core has no objective, or no columns.", "It needs a row of type N.", str(path))
    try:
        mps = read_mps("".join(map(_free_format, sections)) + "ENDATA\n")
    except ValueError as error:
        raise refusal(f"The core cannot be read as it stands: {error}.", "Correct the file.", str(path)) from None
    column, row = ({name: at for at, name in enumerate(names)} for names in (mps.columns, mps.rows))
    if len(column) < len(mps.columns):
        raise refusal("The entries of some column do not stand together.", "Sort COLUMNS by column.", str(path))
    return Core(mps, column, row, kinds, ranges, vectors)


def _refuse_what_is_ambiguous(section: Section) -> None:
    """Solvers differ on these, and either reading would silently give another program."""
    markers = [line for line in section.lines if "'MARKER'" in line.words]
    if markers and markers[-1].words[-1] == "'INTORG'":
        raise markers[-1].fault("These integer columns have no end.", "Add a marker 'INTEND' after the last of them.")
    bounds = section.lines if section.name == "BOUNDS" else []
    has_lower = {word for line in bounds if line.words[0] in ("LO", "LI", "MI", "FR") for word in line.words[1:3]}
    for line in bounds:
        if line.words[0] in ("UP", "UI") and line.value(-1) < 0 and line.words[-2] not in has_lower:
            raise line.fault("The upper bound is below 0, and there is no lower one.", "Add a bound of type LO or MI.")


def _bound_vector(line: Line, columns: set[str]) -> list[str]:
    """The name of the vector in a line of BOUNDS, if it gives one."""
    kind, *words = line.words
    if kind not in _WITH_VALUE + _WITHOUT_VALUE:
        raise line.fault(f"Bounds of type {kind!r} are not supported.", "State them with binaries and linear rows.")
    if kind in _WITH_VALUE or len(words) == 3:
        line.value(-1)
        words.pop()
    if len(words) not in (1, 2) or words[-1] not in columns:
        raise line.fault("The bound names no column of the core.")
    return words[:-1]


def _free_format(section: Section) -> str:
    header, lines = section.header.words[1:], [line.words for line in section.lines]
    if section.name == "OBJSENSE":
        sense = " ".join(header + [word for words in lines for word in words]).upper()
        if sense not in ("MIN", "MAX", "MINIMIZE", "MAXIMIZE"):
            raise section.header.fault("OBJSENSE is neither MIN nor MAX.")
        lines = [[sense[:3]]]
    return "".join([f"{section.name}\n", *(f"    {'  '.join(words)}\n" for words in lines)])


def read_stages(path: Path, core: Core) -> Bools:
    """[column]: whether it is in the first stage."""
    sections = {
        section.name: section.lines for section in read_sections(path, ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS"))
    }
    periods = sections.get("PERIODS", [])
    if len(periods) != 2:
        raise refusal(f"The program has {len(periods)} stages.", "Only two-stage programs are solved.", str(path))
    first = {}
    for section, names, position in (("COLUMNS", list(core.column), 0), ("ROWS", list(core.kinds), 1)):
        if "COLUMNS" in sections:  # the explicit form gives the period of every row and column
            stage = {line.words[0]: line.words[-1] for line in sections.get(section, [])}
            known = [line.words[-1] for line in periods]
            if lost := [name for name in names if stage.get(name) not in known and (position == 0 or name in core.row)]:
                raise refusal(f"{lost[0]!r} is in neither period.", "", str(path))
            first[section] = {name for name in names if stage.get(name) == known[0]}
            continue
        for line in periods:
            if len(line.words) != 3 or line.words[position] not in names:
                raise line.fault("A column and a row of the core are expected, then the period's name.")
        start, end = (names.index(line.words[position]) for line in periods)
        if start > end or (position == 0 and start > 0):
            raise periods[0].fault("The periods are not in the order of the core, from its first column on.")
        first[section] = set(names[:end])
    is_first = np.array([name in first["COLUMNS"] for name in core.column])
    early = abs(core.mps.program.matrix) @ ~is_first * np.array([name in first["ROWS"] for name in core.row])
    if early.any():
        problem = f"The row {core.mps.rows[int(early.argmax())]!r} of the first stage has a column of the second."
        raise refusal(problem, "Check where the second period starts.", str(path))
    return is_first
