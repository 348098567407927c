"""The extensive form: a stochastic program, or a part of one, as a single MIP.

The monolithic method, export, the bundles of progressive hedging and the MIPs inside Benders are all put together here.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from clscn_decomp._base.arrays import Bools, Floats, Ints
from clscn_decomp._runtime.cancellation import Cancellation

from .chance import MixingSet, RiskBudget
from .program import NONE, FirstStage, Labels, Paths, StochasticProgram, Structure, joined
from .solver import Label, ProgramBuilder


@dataclass(frozen=True, eq=False)
class Copy:
    """One copy of the recourse. Its arrays hold positions in the MIP, or NONE for what is left out."""

    continuous: Ints
    binaries: Ints
    parameters: Ints  # these columns hold the parameters' absolute values

    def values(self, solution: Floats) -> Floats:
        return np.r_[solution, 0][self.continuous]


class ExtensiveForm(ProgramBuilder):
    """A MIP whose first columns are the first stage. If `strong`, each column with a random bound has its own link."""

    def __init__(
        self,
        structure: Structure,
        labels: Labels | None = None,
        *,
        strong: bool = True,
        fixed: Floats | None = None,
        paths: tuple[Paths, FirstStage] | None = None,
    ) -> None:
        """With `paths` and their whole first stage, each copy of the recourse lies on one of them.

        A first stage that is `fixed` costs nothing here.
        """
        super().__init__()
        self.structure, self.labels, self._strong, self._fixed = structure, labels or Labels(), strong, fixed
        self.copies: list[Copy] = []
        self.selections: list[Ints] = []  # for each chance constraint, the scenarios' binaries: 1 unless violated
        first, names = structure.first.program, (self.labels.first, self.labels.first_rows)
        if paths:
            first, names = paths[1].program, _labels_on_paths(self.labels, paths[0], first.matrix)
        lower, upper = (first.lower, first.upper) if fixed is None else (fixed, fixed)
        self.first = self.add_columns(first.cost * (fixed is None), lower, upper, fixed is None, names[0])
        self._seen = paths[0].seen if paths else None
        if fixed is None:
            self.add_rows([(first.matrix, self.first)], first.row_lower, first.row_upper, names[1])

    def first_on(self, path: int) -> Ints:
        """The columns of the first stage that a path sees."""
        return self.first if self._seen is None else self.first[self._seen[path]]

    def add_recourse(
        self,
        low: Floats,
        high: Floats,
        cost: Floats,
        upper: Floats,
        binaries: Bools | bool = True,
        scenario: Callable[[], str | None] = lambda: None,
        path: int = 0,
    ) -> Copy:
        """A copy whose parameters lie between `low` and `high`. Rows of the binaries not chosen are left out.

        With `binaries` False, the integer columns are relaxed too.
        """
        recourse, labels, first = self.structure.recourse, self.labels, self.first_on(path)
        if self._fixed is not None:
            upper = upper * self.structure.first.opening(self._fixed)[recourse.gates].min(axis=1)
        kept, chosen = upper > 0, np.broadcast_to(binaries, recourse.binaries)

        def named(source: Callable[[], Sequence[Label]], mask: Bools | None = None, family: str = "") -> Any:
            def generate() -> Iterable[Label]:
                every, name = source(), scenario()
                picked = every if mask is None else (every[index] for index in np.flatnonzero(mask).tolist())
                return (Label(family or label.family, label.key, name) for label in picked)

            return generate

        x = self.add_columns(
            cost[kept], 0, upper[kept], recourse.whole[kept] & (binaries is not False), named(labels.columns, kept)
        )
        u = self.add_columns(0, 0, np.ones(chosen.sum()), True, named(labels.binaries, chosen))
        sign = np.where(low < 0, -1.0, 1.0)
        least, most = np.sort([sign * low, sign * high], axis=0)
        xi = self.add_columns(0, least, most, labels=named(labels.parameters))
        with_binaries = abs(recourse.mixed.binary) @ ~chosen == 0
        for rows, mask, source in (
            (recourse.linear, None, labels.linear),
            (recourse.mixed, with_binaries, labels.mixed),
        ):
            terms = [(rows.continuous[:, kept], x), (rows.binary[:, chosen], u), (rows.first, first)]
            terms.append((sparse.csr_array(rows.random * sign), xi))
            some = slice(None) if mask is None else mask
            self.add_rows(
                [(part[some], at) for part, at in terms], rows.lower[some], rows.upper[some], named(source, mask)
            )
        copy = Copy(np.where(kept, kept.cumsum() - 1 + (x[0] if len(x) else 0), NONE), np.full(len(chosen), NONE), xi)
        copy.binaries[chosen] = u
        self._signs = sign
        if self._fixed is None:
            self._add_links(copy, upper, first, named)
        self.copies.append(copy)
        return copy

    def _add_links(self, copy: Copy, upper: Floats, columns: Ints, named: Callable[..., Any]) -> None:
        first, recourse, links = self.structure.first, self.structure.recourse, self.structure.links
        most, kept = links.sums @ upper, upper > 0
        opened = sparse.diags_array(-most[most > 0]) @ first.gates[links.gate[most > 0]]
        terms = [(links.sums[most > 0][:, kept], copy.continuous[kept]), (opened, columns)]
        self.add_rows(terms, upper=0, labels=named(self.labels.links, most > 0))
        if self._strong:
            doubtful = first.opening(first.program.lower)[recourse.gates] < 1
            linked = kept & (recourse.bound_parameter != NONE) & doubtful.any(axis=1)
            gate = np.where(doubtful[linked, 0], *recourse.gates[linked].T)
            opened = sparse.diags_array(-upper[linked]) @ first.gates[gate]
            terms = [(np.ones(len(gate)), copy.continuous[linked]), (opened, columns)]
            self.add_rows(terms, upper=0, labels=named(self.labels.columns, linked, "lane_link"))

    def add_selection(self, name: str, budget: RiskBudget, integer: bool = True) -> Ints:
        """A binary for each scenario, which is 1 unless it is violated, and the knapsack row."""
        free = budget.weight <= budget.limit  # the row alone would let a rare scenario slip through a tolerance
        met = self.add_columns(0, ~free, np.ones(len(free)), integer, self.by_scenario(f"{name}_met"))
        least = float(budget.weight.sum()) - budget.limit
        self.add_rows([(budget.weight[None], met)], least, labels=lambda: [Label(f"{name}_service", ("all",))])
        self.selections.append(met)
        return met

    def forbid_slacks(self, copy: Copy, slacks: Ints, most: Floats, met: int, scenario: Any = lambda: None) -> None:
        """The slack columns, which are at most `most`, are 0 while the column `met` is 1."""
        slacks, most = slacks[kept := copy.continuous[slacks] != NONE], most[kept]
        terms = [(np.ones(len(slacks)), copy.continuous[slacks]), (most, np.full(len(slacks), met))]

        def labels() -> list[Label]:
            return [Label("no_shortage", self.labels.columns()[column].key, scenario()) for column in slacks]

        self.add_rows(terms, upper=most, labels=labels)

    def add_big_m(self, name: str, parameters: Ints, values: Floats, met: Ints) -> None:
        """One row for each scenario and parameter of the last copy, with the smallest M that the row justifies."""
        least = values.min(axis=0).clip(max=0)
        scenario, parameter = np.indices(values.shape).reshape(2, -1)
        terms = [self.rhs_terms(parameters[parameter], -1), ((values - least).ravel(), met[scenario])]

        def labels() -> Iterable[Label]:
            keys = self._keys(parameters)
            return (Label(f"{name}_big_m", (one, *key)) for one in self.labels.scenarios() for key in keys)

        self.add_rows(terms, upper=-least[parameter], labels=labels)

    def add_mixing(self, name: str, mixing: MixingSet, met: Ints) -> None:
        """The extended formulation of Luedtke, Ahmed and Nemhauser (2010), on the last copy."""
        parameter, depth = np.nonzero(mixing.above_quantile)
        count, ones = len(mixing.parameters), np.ones(len(parameter))

        def by_step(family: str, chosen: Bools | slice = slice(None)) -> Callable[[], Iterable[Label]]:
            def generate() -> Iterable[Label]:
                keys, steps = self._keys(mixing.parameters), zip(parameter[chosen], depth[chosen].tolist(), strict=True)
                return (Label(f"{name}_{family}", (*keys[index], step)) for index, step in steps)

            return generate

        def by_parameter(family: str) -> Callable[[], Iterable[Label]]:
            return lambda: (Label(f"{name}_{family}", key) for key in self._keys(mixing.parameters))

        signs, rhs = self.rhs_terms(mixing.parameters)
        taken = self.add_columns(0, 0, ones, labels=by_step("step_lost"))
        falls = sparse.csr_array(
            (mixing.steps[parameter, depth], (parameter, np.arange(len(parameter)))), (count, len(parameter))
        )
        self.add_rows([(signs, rhs), (falls, taken)], mixing.peak, labels=by_parameter("level"))
        entry_met, later = met[mixing.chain[parameter, depth]], depth > 0
        self.add_rows([(ones, taken), (ones, entry_met)], upper=1, labels=by_step("step_needs_drop"))
        in_order = [(ones[later], taken[later]), (-ones[later], taken[later] - 1)]
        self.add_rows(in_order, upper=0, labels=by_step("steps_in_order", later))
        if (ball := mixing.ambiguity) is None:
            return
        # Ho-Nguyen and others (2022). `margin` is the distance to failure at its own
        # quantile, and `shortfall` is how much nearer each scenario is.
        (least, most), each = mixing.margins, np.ones(len(met))
        margin = self.add_columns(0, least, np.array([most]), labels=lambda: [Label(f"{name}_margin")])
        shortfall = self.add_columns(0, 0, most * each, labels=self.by_scenario(f"{name}_shortfall"))
        terms = [(np.array([[ball.risk]]), margin), (-mixing.budget.weight[None] / len(met), shortfall)]
        self.add_rows(terms, ball.radius, labels=lambda: [Label(f"{name}_radius")])
        terms = [(each[:, None], margin), (-each, shortfall), (-most * each, met)]
        self.add_rows(terms, upper=0, labels=self.by_scenario(f"{name}_no_distance"))
        self.add_rows(
            [(signs, rhs), (-ball.scale[:, None], margin)], mixing.quantile, labels=by_parameter("margin_kept")
        )
        scale, above = ball.scale[parameter], mixing.heights[parameter, depth] - mixing.quantile[parameter]
        terms = [
            (signs[parameter], rhs[parameter]),
            (-scale[:, None], margin),
            (scale, shortfall[mixing.chain[parameter, depth]]),
        ]
        self.add_rows([*terms, (-above, entry_met)], mixing.quantile[parameter], labels=by_step("distance"))

    def rhs_values(self, solution: Floats) -> Floats:
        """The parameters of the last copy."""
        return self._signs * solution[self.copies[-1].parameters]

    def rhs_terms(self, parameters: Ints, factor: float = 1) -> tuple[Floats, Ints]:
        """For `add_rows`: these parameters of the last copy, one in each row."""
        return factor * self._signs[parameters], self.copies[-1].parameters[parameters]

    def _keys(self, parameters: Ints) -> list[tuple[object, ...]]:
        return [self.labels.parameters()[index].key for index in parameters]

    def by_scenario(self, family: str) -> Callable[[], Iterable[Label]]:
        return lambda: (Label(family, (name,)) for name in self.labels.scenarios())


def extensive_form(
    program: StochasticProgram, cancellation: Cancellation, *, strong: bool, dearest: float = math.inf
) -> ExtensiveForm:
    """The whole program. Unless `strong`, its chance constraints are in the big-M form of Pei and Li (2018).

    No unit of the recourse costs more than `dearest`. Where that lowers a cost, the MIP is a relaxation.
    """
    paths = None if program.paths is None else (program.paths, program.first)
    form = ExtensiveForm(program.structure, program.labels, strong=strong, paths=paths)
    least_totals = None
    if program.static:
        _add_static(form, program, strong, dearest)
        lowest = joined(program.mixing_sets, (mixing.range[0] for mixing in program.mixing_sets))
        least_totals = lambda weights: weights @ lowest  # noqa: E731
    else:
        _add_scenarios(form, program, cancellation, dearest)
    for name, coefficients, least in program.cover_rows(least_totals) if strong else ():
        form.add_rows([(coefficients[None], form.first)], least, labels=[Label("cover", (name,))].copy)
    return form


def _add_static(form: ExtensiveForm, program: StochasticProgram, strong: bool, dearest: float) -> None:
    sets, recourse, values = program.mixing_sets, program.structure.recourse, program.scenarios.values
    low, high = (joined(sets, (mixing.range[end] for mixing in sets)) for end in (0, 1))
    form.add_recourse(
        low if strong else values.min(axis=0).clip(max=0), high, recourse.cost.clip(max=dearest), recourse.upper
    )
    for constraint, mixing in zip(program.chance, sets, strict=True):
        met = form.add_selection(constraint.name, constraint.budget)
        if strong or mixing.ambiguity:
            form.add_mixing(constraint.name, mixing, met)
        else:
            form.add_big_m(constraint.name, constraint.parameters, values[:, constraint.parameters], met)


def add_scenario(
    form: ExtensiveForm,
    program: StochasticProgram,
    index: int,
    met: Sequence[int],
    *,
    weight: float = 1.0,
    scenario: Callable[[], str | None] = lambda: None,
    dearest: float = math.inf,
) -> Floats:
    """One scenario's recourse, with no slack where its columns `met` are 1. Returns its costs.

    They count in the objective with the `weight`. `scenario` gives its name for the labels.
    """
    recourse, scenarios, name = program.structure.recourse, program.scenarios, scenario
    values, cost = scenarios.values[index], program.structure.cost_of(scenarios.cost_class[index]).clip(max=dearest)
    upper, path = recourse.random_bounds(values), int(program.every_path.of_scenario[index])
    if recourse.thresholds:
        upper[recourse.thresholds.shut(values)] = 0
    copy = form.add_recourse(values, values, weight * cost, upper, scenario=name, path=path)
    for constraint, column in zip(program.chance, met, strict=True):
        form.forbid_slacks(copy, constraint.slacks, upper[constraint.slacks], column, name)
    return cost


def _add_scenarios(form: ExtensiveForm, program: StochasticProgram, cancellation: Cancellation, dearest: float) -> None:
    probability, cvar, paid = program.scenarios.probability, program.cvar, program.structure.first.cost
    met = [form.add_selection(constraint.name, constraint.budget) for constraint in program.chance]
    if cvar:
        # Rockafellar and Uryasev (2000): CVaR is the least of  threshold + E[excess over it] / (1 − level).
        threshold = form.add_columns(cvar.weight, -np.inf, np.array([np.inf]), labels=lambda: [Label("value_at_risk")])
        costs, labels = cvar.weight / (1 - cvar.level) * probability, form.by_scenario("excess_loss")
        excess = form.add_columns(costs, 0, np.full(len(probability), np.inf), labels=labels)
        form.add_columns(cvar.weight * probability @ cvar.offset, 1, np.ones(1), labels=lambda: [Label("mean_offset")])
    for index, chance in enumerate(probability.tolist()):
        cancellation.check()
        name = lambda index=index: program.labels.scenarios()[index]  # noqa: E731
        weight = chance * (1 - (cvar.weight if cvar else 0))
        cost = add_scenario(
            form, program, index, [columns[index] for columns in met], weight=weight, scenario=name, dearest=dearest
        )
        if cvar:
            x = form.copies[-1].continuous
            terms = [(cost[None, x != NONE], x[x != NONE]), (-np.ones(1), threshold), (-np.ones(1), excess[[index]])]
            if program.paths is not None:  # without paths, all scenarios pay the same for the first stage
                terms.append((paid[None], form.first_on(program.paths.of_scenario[index])))
                terms.append((-program.first.cost[None], form.first))
            form.add_rows(terms, upper=cvar.offset[index], labels=partial(_loss_label, name))


def _labels_on_paths(
    labels: Labels, paths: Paths, rows: sparse.csr_array
) -> tuple[Callable[[], list[Label]], Callable[[], list[Label]]]:
    """The labels of the whole first stage and of its rows. Each key ends with the first path that has it."""

    def on_path(label: Label, path: int) -> Label:
        return label._replace(key=(*label.key, f"path{path + 1}"))

    def of_columns() -> list[Label]:
        path, variable = np.divmod(np.unique(paths.seen, return_index=True)[1], paths.seen.shape[1])
        return [on_path(labels.first()[k], p) for p, k in zip(path.tolist(), variable.tolist(), strict=True)]

    def of_rows() -> list[Label]:
        return [
            on_path(labels.first_rows()[row], path) for path, row in np.argwhere(paths.distinct_rows(rows)).tolist()
        ]

    return of_columns, of_rows


def _loss_label(scenario: Callable[[], str]) -> list[Label]:
    return [Label("loss", ("all",), scenario())]
