"""How far a plan or a figure may be off, and the faults found: a few examples of each rule, and a count."""

from collections import Counter
from collections.abc import Callable, Container
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault
from clscn_decomp._base.tolerances import CELL_TOLERANCE

EXAMPLES_PER_RULE = 3
# A solver meets a row within 1e-7, and within 1e-6 in a MIP. Up to that, a quantity is noise and counts as none.
# It is a thousandth of the smallest quantities in scope.
QUANTITY_NOISE = 1e-6
# Solvers scale large rows and take 1 - 1e-6 for a binary's 1, so the error of a row also grows with its size.
RULE_TOLERANCE = 1e-6
# A stated figure comes from the same stored quantities as ours: only the order of a long sum differs.
FIGURE_TOLERANCE = 1e-8


def exceeds(amount: ArrayLike, limit: ArrayLike) -> Bools:
    """Whether a non-negative amount breaks a limit, which may be infinite."""
    return np.greater(amount, np.multiply(limit, 1 + RULE_TOLERANCE) + QUANTITY_NOISE)


def beyond_tolerance(missed: Floats, target: Floats) -> Floats:
    """A target that is missed within the tolerance counts as met, and nothing is charged for it."""
    return np.where(missed > CELL_TOLERANCE * np.maximum(target, 1), missed, 0.0)


def misstated(stated: ArrayLike, actual: ArrayLike, size: ArrayLike = 1.0) -> Bools:
    """Whether a figure is wrong. Give the `size` of a sum's terms if they can cancel. nan matches only nan."""
    close = np.abs(np.subtract(stated, actual)) <= FIGURE_TOLERANCE * np.fmax(np.fmax(1.0, size), np.abs(actual))
    return np.asarray(~((close & np.isfinite(actual)) | (np.isnan(stated) & np.isnan(actual))))


class Findings:
    def __init__(self) -> None:
        self._examples: dict[tuple[str, str | None], list[Fault]] = {}
        self._counts: Counter[tuple[str, str | None]] = Counter()

    def add(self, rule: str, detail: str, table: str | None = None, row: int | None = None) -> None:
        self._counts[rule, table] += 1
        examples = self._examples.setdefault((rule, table), [])
        if len(examples) < EXAMPLES_PER_RULE:
            examples.append(Fault(f"{rule}: {detail}.", table=table, row=row))

    def add_where(
        self, broken: Bools, rule: str, describe: Callable[..., str], table: str | None = None, *, by_row: bool = False
    ) -> None:
        """One fault for each true entry, described from its indexes. `by_row`: the entries are the table's rows."""
        if not broken.any():
            return
        found = np.argwhere(broken)
        for index in found[:EXAMPLES_PER_RULE].tolist():
            self.add(rule, describe(*index), table, index[0] + 2 if by_row else None)
        self._counts[rule, table] += max(0, len(found) - EXAMPLES_PER_RULE)

    def compare(self, rule: str, name: str, stated: float | None, actual: float | None, size: float = 1.0) -> None:
        """A figure of the summary."""
        if misstated(np.nan if stated is None else stated, np.nan if actual is None else actual, size):
            self.add(rule, f"{name} is given as {figure(stated)}, but works out as {figure(actual)}", "summary")

    def merge(self, other: "Findings") -> None:
        self._counts += other._counts
        for key, examples in other._examples.items():
            self._examples[key] = [*self._examples.get(key, ()), *examples][:EXAMPLES_PER_RULE]

    @property
    def rules(self) -> set[str]:
        return {rule for rule, _ in self._examples}

    def faults(self, without: Container[str] = ()) -> list[Fault]:
        faults = []
        for (rule, table), examples in self._examples.items():
            if rule not in without:
                more = self._counts[rule, table] - len(examples)
                faults += examples + [Fault(f"{rule}: {more:,} more like these.", table=table)] * bool(more)
        return faults


def figure(value: Any) -> str:
    return "blank" if value is None or np.isnan(value) else f"{value:.12g}"
