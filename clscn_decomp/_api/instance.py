"""A validated instance, as the library's users hold it."""

import os
from collections.abc import Callable, Mapping, Sized
from pathlib import Path
from typing import Any

from clscn_decomp._base.errors import Fault
from clscn_decomp._base.wording import counted
from clscn_decomp._files.input.cases import BASE, Cases, read_with_cases
from clscn_decomp._files.input.formats.sources import instance_sources, sources_in
from clscn_decomp._network.problem import Problem
from clscn_decomp._network.results.record import Summary

StrPath = str | os.PathLike[str]
_Tell = Callable[[str | Fault], object]


class Instance:
    """A network and its demand scenarios. Make one with `read_instance` or `Instance.from_tables`."""

    __slots__ = ("_cases", "_path", "_problem")

    def __init__(self, problem: Problem, path: Path | None = None, cases: Cases | None = None, /) -> None:
        if not isinstance(problem, Problem):
            raise TypeError("Make an Instance with read_instance(path) or Instance.from_tables(tables).")
        self._problem, self._path, self._cases = problem, path, cases

    @classmethod
    def from_tables(cls, tables: Mapping[str, Any]) -> "Instance":
        """Validate tables held in memory, each a dict of columns or a DataFrame. Raises InstanceError."""
        problem, cases = read_with_cases(sources_in(tables))
        return cls(problem, None, cases)

    @property
    def sites(self) -> tuple[str, ...]:
        """The names of all sites, markets included."""
        return tuple(site.name for site in self._problem.network.sites)

    @property
    def products(self) -> tuple[str, ...]:
        return self._problem.network.products

    @property
    def periods(self) -> tuple[str, ...]:
        """The periods' labels, in order."""
        return self._problem.network.periods

    @property
    def scenarios(self) -> tuple[str, ...]:
        return self._problem.scenarios

    @property
    def cases(self) -> tuple[str, ...]:
        """The name "base", for the instance itself, and then those in its cases table."""
        return cases_of(self).names

    @property
    def warnings(self) -> tuple[Fault, ...]:
        """What is allowed in the tables but may be a slip."""
        return self._problem.warnings

    def __repr__(self) -> str:
        sizes = (f"{name}={len(getattr(self, name))}" for name in ("sites", "products", "periods", "scenarios"))
        return f"<Instance {' '.join(sizes)}>"


def read_instance(path: str | os.PathLike[str]) -> Instance:
    """Read and validate an instance. Raises InstanceError with every fault found."""
    problem, cases = read_with_cases(instance_sources(Path(path)))
    return Instance(problem, Path(path), cases)


def path_of(source: object) -> Path | None:
    """Of an argument that may be a path, or an instance read from one."""
    if isinstance(source, Instance):
        return source._path
    return Path(source) if isinstance(source, str | os.PathLike) else None


def load_problem(instance: Instance | StrPath | None, tell: _Tell, *, solved: Summary | None = None) -> Problem:
    """With the case applied that a result was `solved` for."""
    return problem_of(load_instance(instance, tell), solved)


def load_instance(instance: Instance | StrPath | None, tell: _Tell) -> Instance:
    """A path is read here, and its warnings and its size go to `tell`."""
    if not isinstance(instance, str | os.PathLike):
        return _checked(instance)
    problem = (loaded := read_instance(instance))._problem
    for warning in problem.warnings:
        tell(warning)
    network = problem.network
    sizes: tuple[Sized, ...] = network.sites, network.lanes, network.products, network.periods, problem.scenarios
    counts = map(counted, map(len, sizes), ("site", "lane", "product", "period", "scenario"))
    tell(f"{instance}: {', '.join(counts)}")
    return loaded


def problem_of(instance: object, solved: Summary | None = None) -> Problem:
    return cases_of(instance).problem(_checked(instance)._problem, solved.options.get("case", BASE) if solved else BASE)


def cases_of(instance: object) -> Cases:
    return _checked(instance)._cases or Cases()


def _checked(instance: object) -> Instance:
    if not isinstance(instance, Instance):
        raise TypeError(f"Expected an Instance, such as read_instance(path) gives, not {type(instance).__name__}.")
    return instance
