"""How much of each commodity some cheapest plan moves, at most.

Take, among the cheapest plans, one that moves the least. Each unit in it is there for a reason:

- it is *pulled*: demand wants it, or a process that runs for another reason takes it in;
- it is *pushed*, and has to go somewhere: it came back, was in stock, or is a co-product;
- it is *forced*, which both pulls and pushes: it fills a minimum load, meets a rule's `least`, earns a subsidy, helps
  a user's rule, or is *filler*, which is there only to change the shares of an inflow.

A unit with none of these reasons could be taken out of the plan at no cost. So following the reasons through the
recipes gives a bound for each commodity. Where the data do not limit what a reason forces, `proof.py` finds a limit.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, totals
from clscn_decomp._engine.program import NONE
from clscn_decomp._network.problem import FlowRule
from clscn_decomp._network.results.outcome import Activity

from .network import ProcessNetwork, room
from .sums import grid
from .uncertainty import Cells

if TYPE_CHECKING:
    from .bounds import Bounds

UNLIMITED = 1e30  # stands in for an infinite amount, so that arithmetic with it stays defined
LARGE = 1e4  # an amount of this many times all demand, returns and stock is worth a search for a smaller one
_STEPS = 100  # the most passes through recipes that feed each other
_ROUNDS = 12  # the most times that filler may call for more filler, before its hard bound is taken
_MOST_SHARES = 12  # rules with a `least` on one inflow; with more, it would take too long to try all their sums
_LIMIT_THE_LANES = "Give its lanes a max_load, or the sites at their ends a capacity, of a size that they could use."


@dataclass(frozen=True, eq=False)
class Reason:
    """Why a plan may move more than demand asks for: where, and at most how much over the whole horizon."""

    cause: str  # for the message that refuses an instance in which nothing limits it
    arcs: Bools  # on which it may force flow
    moved: Floats  # [commodity]: the most that it forces
    entries: Bools | bool = False  # the entries of the processes that it may force to run
    runs: Floats | float = 0.0  # [recipe]: the most runs that it forces
    kept: Bools | bool = False  # [commodity]: those of which it may force stock or a surplus
    buys: bool = False  # it may force plants to buy more than their production takes
    # It comes from negative costs, an inflow rule, offsets under a carbon cap or a user's rules. A model without those
    # costs and rows does not have it.
    open_ended: bool = False
    remedy: str = _LIMIT_THE_LANES

    @property
    def size(self) -> float:
        return float(max(self.moved.max(), np.max(self.runs)))

    def at_most(self, amount: float) -> "Reason":
        return replace(self, moved=np.minimum(self.moved, amount), runs=np.minimum(self.runs, amount))


Limit = Callable[[Reason], Reason]  # gives the same reason with finite amounts


class _Share(NamedTuple):
    """An inflow rule that filler can help to keep. Its *base* is the inflow of which it takes a share."""

    rule: FlowRule
    entering: Bools  # [arc]: those that count in the base
    buying: Bools  # [entry]: the purchases that count in it
    commodities: Bools  # [commodity]: those in the base
    filler: float  # the most that it can call for, by the hard bounds


def usual_amount(net: ProcessNetwork, cells: Cells) -> float:
    """All demand, returns and opening stock, by which to judge whether another amount is large."""
    return max(1.0, float(cells.demand.sum() + cells.returns.sum() + net.joining.sum()))


class Movement:
    """The most that some cheapest plan moves. `reasons` lists all that make up what is `forced`."""

    pulled: Floats  # [commodity, period]: for that period and all later ones
    runs: Floats  # [recipe, period]: likewise
    pushed: Floats  # [commodity], over the horizon; it includes what is forced

    def __init__(
        self,
        net: ProcessNetwork,
        cells: Cells,
        hard: "Bounds",
        further: Sequence[Reason],
        limit: Limit,
        carbon_cap: bool,
    ) -> None:
        """`further` are reasons that the tables do not show, such as those of a user's rules."""
        self._net, self._cells, self._hard, self._limit = net, cells, hard, limit
        self._weight = net.weight[net.arc_commodity]
        self._flow = np.minimum(hard.flow, room(net.network.lanes.max_load[net.arc_lane], self._weight)[:, None])
        demand, owed, returns = (
            part.reshape(-1, len(net.product), net.periods).sum(axis=0)
            for part in (cells.demand, cells.late_arrivals, cells.returns)
        )
        self._demand = np.zeros(net.shape[1:])
        self._demand[net.product] = demand[:, ::-1].cumsum(axis=1)[:, ::-1] + owed
        self._given = net.joining.sum(axis=(0, 2))
        self._given[net.used] = returns.sum(axis=1)
        self._most = self._by_recipe(np.ones(len(hard.runs), dtype=bool))
        self._co_products: Reason | None = None

        self.reasons = [limit(reason) for reason in (*self._minimums(), *self._gains(carbon_cap), *further)]
        self._follow(self.reasons)
        self._add_filler()
        if self._co_products is not None:
            self.reasons.append(self._co_products.at_most(float(self.runs.max())))

    def _by_commodity(self, by_arc: Floats) -> Floats:
        return totals(self._net.arc_commodity, by_arc, self._net.shape[1])

    def _by_recipe(self, entries: Bools) -> Floats:
        """The hard bounds on the runs of these entries."""
        runs = np.where(entries, self._hard.runs.sum(axis=1), 0)
        return totals(self._net.processes.recipe, runs, len(self._net.recipes))

    def _arcs_of(self, rule: FlowRule) -> Bools:
        net = self._net
        return np.isin(net.arc_lane, rule.lanes) & net.with_scrap(rule.commodities)[net.arc_commodity]

    def _minimums(self) -> Iterator[Reason]:
        """Minimum loads, and each rule's `least` in units or as a share of demand."""
        net, cells = self._net, self._cells
        filling = np.where(self._weight > 0, room(net.network.lanes.min_load[net.arc_lane], self._weight), 0)
        remedy = "Leave out a lane that is not to be used, in place of giving it a huge min_load."
        yield Reason("the minimum loads", filling > 0, self._by_commodity(filling * net.periods), remedy=remedy)
        shares = np.zeros((len(net.network.markets), len(net.product), net.periods))
        for rule in net.network.flow_rules:
            if rule.of is None and rule.least > 0:
                moved = rule.least * len(rule.periods) * net.with_scrap(rule.commodities)
                yield Reason(f"the rule {rule.name!r}", self._arcs_of(rule), moved)
            elif rule.of == "demand":
                shares[np.ix_(rule.sites[net.is_market], rule.commodities[net.product], rule.periods)] += 1
        # Each rule on a cell's demand may force that demand once more. The first forces nothing beyond the demand
        # itself, unless the plan may prefer to throw away what it delivers.
        beyond = (shares.ravel() - ~cells.fickle).clip(min=0) * cells.demand
        yield Reason("the rules of demand", net.is_market[net.destination], totals(cells.product, beyond, net.shape[1]))

    def _gains(self, carbon_cap: bool) -> Iterator[Reason]:
        """What moves or runs for a negative cost or for negative emissions.

        Without processors, only returns and their parts can earn these, and all of those count as pushed already.
        """
        net, processes = self._net, self._net.processes
        if (stated := net.network.processes) is None:
            return
        paying, user = np.zeros(len(processes.site), dtype=bool), processes.activity == Activity.PROCESS
        lowest = np.minimum(stated.unit_cost, stated.emissions).min(axis=2)
        paying[user] = lowest[processes.facility[user], processes.item[user]] < 0
        arc, period = grid(*self._flow.shape)
        shipping, nowhere = np.full(len(arc), Activity.SHIP), np.full(len(arc), NONE)
        charges = net.charges(shipping, net.arc_lane[arc], net.carried[arc], period, nowhere)
        subsidised, offsetting = np.zeros((2, len(net.origin)), dtype=bool)
        subsidised[arc[charges.entry[charges.cost < 0]]] = offsetting[arc[charges.entry[charges.emissions < 0]]] = True
        flow, arcs = self._flow.sum(axis=1), subsidised | offsetting
        moved = np.minimum(self._by_commodity(np.where(arcs, flow, 0)), self._hard.created)
        remedy = "Give the sites and processes that earn them a capacity or a `most`, of a size that they could use."
        gains = Reason(
            "negative costs or emissions", arcs, moved, paying, self._by_recipe(paying), open_ended=True, remedy=remedy
        )
        # An instance with a route that gains without limit is refused on reading. So each gaining route runs into some
        # limit, and the sum of all finite limits bounds it. That argument fails for a route that costs money and is
        # used only because its negative emissions help to keep a carbon cap.
        if np.isinf(moved).any() and not (carbon_cap and np.isinf(flow[offsetting]).any()):
            caps = (rule for rule in net.network.flow_rules if rule.of is None and rule.most < np.inf)
            moved = self._by_commodity(_finite(self._flow).sum(axis=1))
            moved += sum(rule.most * len(rule.periods) * net.with_scrap(rule.commodities) for rule in caps)
            runs = totals(processes.recipe, _finite(self._hard.runs).sum(axis=1), len(net.recipes))
            if (limited := replace(gains, moved=moved, runs=runs)).size <= LARGE * usual_amount(net, self._cells):
                gains = limited
        yield gains

    def _follow(self, reasons: Sequence[Reason]) -> None:
        """Work out what these reasons pull and push.

        Co-products can call for each other without end: one is pushed into a process that pulls another. Only a limit
        on the runs that have several outputs stops that.
        """
        net, recipes = self._net, self._net.recipes
        self.forced, self._bought = np.zeros((2, net.shape[1]))
        forced_runs = np.zeros(len(recipes))
        purchases = totals(net.processes.recipe, 1.0 * (net.processes.activity == Activity.PURCHASE), len(recipes))
        for reason in reasons:
            self.forced += reason.moved
            forced_runs += reason.runs
            if reason.buys:
                self._bought += reason.moved + (reason.runs * (purchases > 0)) @ recipes
        if self._co_products is None:
            if self._settles(forced_runs, 2 * len(recipes) + 2, haste=1):
                return
            several = (recipes > 0).sum(axis=1) > 1
            entries, remedy = several[net.processes.recipe], "Give each process with several outputs a `most`."
            nowhere, nothing = np.zeros(len(net.origin), dtype=bool), np.zeros(net.shape[1])
            unlimited = Reason("co-products", nowhere, nothing, entries, self._by_recipe(entries), remedy=remedy)
            self._co_products = self._limit(unlimited)
            self._most = np.where(several, self._co_products.runs, self._most)
        if not self._settles(forced_runs, _STEPS, haste=1.05):
            settled = self._settles(forced_runs + self._co_products.runs, 4 * len(recipes) + 4, haste=1)
            assert settled, "no chain of recipes leads from an item back to itself"

    def _settles(self, forced_runs: Floats, steps: int, haste: float) -> bool:
        """Raise what is pulled and pushed until it calls for no more. Returns whether that took at most `steps`.

        Each step overshoots by the factor `haste`, so that amounts that only creep toward a limit get past it.
        """
        recipes, most = self._net.recipes, self._most[:, None]
        gives, takes = recipes.clip(min=0), (-recipes).clip(min=0)
        per_output, per_input = (np.divide(1, one, out=np.zeros(one.shape), where=one > 0) for one in (gives, takes))
        self.pulled, self.pushed = np.zeros(self._demand.shape), np.zeros(len(self._given))
        for _ in range(steps):
            for_outputs, for_inputs = per_output @ self.pulled, per_input @ self.pushed + forced_runs
            self.runs = np.minimum(for_outputs + for_inputs[:, None], most)
            # A run that is made for one output pushes only the others, and one made for an input pulls only the others.
            others = _without_each(per_output * self.pulled[:, 0]) + for_inputs[:, None]
            pushed = self.forced + self._given + (gives * np.minimum(others, most)).sum(axis=0)
            pushed = np.minimum(pushed, self._hard.created + self._bought)
            others = _without_each(per_input * self.pushed) + forced_runs[:, None]
            pulled = self._demand + self.forced[:, None]
            for period, runs in enumerate(for_outputs.T):
                pulled[:, period] += (takes * np.minimum(runs[:, None] + others, most)).sum(axis=0)
            if (pulled <= self.pulled * (1 + 1e-9)).all() and (pushed <= self.pushed * (1 + 1e-9)).all():
                return True
            if pushed.max() > UNLIMITED**4:
                break
            self.pulled = np.where(pulled > self.pulled, haste * pulled, self.pulled)
            self.pushed = np.where(pushed > self.pushed, haste * pushed, self.pushed)
        return False

    def _add_filler(self) -> None:
        """Add a reason for the filler of each set of commodities that inflow rules are about.

        Where the rules have a finite `_factor`, the filler is bounded by the flow that has other reasons. Elsewhere it
        is bounded by the hard bounds.
        """
        families: dict[tuple[bool, ...], list[_Share]] = defaultdict(list)
        for rule in self._net.network.flow_rules:
            if rule.of == "inflow" and (share := self._share(rule)).filler > 0:
                families[tuple(share.commodities)].append(share)
        if not families:
            return
        goods, reasons = np.array(list(families)), [_filler(shares) for shares in families.values()]
        alone = (goods @ goods.T).sum(axis=1) == 1
        factor = np.where(alone, [self._factor(shares) for shares in families.values()], np.inf)
        bounded = np.isfinite(factor)
        reasons = [
            reason if by_factor else self._limit(reason) for reason, by_factor in zip(reasons, bounded, strict=True)
        ]
        most = np.array([reason.size for reason in reasons]).clip(max=UNLIMITED)

        filler = np.where(bounded, 0, most)
        for _ in range(_ROUNDS):  # the filler of one commodity can pull or push another
            self._follow([*self.reasons, *map(Reason.at_most, reasons, filler)])
            for_other_reasons = goods @ (self.pulled[:, 0] + self.pushed - 2 * filler @ goods).clip(min=0)
            needed = np.where(bounded, np.minimum(most, (_finite(factor) - 1) * for_other_reasons), most)
            if (needed <= filler).all():
                break
            filler = np.where(needed > filler, 1.1 * needed, filler)
        else:
            filler = most
        for reason, amount, by_factor in zip(reasons, filler, bounded, strict=True):
            self.reasons.append(self._limit(reason.at_most(amount)) if by_factor else reason)
        self._follow(self.reasons)

    def _share(self, rule: FlowRule) -> _Share:
        """A rule divides an inflow in two. Filler lifts the part that falls short, and no further than to its share."""
        net, processes, named = self._net, self._net.processes, self._net.with_scrap(rule.commodities)
        entering = named[net.arc_commodity] & rule.sites[net.destination] & ~rule.sites[net.origin]
        buying = (processes.activity == Activity.PURCHASE) & rule.sites[processes.site]
        buying[buying] = named[processes.item[buying]]
        matching, filler = np.isin(net.arc_lane[entering], rule.lanes), 0.0
        for t in rule.periods.tolist():
            leaving = t - net.delay[entering]
            flow = np.where(leaving >= 0, self._flow[np.flatnonzero(entering), leaving.clip(min=0)], 0)
            counted, rest = flow[matching].sum(), flow[~matching].sum() + self._hard.runs[buying, t].sum()
            for share, side, other in ((rule.least, counted, rest), (1 - rule.most, rest, counted)):
                filler += min(side, other * share / (1 - share)) if 0 < share < 1 else 0.0
        commodities = np.isin(np.arange(net.shape[1]), np.r_[net.arc_commodity[entering], processes.item[buying]])
        return _Share(rule, entering, buying, commodities, filler)

    def _factor(self, shares: list[_Share]) -> float:
        """An inflow is at most this many times its flow that has other reasons, or inf.

        Preconditions: no unit can count in two inflows, or twice in one; and two rules on one inflow match the same
        lanes or none in common. Filler is then of use only while some `most` is tight on flow that has other reasons,
        or while all filler is in sets of lanes whose `least` are tight and sum to less than 1.
        """
        net, inflows = self._net, defaultdict(list)
        carrying, entering = shares[0].commodities[net.arc_commodity], np.any([one.entering for one in shares], axis=0)
        places = np.unique([share.rule.sites for share in shares], axis=0)
        reached = places.sum(axis=0) > 0
        while not reached[onward := net.destination[carrying & reached[net.origin]]].all():
            reached[onward] = True
        if (entering & reached[net.origin]).any() or places.sum(axis=0).max() > 1:
            return np.inf
        for share in shares:
            for t in share.rule.periods.tolist():
                inflows[share.rule.sites.tobytes(), t].append(share.rule)
        factor = max(1 / share.rule.most if 0 < share.rule.most < 1 else 1.0 for share in shares)
        for rules in inflows.values():
            lanes, sums = {frozenset(rule.lanes.tolist()) for rule in rules}, [0.0]
            least = [rule.least for rule in rules if rule.least > 0]
            if len(least) > _MOST_SHARES or any(one & other for one, other in itertools.combinations(lanes, 2)):
                return np.inf
            for one in least:
                sums += [total + one for total in sums if total + one < 1 - 1e-9]
            factor = max(factor, 1 / (1 - max(sums)))
        return factor


def _filler(shares: list[_Share]) -> Reason:
    """The filler that the rules on one set of commodities can call for, by the hard bounds."""
    arcs, entries = (np.any([getattr(share, name) for share in shares], axis=0) for name in ("entering", "buying"))
    moved = np.where(shares[0].commodities, sum(share.filler for share in shares), 0)
    name = max(shares, key=lambda share: share.filler).rule.name
    return Reason(f"the rule {name!r}", arcs, moved, entries, buys=True, open_ended=True)


def _without_each(terms: Floats) -> Floats:
    """[row, column]: the sum of the row's other terms. Subtracting each from the total would lose the small ones."""
    padded = np.pad(terms, ((0, 0), (1, 1)))
    return padded.cumsum(axis=1)[:, :-2] + padded[:, ::-1].cumsum(axis=1)[:, -3::-1]


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0)
