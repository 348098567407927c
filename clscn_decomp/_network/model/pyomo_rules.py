"""Calls a user's `rules(design, plan)` once, and turns the Pyomo components that it adds into plain linear data."""

import difflib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._network.problem import Kind, Network
from clscn_decomp._network.user_rules import ACTIVITIES, Measure, Total, UserRow, UserRules, UserVariable

# Besides variables and constraints, a block may hold what only helps to write them.
_HELPERS = pyo.Block, pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Param, pyo.Expression, pyo.BuildAction, pyo.BuildCheck
_LARGEST = 1e14  # of a coefficient that a solver takes


class _Stage:
    """What the design and the plan have in common. Each total of the network stands in Pyomo as one variable."""

    def __init__(self, block: Any, network: Network, measures: dict[Measure, Any]) -> None:
        self.block, self._network, self._measures = block, network, measures
        self._payments: list[Any] = []
        self.sites = tuple(site.name for site in network.sites if site.kind is not Kind.MARKET)
        self.markets = tuple(site.name for site in network.sites if site.kind is Kind.MARKET)
        self.products, self.components = network.products, network.components
        self.modes, self.periods = network.modes, network.periods

    def pay(self, expression: Any) -> None:
        """Add to the cost, as it stands and undiscounted."""
        self._payments.append(expression)

    def _total(self, of: str, **names: Any) -> Any:
        network = self._network
        places = [*self.sites, *self.markets, *(network.groups or ()), *(site.kind.value for site in network.sites)]
        items = {"process": network.process_names, "demand": network.products}.get(of, network.items)
        technologies = [facility.technology for facility in network.facilities if facility.technology]
        known = {"site": places, "destination": places, "item": items, "technology": technologies}
        known |= {"mode": network.modes, "period": network.periods}
        names = {key: name if key == "used" else str(name) for key, name in names.items() if name is not None}
        for key in names.keys() & known.keys():
            _check_name("place" if known[key] is places else key, names[key], known[key])
        measure = Measure(of, **names)
        if of == "open" and not measure.facilities(network).any():
            _refuse(f"design.open matches no row of the sites table with {names}.", "A market has none.")
        if of == "demand" and not measure.sites(network)[network.markets].any():
            _refuse(f"plan.demand names {measure.site!r}, where there is no market.", "Name a market, or a group.")
        if measure not in self._measures:
            self._measures[measure] = self.block.model().totals.add()
        return self._measures[measure]


class Design(_Stage):
    """The first stage. Its `block` takes binaries, and rows on those and on `open`."""

    def open(self, site: str | None = None, technology: str | None = None, period: object = None) -> Any:
        """The number of matching facilities that operate, summed over the matching periods."""
        return self._total("open", site=site, technology=technology, period=period)


class Plan(_Stage):
    """Each plan. Its `block` takes continuous, binary and integer variables, and rows on anything."""

    def flow(
        self,
        origin: str | None = None,
        destination: str | None = None,
        mode: str | None = None,
        item: str | None = None,
        used: bool | None = None,
        period: object = None,
    ) -> Any:
        """The units on the matching lanes, by the period of leaving."""
        if used not in (None, True, False):
            _refuse(f"plan.flow has used={used!r}.", "Give True or False.")
        used = None if used is None else bool(used)
        return self._total("flow", site=origin, destination=destination, mode=mode, item=item, used=used, period=period)

    def quantity(self, activity: str, site: str | None = None, item: str | None = None, period: object = None) -> Any:
        """The sum of the matching rows of operations.csv."""
        _check_name("activity", activity, ACTIVITIES)
        return self._total(activity, site=site, item=item, period=period)

    def emissions(self, period: object = None) -> Any:
        return self._total("emissions", period=period)

    def demand(self, market: str | None = None, product: str | None = None, period: object = None) -> Any:
        """The scenario's demand, or the expected one under the static policy."""
        return self._total("demand", site=market, item=product, period=period)


def compile_rules(functions: Iterable[Callable[[Design, Plan], object]], network: Network) -> UserRules:
    """Raises InstanceError for whatever the methods cannot take, by the component's name."""
    model = pyo.ConcreteModel("rules")
    model.design, model.plan, model.totals = pyo.Block(), pyo.Block(), pyo.VarList()
    measures: dict[Measure, Any] = {}
    design, plan = Design(model.design, network, measures), Plan(model.plan, network, measures)
    for function in functions:
        earlier = {one.local_name: one for stage in (design, plan) for one in stage.block.component_objects()}
        function(design, plan)
        for name in (name for name, component in earlier.items() if component.parent_block() is None):
            _refuse(f"Two of the rules' functions add a component called {name}.", "Rename one of them.")
    for name in set(model.design.component_map()) & set(model.plan.component_map()):
        _refuse(f"Both the design and the plan have a component called {name}.", "Rename one of them.")
    for block in (model.design, model.plan):
        for component in block.component_objects(active=True):
            if component.ctype not in (pyo.Var, pyo.Constraint, *_HELPERS):
                remedy = "State it with variables and linear constraints, and any cost with pay()."
                _refuse(f"The component {component.local_name} is of the type {component.ctype.__name__}.", remedy)

    chosen, stated = (list(block.component_data_objects(pyo.Var)) for block in (model.design, model.plan))
    on_design: _Meanings = {id(variable): ("design", k) for k, variable in enumerate(chosen)}
    on_design |= {id(variable): ("measures", one) for one, variable in measures.items() if one.of == "open"}
    on_plan = on_design | {id(variable): ("plan", k) for k, variable in enumerate(stated)}
    on_plan |= {id(variable): ("measures", one) for one, variable in measures.items()}
    rules = UserRules(
        tuple(_variable(variable, model.design) for variable in chosen),
        tuple(_variable(variable, model.plan) for variable in stated),
        tuple(_rows(model.design, on_design)),
        tuple(_rows(model.plan, on_plan)),
        _linear(sum(design._payments), on_design, "design.pay"),
        _linear(sum(plan._payments), on_plan, "plan.pay"),
    )
    for variable in rules.design_variables:
        if not (variable.integer and 0 <= variable.limits[0] <= variable.limits[1] <= 1):
            _refuse(f"The variable {variable.name} of the design is not binary.", "Give it within=pyo.Binary.")
    return rules


# For the id of each Pyomo variable: the field of `Total` that its terms go to, and what stands for it there.
_Meanings = dict[int, tuple[str, Any]]


def _name(member: Any, block: Any) -> tuple[str, tuple[str, ...]]:
    index = member.index()
    key = () if index is None else index if isinstance(index, tuple) else (index,)
    return member.parent_component().getname(fully_qualified=True, relative_to=block), tuple(map(str, key))


def _variable(variable: Any, block: Any) -> UserVariable:
    component, key = _name(variable, block)
    integer = variable.is_integer()
    if not (integer or variable.is_continuous()):
        _refuse(f"The variable {component} is neither continuous, binary nor integer.", "Give it such a domain.")
    lower, upper = map(_limit, (variable.value,) * 2 if variable.fixed else variable.bounds)
    if integer:
        lower, upper = lower and float(math.ceil(lower)), upper and float(math.floor(upper))
    if lower is not None and upper is not None and lower > upper:
        _refuse(f"The bounds of the variable {component} leave it no value.", "Widen them.")
    return UserVariable(component, key, lower, upper, integer)


def _rows(block: Any, meanings: _Meanings) -> Iterable[UserRow]:
    for row in block.component_data_objects(pyo.Constraint, active=True):
        component, key = _name(row, block)
        lower, body, upper = row.to_bounded_expression()
        if not all(side is None or pyo.is_fixed(side) for side in (lower, upper)):
            _refuse(f"The constraint {component} has variables in an outer side of its range.", "Write it as two.")
        least, most = (None if side is None else _limit(pyo.value(side)) for side in (lower, upper))
        yield UserRow(component, key, least, most, _linear(body, meanings, f"The constraint {component}"))


def _linear(expression: Any, meanings: _Meanings, name: str) -> Total:
    form = generate_standard_repn(expression, quadratic=False)
    if not form.is_linear():
        remedy = "A total of the network, demand included, may only be multiplied by a number, and so may a variable."
        _refuse(f"{name} is not linear.", remedy)
    if not all(abs(number) <= _LARGEST for number in (form.constant, *form.linear_coefs)):
        _refuse(f"{name} holds a number that is undefined or above {_LARGEST:.0e}.", "Use one of a realistic size.")
    terms: dict[str, list[tuple[Any, float]]] = {"measures": [], "design": [], "plan": []}
    for variable, coefficient in zip(form.linear_vars, form.linear_coefs, strict=True):
        if id(variable) not in meanings:
            remedy = "What counts a plan's quantities, demand or variables belongs in plan.block or plan.pay."
            _refuse(f"{name} counts something that is not known at its stage, or is in neither block.", remedy)
        field, what = meanings[id(variable)]
        terms[field] += [(what, float(coefficient))] * bool(coefficient)
    return Total(float(form.constant), *map(tuple, terms.values()))


def _limit(value: float | None) -> float | None:
    return None if value is None or math.isinf(value) else float(value)


def _check_name(what: str, name: str, known: Sequence[str]) -> None:
    if name not in known:
        nearest = difflib.get_close_matches(name, known, n=1)
        listed = ", ".join(list(dict.fromkeys(known))[:12]) or "none"
        remedy = f"Did you mean {nearest[0]!r}?" if nearest else f"Among those that it has are: {listed}."
        _refuse(f"The rules name the {what} {name!r}, which the instance does not have.", remedy)


def _refuse(problem: str, remedy: str) -> NoReturn:
    raise InstanceError([Fault(problem, remedy)])
