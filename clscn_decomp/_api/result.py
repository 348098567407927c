"""The result of a solve, as the library's users hold it."""

import copy
import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec

from clscn_decomp import _verify
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._files.store import read_record
from clscn_decomp._files.store.folder import store
from clscn_decomp._network.results.record import Record, Summary

from .instance import Instance, problem_of
from .rules import Rules, with_rules


class Result:
    """What `solve` and `read_result` return. A figure that is not known, such as the cost of no plan, is None."""

    def __init__(self, content: Record | Summary, /) -> None:
        self._content = content  # only the summary, on the ranks other than 0
        self._summary = content.summary if isinstance(content, Record) else content

    @property
    def status(self) -> str:
        """One of optimal, stalled, time_limit, interrupted and infeasible."""
        return self._summary.status.value

    @property
    def objective(self) -> float | None:
        """The true cost of the plan."""
        return self._summary.objective

    @property
    def bound(self) -> float | None:
        """No plan costs less than this."""
        return self._summary.bound

    @property
    def gap(self) -> float | None:
        """(objective - bound) / max(1, |objective|)."""
        return self._summary.gap

    @property
    def open(self) -> dict[str, str | None] | None:
        """Each open site other than a market, with its technology if it is a plant."""
        return copy.copy(self._summary.open)

    @property
    def cost(self) -> dict[str, float] | None:
        """The objective, split by kind of cost."""
        return copy.copy(self._summary.cost)

    @property
    def service(self) -> dict[str, Any] | None:
        """The probabilities that the plan reaches: under demand and returns and, by name, under groups if any."""
        return self.summary["service"]

    @property
    def infeasibility(self) -> dict[str, Any] | None:
        """Why there is no plan, and bounds on the highest alpha that has one. None unless the status is infeasible."""
        return self.summary["infeasibility"]

    @property
    def summary(self) -> dict[str, Any]:
        """Everything in summary.json."""
        return msgspec.to_builtins(self._summary)

    @property
    def tables(self) -> Mapping[str, dict[str, list[Any]]]:
        """The result's tables by name, each a dict of columns. Empty on the ranks other than 0."""
        return self._content.tables if isinstance(self._content, Record) else {}

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write a result folder, all or nothing. Does nothing on the ranks other than 0, so all may call it.

        Raises InstanceError if that would replace anything but an earlier result. A solve that ended with no answer
        leaves an earlier plan of the same problem in place, and logs a warning.
        """
        if isinstance(self._content, Record) and not store(self._content, folder):
            logging.getLogger(__name__).warning(
                "This solve found no plan, so the earlier result in %s is kept.", folder
            )

    def __reduce__(self) -> tuple[Any, ...]:
        """Scenario plans may lie in a temporary file, so a copy takes them into memory."""
        content = self._content
        if isinstance(content, Record) and content.scenario_plans is not None:
            content = replace(content, scenario_plans=list(content.scenario_plans))
        return Result, (content,)

    def __repr__(self) -> str:
        return f"<Result status={self.status} objective={self.objective} bound={self.bound} gap={self.gap}>"


def read_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder. Raises InstanceError if it is missing or damaged."""
    return Result(read_record(folder))


def record_of(result: object) -> Record:
    if not isinstance(content := _result_from(result)._content, Record):
        raise InstanceError([Fault("This rank holds only the result's summary.", "Use the result of rank 0.")])
    return content


def without_tables(result: Result) -> Result:
    """What the ranks other than 0 get."""
    return Result(result._summary)


def _result_from(result: object) -> Result:
    """A Result, or the one in a folder."""
    result = read_result(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(result, Result):
        raise TypeError(f"Expected a Result or the path of its folder, not {type(result).__name__}.")
    return result


def verify(instance: Instance, result: Result | str | os.PathLike[str], *, rules: Rules = None) -> list[Fault]:
    """Check a plan against every rule, with code that the solver does not share. An empty list means that it holds.

    A result without its whole plan cannot pass, and its one fault says so. Under MPI that is so on all ranks but 0.
    """
    result = _result_from(result)
    if not isinstance(result._content, Record):
        return [Fault("This rank holds only the result's summary.", "Call verify on rank 0.")]
    faults = _verify.verify(with_rules(problem_of(instance, result._summary), rules), result._content)
    if not faults and (reason := _verify.why_unverifiable(result._content)):
        return [Fault(reason)]
    return faults
