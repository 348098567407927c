"""A two-stage program as its author states it, and the check of a solution against that statement."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._base.errors import Fault, InstanceError, SolverError
from clscn_decomp._base.tolerances import PROBABILITY_TOLERANCE
from clscn_decomp._engine.solver import Program

Part = Literal["cost", "lower", "upper", "row_lower", "row_upper", "matrix"]

_TOLERANCE = 1e-6  # by which a solution may miss a bound, as a share of its size
_PROBABILITY_SUM_TOLERANCE = 1e-3
_LARGEST = 1e15  # HiGHS refuses a larger coefficient
_SMALLEST = 1e-9  # and drops a smaller one


class Varying(NamedTuple):
    """The entries of one part of a program that differ between the scenarios."""

    positions: Ints  # in the part, or in the matrix's `data`
    values: Floats  # [scenario, entry]


class Chance(NamedTuple):
    """These rows hold together with a probability of `level` or more."""

    name: str
    rows: Ints
    level: float


class Answer(NamedTuple):
    """A solution that has been checked."""

    values: sparse.csr_array  # [scenario, column]
    cost: float


@dataclass(frozen=True, eq=False, repr=False)
class TwoStageProgram:
    """Minimise the expected cost, where each scenario is the `core` with its `varying` entries.

    The columns of the first stage take one value in all scenarios. The last of them is fixed at 1, and its cost is the
    objective's constant. A maximum is held as the minimum of the negated costs.
    """

    core: Program
    columns: Sequence[str]
    rows: Sequence[str]
    first: int  # the number of columns in the first stage, which come first
    scenarios: Sequence[str]
    probability: Floats
    varying: Mapping[Part, Varying]
    maximise: bool = False
    chance: Sequence[Chance] = ()

    def __repr__(self) -> str:
        sizes = f"first_stage={self.first - 1} recourse={len(self.columns) - self.first} rows={len(self.rows)}"
        return f"<TwoStageProgram {sizes} scenarios={len(self.scenarios)}>"

    @property
    def integer(self) -> Bools:
        return np.asarray(self.core.integer)

    def of_core(self, part: Part) -> Floats:
        return self.core.matrix.data if part == "matrix" else getattr(self.core, part)

    def by_scenario(self, part: Part, positions: Ints) -> Floats:
        """[scenario, position]: some entries of a part."""
        values = np.tile(self.of_core(part)[positions], (len(self.scenarios), 1))
        if part in self.varying:
            _, here, there = np.intersect1d(positions, self.varying[part].positions, return_indices=True)
            values[:, here] = self.varying[part].values[:, there]
        return values

    def varies(self, *parts: Part) -> Bools:
        """Which entries differ between the scenarios in any of these parts, which have one length."""
        positions = [self.varying[part].positions for part in parts if part in self.varying]
        return np.isin(np.arange(len(self.of_core(parts[0]))), np.concatenate([[], *positions]))

    def extremes(self, part: Part) -> tuple[Floats, Floats]:
        """The least and the greatest value of each entry, over the scenarios."""
        low, high = self.of_core(part).copy(), self.of_core(part).copy()
        if part in self.varying:
            positions, values = self.varying[part]
            low[positions], high[positions] = values.min(axis=0), values.max(axis=0)
        return low, high

    def scenario(self, index: int) -> Program:
        parts = {part: self.of_core(part).copy() for part in self.varying}
        for part, (positions, values) in self.varying.items():
            parts[part][positions] = values[index]
        matrix = self.core.matrix
        if "matrix" in parts:
            matrix = sparse.csr_array((parts.pop("matrix"), matrix.indices, matrix.indptr), matrix.shape)
        return replace(self.core, matrix=matrix, **parts)  # type: ignore[arg-type]

    @cached_property
    def first_stage(self) -> Program:
        """The first stage with its expected costs, the bounds of all scenarios, and the rows `is_first_row`."""
        columns = np.arange(self.first)
        return replace(
            self.core.part(np.flatnonzero(self.is_first_row), columns),
            cost=self.probability @ self.by_scenario("cost", columns),
            lower=self.extremes("lower")[1][columns],
            upper=self.extremes("upper")[0][columns],
        )

    @cached_property
    def row_of_entry(self) -> Ints:
        return np.repeat(np.arange(len(self.rows)), np.diff(self.core.matrix.indptr))

    @cached_property
    def by_chance(self) -> Bools:
        """[row]: whether it belongs to a chance constraint."""
        return np.isin(np.arange(len(self.rows)), np.concatenate([[], *(chance.rows for chance in self.chance)]))

    @cached_property
    def is_first_row(self) -> Bools:
        """[row]: whether it has only columns of the first stage, and is the same in all scenarios."""
        later = self.by_chance | self.varies("row_lower", "row_upper")
        later[self.row_of_entry[(self.core.matrix.indices >= self.first) | self.varies("matrix")]] = True
        return ~later

    def fingerprint(self) -> str:
        core, digest = self.core, hashlib.sha256(repr((self.columns, self.rows, self.first, self.maximise)).encode())
        arrays = [core.cost, core.lower, core.upper, core.row_lower, core.row_upper, self.integer, self.probability]
        arrays += [core.matrix.data, core.matrix.indices, core.matrix.indptr]
        arrays += [array for pair in self.varying.values() for array in pair]
        for array in (*arrays, *(np.append(chance.rows, chance.level) for chance in self.chance)):
            digest.update(np.ascontiguousarray(array, dtype=float).tobytes())
        return digest.hexdigest() + "".join(part for part in self.varying)

    def checked(self, values: sparse.csr_array) -> Answer:
        """Price `values[scenario, column]`. Raises SolverError unless they keep all that the program states."""
        cost, held, first = 0.0, np.zeros(len(self.chance)), values[[0]].toarray()[0, : self.first]
        sizes = abs(self.core.matrix)
        for index, probability in enumerate(self.probability.tolist()):
            scenario, x, entries = self.scenario(index), np.zeros(len(self.columns)), slice(*values.indptr[index:][:2])
            x[values.indices[entries]] = values.data[entries]
            wrong = _outside(x, scenario.lower, scenario.upper, np.abs(x)) | (self.integer & (x != x.round()))
            wrong[: self.first] |= x[: self.first] != first
            # Integer columns are exact, so a big M on one of them does not widen the tolerance.
            size = sizes @ np.where(self.integer, 0, np.abs(x))
            broken = _outside(scenario.matrix @ x, scenario.row_lower, scenario.row_upper, size)
            for names, faulty in ((self.columns, wrong), (self.rows, broken & ~self.by_chance)):
                if faulty.any():
                    name, where = names[int(faulty.argmax())], self.scenarios[index]
                    raise SolverError(f"The solution fails its check at {name!r} in the scenario {where!r}.")
            held += [probability * (not broken[chance.rows].any()) for chance in self.chance]
            cost += probability * float(scenario.cost @ x)
        for chance, share in zip(self.chance, held, strict=True):
            if share < chance.level - 2 * PROBABILITY_TOLERANCE:
                raise SolverError(f"The solution keeps {chance.name!r} with a probability of only {share:g}.")
        return Answer(values, cost)


def _outside(values: Floats, lower: Floats, upper: Floats, size: Floats) -> Bools:
    allowed = _TOLERANCE * np.maximum(size, 1)
    return ~((values >= lower - allowed) & (values <= upper + allowed))


def refusal(problem: str, remedy: str = "", file: str | None = None, line: int | None = None) -> InstanceError:
    return InstanceError([Fault(problem, remedy, file, line)])


def checked_probabilities(probability: Sequence[float], what: str, file: str | None = None) -> Floats:
    """Rescaled to sum to 1, as files give them rounded."""
    given = np.array(probability, dtype=float)
    if not (given > 0).all():
        raise refusal(f"{what} include the probability {given.min():g}.", "Each must be above 0.", file)
    if not abs(given.sum() - 1) <= _PROBABILITY_SUM_TOLERANCE + PROBABILITY_TOLERANCE:
        raise refusal(f"{what} have probabilities that sum to {given.sum():g}.", "They must sum to 1.", file)
    return given / given.sum()


def normalised(program: TwoStageProgram) -> TwoStageProgram:
    """From a reader's program: entries that never differ move to the core, a maximum is negated, and the bounds of
    integer columns are rounded. Raises InstanceError for a number that cannot be computed with."""
    parts: tuple[Part, ...] = ("cost", "lower", "upper", "row_lower", "row_upper", "matrix")
    core, varying = {}, {}
    for part in parts:
        fixed, none = program.of_core(part).astype(float), np.zeros((len(program.scenarios), 0))
        positions, values = program.varying.get(part, Varying(np.zeros(0, dtype=np.intp), none))
        fixed[positions] = values[0]
        core[part] = _cleaned(program, part, np.arange(len(fixed)), fixed)
        values = _cleaned(program, part, positions, values)
        if (differs := (values != values[0]).any(axis=0)).any():
            varying[part] = Varying(positions[differs], values[:, differs])
    matrix = program.core.matrix
    matrix = sparse.csr_array((core.pop("matrix"), matrix.indices, matrix.indptr), matrix.shape)
    return replace(program, core=replace(program.core, matrix=matrix, **core), varying=varying)  # type: ignore[arg-type]


def _cleaned(program: TwoStageProgram, part: Part, positions: Ints, values: Floats) -> Floats:
    """`values[..., position]` of a part."""
    side = {"lower": -1, "upper": 1}.get(part.removeprefix("row_"), 0)
    absent = side * values >= 1e20  # as solvers write an infinite bound
    unusable = ~(absent | (np.abs(values) < _LARGEST))
    if part == "matrix":
        unusable |= (values != 0) & (np.abs(values) <= _SMALLEST)
    if unusable.any():
        where = tuple(np.argwhere(unusable)[0])
        position = int(positions[where[-1]])
        row = int(program.row_of_entry[position]) if part == "matrix" else position
        name = program.rows[row] if part in ("matrix", "row_lower", "row_upper") else program.columns[position]
        raise refusal(
            f"{name!r} has the number {values[where]:g}, which cannot be computed with.", "Rescale the model."
        )
    if part == "cost":
        return -values if program.maximise else values
    if part in ("lower", "upper"):
        values = np.where(program.integer[positions], side * np.floor(side * values + _SMALLEST), values)
    return np.where(absent, np.copysign(np.inf, side), values)
