"""Puts the stochastic program together: proves bounds on the quantities, states the rules, and adds the scenarios."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from clscn_decomp._base.arrays import Bools, Ints
from clscn_decomp._base.options import Options
from clscn_decomp._engine.chance import ChanceConstraint
from clscn_decomp._engine.program import NONE, Cvar, Labels, Scenarios, StochasticProgram
from clscn_decomp._network.problem import Problem
from clscn_decomp._runtime.cancellation import Cancellation

from . import presolve
from .bounds import Bounds, Tightening
from .columns import Columns, make_columns, price_columns
from .design import DESIGN_RULES, DesignVariables, design_cost
from .flow_graph import flow_graph
from .formulation import Formulation
from .layout import Layout
from .network import ProcessNetwork
from .plans import Decoder
from .proof import Formulated, Proved, proved_bounds
from .rules import PLAN_RULES
from .structure import structure_of
from .sums import Sums
from .uncertainty import Cells, Uncertainty
from .user_rows import PREFIX, UserRows
from .variables import PlanVariables


@dataclass(frozen=True, eq=False)
class Model:
    program: StochasticProgram
    decoder: Decoder
    options: Options
    at_levels: Callable[[Options], StochasticProgram]  # the program at other service levels that it `holds_for`
    # If False, the bounds on quantities rest on the cost of a known solution. They then keep the optimum of this very
    # problem, but perhaps not that of a problem with a further row or other service levels.
    for_any_design: bool
    net: ProcessNetwork
    columns: Columns  # the first columns of the recourse
    cells: Cells
    layout: Layout

    def holds_for(self, levels: Options) -> bool:
        """Whether the bounds are valid at these service levels. They depend on beta and, with a radius, on alpha."""
        built = self.options
        if not self.for_any_design:
            return (levels.alpha, levels.beta, levels.risk_weight) == (built.alpha, built.beta, built.risk_weight)
        same_services = levels.alpha == built.alpha or (not built.radius and levels.alpha * built.alpha > 0)
        return levels.beta >= built.beta and same_services


def build_model(
    problem: Problem, options: Options, cancellation: Cancellation, *, strong: bool = True, loose: bool = False
) -> Model:
    """The `strong` form has all of presolve. The other is the paper's form, which has only the bounds on quantities.

    That form may also have `loose` bounds, which leave room for plans that are not the cheapest. Raises InstanceError
    if no bound can be proved.
    """
    builder = _Builder(problem, options, cancellation, strong)
    tightening = Tightening(builder.net, builder.cells, minimums=strong, carbon_cap=options.carbon_cap is not None)
    reasons = list(UserRows(builder.variables(tightening.hard), problem.rules).reasons()) if problem.rules else []
    if loose:
        return builder.model(Proved(tightening.loose(reasons), False))

    def formulate(bounds: Bounds) -> Formulated:
        model = builder.model(Proved(bounds, False))
        return Formulated(model.program, model.columns, _open_ended_rows(model))

    given = problem.restriction
    design_is_given = given is not None and given.design is not None
    if given is not None and problem.rules and problem.rules.design_variables:
        design_is_given &= given.chosen is not None
    return builder.model(proved_bounds(tightening, reasons, formulate, design_is_given, cancellation))


def _open_ended_rows(model: Model) -> Bools:
    """[linear row]: those of inflow rules, of a carbon cap that offsets can help, and of a user's rules."""
    listing, matrix = model.layout.linear, model.program.structure.recourse.linear.continuous
    rows = listing.named(*(family.name for family in listing.families if family.name.startswith(PREFIX)))
    of_inflow = np.array([rule.of == "inflow" for rule in model.net.network.flow_rules], dtype=bool)
    by_rule = (of_inflow[family.axes[0].at] for family in listing.families if family.name == "flow_rule")
    rows[listing.named("flow_rule")] = np.concatenate([of_inflow[:0], *by_rule])
    return rows | (listing.named("carbon_cap") & (matrix.minimum(0).sum(axis=1) < 0))


class _Builder:
    """Makes the model of one problem, within whatever bounds it is given."""

    def __init__(self, problem: Problem, options: Options, cancellation: Cancellation, strong: bool) -> None:
        self._problem, self._options, self._cancellation, self._strong = problem, options, cancellation, strong
        self.net = ProcessNetwork(problem)
        self._uncertainty_at = partial(Uncertainty, problem, self.net, cancellation=cancellation, presolved=strong)
        self._uncertainty = self._uncertainty_at(options)
        self.cells = Cells.of(problem, self.net, options, self._uncertainty)

    def variables(self, bounds: Bounds, needless: Bools | None = None) -> PlanVariables:
        """Those of the strong form if presolve's `needless` [lane, period] are given, and else the paper's."""
        problem, options = self._problem, self._options
        columns = make_columns(self.net, bounds, self.cells, needless)
        costs = price_columns(self.net, columns, options, problem.cost_factors, problem.probability)
        design = DesignVariables(Formulation(), problem, self.net, options)
        return PlanVariables(design, self._uncertainty, self.cells, bounds, columns, costs, strong=needless is not None)

    def model(self, proved: Proved) -> Model:
        problem, net = self._problem, self.net
        needless, relaxed_away = None, np.zeros(proved.bounds.load.shape, dtype=bool)
        if self._strong:
            needless, relaxed_away = presolve.dominated_modes(problem, net, proved.bounds)
        plan = self.variables(proved.bounds, needless)
        chosen, stated = self._state_rules(plan)
        structure, links = structure_of(plan, relaxed_away)
        layout, decoder, paths = plan.model.layout, Decoder.of(plan, chosen, stated), plan.design.paths()
        listings = {name: partial(getattr, one, "labels") for name, one in (vars(layout) | {"links": links}).items()}
        labels = Labels(**listings, scenarios=lambda: (problem.targets or problem).scenarios)
        covers = tuple(presolve.covers(net, len(structure.first), len(layout.parameters)))
        graph = flow_graph(plan) if plan.strong and not plan.static else None
        derived, cost_class = [-part for part in plan.derived_values if part.size], plan.costs.cost_class

        def program(uncertainty: Uncertainty, options: Options) -> StochasticProgram:
            """The structure is the same at all service levels. Only the scenarios' part is made anew."""
            probability, values = uncertainty.problem.probability, uncertainty.values
            values = np.hstack([values, *derived]) if derived else values
            scenarios = Scenarios(probability, values, uncertainty.blocks, np.resize(cost_class, len(probability)))
            chance, cvar = tuple(_with_slacks(one, decoder.shortage) for one in uncertainty.chance), None
            if options.risk_weight:
                revenue = problem.network.worth_of(problem.demand, options.discount_rate)
                cvar = Cvar(options.risk_weight, options.risk_level, revenue)
            sets = uncertainty.mixing_sets
            return StochasticProgram(structure, scenarios, chance, sets, cvar, covers, labels, paths, graph=graph)

        return Model(
            program(self._uncertainty, self._options),
            decoder,
            self._options,
            lambda levels: program(self._uncertainty_at(levels), levels),
            proved.for_any_design,
            *(net, plan.columns, self.cells, layout),
        )

    def _state_rules(self, plan: PlanVariables) -> tuple[Sums, Sums]:
        """Add all rows and costs. Returns the variables that a user's rules add to the design, and to the plan."""
        plan.model.pay(design_cost(plan.design))
        for design_rule in DESIGN_RULES:
            plan.model.require(design_rule(plan.design), on_design=True)
        for rule in PLAN_RULES:
            self._cancellation.check()
            plan.model.require(rule(plan))
        if self._problem.rules is None:
            return Sums.constant(0, 0), Sums.constant(0, 0)
        rows = UserRows(plan, self._problem.rules)
        rows.add_rows_and_costs()
        return rows.chosen, rows.stated


def _with_slacks(constraint: ChanceConstraint, shortage: Ints) -> ChanceConstraint:
    """Its slacks are the columns of the `shortage` in its cells. The first parameters are the cells' demands."""
    slacks = shortage[constraint.parameters[constraint.parameters < len(shortage)]]
    return replace(constraint, slacks=slacks[slacks != NONE])
