"""The what-ifs of the cases table. A case edits the typed tables, and is then assembled like any other instance."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats
from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import DEFAULTS, Options, make_options, read_option
from clscn_decomp._network.problem import Facility, Network, Problem

from .assemble import assemble
from .findings import Findings, did_you_mean, quoted, refusal, some_names
from .formats.cells import cells_of
from .formats.sources import Source
from .names import Names
from .rules.periods import period_names
from .schema import SCHEMAS, Column, Label, Number, table_named
from .table import Labels, Table
from .tables import Tables, read_tables
from .text import word_key
from .values import read_labels, read_numbers

BASE = "base"
_SITE_COLUMNS = ("site", "market", "origin", "destination")
_FLAGS = {word_key(name): name for name in Options.__struct_fields__ if name != "solver_options"}
_INHERITED = {"distance": "distance", "min_load": "min_load", "max_load": "max_load", "lead_time": "delay"}  # by lanes


class Cases:
    """`names` start with the base case. Without other cases it holds no tables."""

    def __init__(self, tables: Tables | None = None) -> None:
        self._tables = tables if tables and len(tables["cases"]) else {}
        named = Names.declared(self._tables["cases"], "case").labels if self._tables else ()
        self.names = (BASE, *named)

    def find(self, name: str) -> str:
        """The case as the table spells it. Raises InstanceError."""
        if (position := Names(self.names, "case", "cases").position(str(name))) < 0:
            remedy = did_you_mean(str(name), self.names) or f"Its cases are {some_names(self.names)}."
            raise refusal(f"The instance has no case named {quoted(name)}.", remedy, "cases")
        return self.names[position]

    def problem(self, base: Problem, name: str) -> Problem:
        if (name := self.find(name)) == BASE:
            return base
        if all(row.flag for row in self.rows(name)):
            return replace(base, case=name)
        findings = Findings()
        tables = {key: replace(table, findings=findings) for key, table in self.edited(name).items()}
        with faults_in(name):
            problem = assemble(tables, findings)
        added = (_in_case(name, warning) for warning in problem.warnings if warning not in base.warnings)
        network = _with_shut_facilities(problem.network, base.network)
        return replace(problem, network=network, rules=base.rules, case=name, warnings=(*base.warnings, *added))

    def options(self, name: str, settings: Mapping[str, Any]) -> Options:
        """The case's flags go over the user's `settings`."""
        settings = dict(settings)
        for row in self.rows(name := self.find(name)):
            if flag := row.flag:
                settings[flag] = row.setting(flag, read_option(flag, settings.get(flag, getattr(DEFAULTS, flag))))
        with faults_in(name):
            return make_options(**settings)

    def rows(self, name: str) -> list["_Row"]:
        cases = self._tables["cases"].texts("case") if self._tables else []
        return [_Row(self._tables["cases"], at) for at, case in enumerate(cases) if case.casefold() == name.casefold()]

    def edited(self, name: str) -> Tables:
        """Raises InstanceError at the first row that cannot be applied, since the later ones may rest on it."""
        tables = dict(self._tables)
        for row in self.rows(name):
            if name.casefold() == BASE:
                row.refuse("case", f"{quoted(BASE)} stands for the instance itself.", "Give the case another name.")
            if bool(row.text("value")) != np.isnan(row.factor):
                row.refuse("value", "A row needs a value or a factor, and not both.", "Fill in one of the two.")
            if flag := row.flag:
                row.setting(flag, None)
            else:
                table = row.applied(tables)
                tables[table.schema.name] = table
        return tables


def _with_shut_facilities(network: Network, base: Network) -> Network:
    """An existing facility that the case closes still has to be shut, at its closing cost."""
    existing = {(base.sites[one.site].name, one.technology) for one in base.facilities if one.status == "existing"}

    def is_shut(one: Facility) -> bool:
        return one.status == "closed" and (network.sites[one.site].name, one.technology) in existing

    return replace(network, facilities=tuple(replace(one, shut=is_shut(one)) for one in network.facilities))


def read_with_cases(sources: Iterable[Source]) -> tuple[Problem, Cases]:
    """Every row of cases is checked. The instance that a case makes is checked only when it is asked for."""
    findings = Findings()
    tables = read_tables(sources, findings)
    problem, cases = assemble(tables, findings), Cases(tables)
    for name in cases.names[1:]:
        with findings.collecting():
            cases.edited(name)
    findings.raise_faults()
    return replace(problem, warnings=tuple(findings.warnings)), cases


@contextmanager
def faults_in(case: str) -> Iterator[None]:
    """Name the case in the faults that the block raises."""
    try:
        yield
    except InstanceError as error:
        raise InstanceError(_in_case(case, fault) for fault in error.faults) from None


def _in_case(case: str, fault: Fault) -> Fault:
    return fault if case == BASE else replace(fault, problem=f"In the case {quoted(case)}: {fault.problem}")


@dataclass(frozen=True)
class _Row:
    cases: Table
    at: int

    def text(self, column: str) -> str:
        return self.cases.labels(column)[self.at] or ""

    @property
    def factor(self) -> float:
        return float(self.cases.given("factor")[self.at])

    def refuse(self, column: str, problem: str, remedy: str) -> NoReturn:
        raise InstanceError([Fault(problem, remedy, "cases", int(self.cases.rows[self.at]), column)])

    def unknown(self, column: str, noun: str, text: str, known: Collection[str]) -> NoReturn:
        remedy = did_you_mean(text, known) or f"Use one of {', '.join(known)}."
        self.refuse(column, f"Unknown {noun} {quoted(text)}.", remedy)

    @property
    def flag(self) -> str | None:
        """None unless the row is for the table options."""
        if word_key(self.text("table")) != "options":
            return None
        name = self.text("column")
        return _FLAGS.get(word_key(name)) or self.unknown("column", "flag", name, _FLAGS.values())

    def setting(self, flag: str, old: Any) -> Any:
        text, default = self.text("value").casefold(), getattr(DEFAULTS, flag)
        if self.text("where"):
            self.refuse("where", "A flag has no rows to choose among.", "Leave the cell empty.")
        if isinstance(default, str | bool | dict) and not text:
            self.refuse("factor", f"{flag} is not a number.", "Give a value.")
        if not text and old is None:
            return None
        if isinstance(default, str):
            value: Any = text
        elif isinstance(default, bool):
            value = self.read("value", Label(flag, "", choices=("no", "yes")), text) == "yes"
        elif default in (None, {}) and text == "none":
            value = None
        elif flag == "wait":
            value = self.text("value").split(";")
        else:
            value = self.read("value", Number(flag, "", default=np.inf), text) if text else old * self.factor
            value = int(value) if flag in ("seed", "threads", "hedging_rounds", "bundles") and value % 1 == 0 else value
        try:
            return read_option(flag, value)
        except InstanceError as error:
            self.refuse("value" if text else "factor", error.faults[0].problem, error.faults[0].remedy)

    def read(self, field: str, column: Column, value: object) -> Any:
        """A value in this row's column `field`, read as a cell of `column` would be."""
        findings = Findings()
        cell = Table(self.cases.schema, findings, self.cases.rows[[self.at]], delimiter=self.cases.delimiter)
        column, cells = replace(column, required=True), cells_of([value])
        if isinstance(column, Label):
            found: Any = read_labels(cell, column, cells)[0]
        else:
            found = float(read_numbers(cell, {column: cells})[column.name][0])
        for fault in findings.faults:
            self.refuse(field, fault.problem, fault.remedy)
        for warning in findings.warnings:
            self.cases.warn([self.at], field, warning.problem, warning.remedy)
        return found

    def column(self, field: str, table: Table, name: str) -> Column:
        schema, known = table.schema, [column.name for column in table.schema.columns]
        return schema.column_for(name) or self.unknown(field, f"column of {schema.name}", name, known)

    def applied(self, tables: Tables) -> Table:
        name, known = table_named(self.text("table")), [*SCHEMAS.keys() - {"cases"}, "options"]
        table = tables[name] if name in known else self.unknown("table", "table", self.text("table"), sorted(known))
        column, chosen = self.column("column", table, self.text("column")), self.matching(tables, table)
        if isinstance(column, Number):
            given = table.given(column.name).copy()
            text = self.text("value")
            given[chosen] = self.read("value", column, text) if text else self.scaled(tables, table, column, chosen)
            return replace(table, number_columns=table.number_columns | {column.name: given})
        if not self.text("value"):
            self.refuse("factor", f"{column.name} is not a number.", "Give a value.")
        old = table.labels(column.name)
        values = [*old.values, self.read("value", column, self.text("value"))]
        used, first, codes = np.unique(
            np.where(chosen, len(old.values), old.codes.astype(np.intp)), return_index=True, return_inverse=True
        )
        order = first.argsort()  # names count in the order of their first rows
        labels = Labels([values[code] for code in used[order]], order.argsort()[codes])
        return replace(table, label_columns=table.label_columns | {column.name: labels})

    def scaled(self, tables: Tables, table: Table, column: Number, chosen: Bools) -> Floats:
        given, old = table.given(column.name)[chosen], table.numbers(column.name)[chosen]
        if table.schema.name == "lanes" and column.name in _INHERITED and np.isnan(given).any():
            old[np.isnan(given)] = self.inherited(tables, column.name, np.flatnonzero(chosen)[np.isnan(given)])
        if np.isnan(old).all():
            problem = f"{column.name} is blank in every row that matches, and has no default to multiply."
            self.cases.warn([self.at], "factor", problem, "Give a value, or name another column.")
        new = old * self.factor if self.factor else np.where(np.isnan(old), np.nan, 0.0)
        for extreme in (np.nanmin(new), np.nanmax(new)) if not np.isnan(new).all() else ():
            self.read("factor", column, float(extreme))
        return np.where(new == old, given, new)

    def inherited(self, tables: Tables, column: str, rows: Iterable[int]) -> list[float]:
        """What a blank stands for in these rows of lanes: the mode's figure, or the great circle."""
        findings, table, found = Findings(), tables["lanes"], []
        network = assemble({name: replace(one, findings=findings) for name, one in tables.items()}, findings).network
        lanes, sites, places = network.lanes, [site.name.casefold() for site in network.sites], _places(tables)
        for row in rows:
            origin, end, mode = (table.labels(name)[row] or "" for name in ("origin", "destination", "mode"))
            starts, ends = (np.isin(sites, [*places.get(place.casefold(), ())]) for place in (origin, end))
            modes = np.array([mode.casefold() in ("", name.casefold()) for name in network.modes])
            matching = starts[lanes.origin] & ends[lanes.destination] & modes[lanes.mode]
            values = np.unique(getattr(lanes, _INHERITED[column])[matching])
            if len(values) > 1:
                problem = f"Row {table.rows[row]} of lanes has no {column}, and its lanes differ in it."
                self.refuse("factor", problem, "Fill it in, leave that row out with where, or change modes instead.")
            found.append(float(values[0]) if len(values) else np.nan)
        return found

    def matching(self, tables: Tables, table: Table) -> Bools:
        chosen, where = np.ones(len(table), dtype=bool), self.text("where")
        for condition in filter(str.strip, where.split(";")):
            name, equals, text = (part.strip() for part in condition.partition("="))
            if not (name and equals and text) or name[-1] in "<>!":
                remedy = "Write conditions like mode=truck; period=2031."
                self.refuse("where", f"{quoted(condition.strip())} is not a condition.", remedy)
            column = self.column("where", table, name)
            wanted = self.read("where", column, text)
            if isinstance(column, Number):
                chosen &= table.given(column.name) == wanted
                continue
            labels, wanted = table.labels(column.name), wanted.casefold()
            cells = [(label or "").casefold() for label in labels.values]
            if column.name in _SITE_COLUMNS:
                places = _places(tables)
                within = {place for place, sites in places.items() if sites <= places.get(wanted, set())}
                same = [cell == wanted or cell in within for cell in cells]
            elif column.name in ("period", "earliest"):
                same = [period_names([label]).position(text) == 0 if label else False for label in labels.values]
            else:
                same = [cell == wanted for cell in cells]
            chosen &= np.array(same)[labels.codes]
        if not chosen.any():
            name = table.schema.name
            problem = f"No row of {name} matches {quoted(where)}." if len(table) else f"The table {name} has no rows."
            remedy = "A case changes rows and adds none, and a blank cell matches no condition."
            self.refuse("where" if len(table) else "table", problem, remedy)
        return chosen


def _places(tables: Tables) -> dict[str, set[str]]:
    """The sites of each place, all in lower case. A group hides a kind of its name, and a site hides both."""
    places: dict[str, set[str]] = {}
    for name, column in (("sites", "kind"), ("groups", "group"), ("sites", "site")):
        members: dict[str, set[str]] = {}
        for place, site in zip(tables[name].texts(column), tables[name].texts("site"), strict=True):
            members.setdefault(place.casefold(), set()).add(site.casefold())
        places |= members
    return places
