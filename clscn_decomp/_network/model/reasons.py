"""How much of each commodity some cheapest plan moves, at most.

Take, among the cheapest plans, one that moves the least. Each unit in it is there for a reason:

- it is *pulled*: demand wants it, or a process that runs for another reason takes it in;
- it is *pushed*, and has to go somewhere: it came back, was in stock, or is a co-product;
- it is *forced*, which both pulls and pushes: it fills a minimum load, meets a rule's `least`, earns a subsidy, or is
  *filler*, which is there only to change the shares of an inflow.

Following those reasons through the recipes bounds each commodity. docs/model.md has the argument. In the few cases in
which nothing limits what is forced, a margin stands in for a proof, and a warning says so.
"""

import itertools
import logging
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from clscn_decomp._base.arrays import Bools, Floats, totals
from clscn_decomp._network.problem import FlowRule
from clscn_decomp._network.results.outcome import Activity

from .network import ProcessNetwork, room

logger = logging.getLogger(__name__)

_MARGIN = 10
_VAST = 1e4  # a bound this many times the guess that it stands in for would only mislead the solver
_CEILING = 1e30  # on a bound that keeps growing
_STEPS = 100  # through the recipes
_ROUNDS = 12  # of filler that calls for more filler
_MOST_SHARES = 12  # on one inflow, for trying all their sums
_CO_PRODUCTS = "co-products", "Give each process with several outputs a `most`, or its site a capacity."


class _Share(NamedTuple):
    """An inflow rule that filler can help to keep."""

    rule: FlowRule
    entering: Bools  # [arc]: those that count in B
    commodities: Bools  # those in B
    filler: float  # the most that it can call for, by the hard bounds


class Reasons:
    """`pulled` is [commodity, period], for that period and later ones. `runs` is [recipe, period], likewise.

    `pushed` and `forced` are [commodity], over the horizon.
    """

    pulled: Floats
    pushed: Floats
    runs: Floats

    def __init__(
        self,
        net: ProcessNetwork,
        flow: Floats,
        runs: Floats,
        created: Floats,
        demand: Floats,
        returns: Floats,
        allowance: float,
        unknown_rules: bool = False,
        carbon_cap: bool = False,
    ) -> None:
        """`flow`, `runs` and `created` are the hard bounds. Of each commodity, `allowance` is forced, with a margin."""
        self._net, self._runs, self._created, self._doubts = net, runs, created, set[tuple[str, str]]()
        self._weight = net.weight[net.arc_commodity]
        self._flow = np.minimum(flow, room(net.network.lanes.max_load[net.arc_lane], self._weight)[:, None])
        self._demand = np.zeros(net.shape[1:])
        self._demand[net.product] = demand.sum(axis=0)[:, ::-1].cumsum(axis=1)[:, ::-1]
        self._given = net.joining.sum(axis=(0, 2))
        self._given[net.used] = returns.sum(axis=(0, 2))
        self._most = totals(net.processes.recipe, runs.sum(axis=1), len(net.recipes))

        self.forced, paying = self._for_gain(carbon_cap)
        self._bought = np.full(net.shape[1], _MARGIN * allowance)  # forced, and perhaps out of a plant's own purchases
        if unknown_rules:  # they may ask for all that has a limit
            self._bought, paying = self._bought + self._limited(), np.isfinite(runs)
        self._forced_runs = totals(net.processes.recipe, np.where(paying, runs, 0).sum(axis=1), len(net.recipes))
        self.forced = self.forced + self._bought + self._for_minimums(demand)
        self._follow()
        self._add_filler()
        for cause, remedy in sorted(self._doubts):
            logger.warning(
                "Nothing limits the flow that %s can call for. It is capped at a level that is not proved to be "
                "harmless, so the bound is not proved either. %s",
                *(cause, remedy),
            )

    def _by_commodity(self, by_arc: Floats) -> Floats:
        return totals(self._net.arc_commodity, by_arc, self._net.shape[1])

    def _named(self, rule: FlowRule) -> Bools:
        """[commodity], with the scrap of its components."""
        return np.r_[rule.commodities, rule.commodities[self._net.component]]

    def _for_minimums(self, demand: Floats) -> Floats:
        """Minimum loads and each rule's `least`. A share of demand asks for more only beside another on that cell."""
        net, shares = self._net, np.zeros(demand.shape)
        minimum = net.network.lanes.min_load[net.arc_lane]
        forced = self._by_commodity(np.where(self._weight > 0, room(minimum, self._weight), 0) * net.periods)
        for rule in net.network.flow_rules:
            if rule.of is None and rule.least > 0:
                forced += rule.least * len(rule.periods) * self._named(rule)
            elif rule.of == "demand":
                shares[np.ix_(rule.sites[net.is_market], rule.commodities[net.product], rule.periods)] += 1
        forced[net.product] += ((shares - 1).clip(min=0) * demand).sum(axis=(0, 2))
        return forced

    def _for_gain(self, carbon_cap: bool) -> tuple[Floats, Bools]:
        """What moves for a negative cost or negative emissions, [commodity], and what runs for one, [entry, period].

        Without processors only returns and their parts can earn those, and they are all pushed already.
        """
        net, own, paying = self._net, self._net.processes, np.zeros(self._runs.shape, dtype=bool)
        if (processes := net.network.processes) is None:
            return np.zeros(net.shape[1]), paying
        user = np.flatnonzero(own.activity == Activity.PROCESS)
        paying[user] = (np.minimum(processes.unit_cost, processes.emissions) < 0)[own.facility[user], own.item[user]]
        subsidised, offsetting = np.zeros((2, len(net.origin)), dtype=bool)
        for charge in net.charges():
            where = net.destination if charge.at_destination else net.origin, net.item_of[net.arc_commodity]
            subsidised |= charge.where & (charge.cost[where] < 0).any(axis=1)
            offsetting |= charge.emissions is not None and charge.where & (charge.emissions[where] < 0).any(axis=1)
        flow = self._flow.sum(axis=1)
        gains = np.minimum(self._by_commodity(np.where(subsidised | offsetting, flow, 0)), self._created)
        if np.isfinite(gains).all():
            return gains, paying
        # No unlimited route gains, by the input rules, so one that does has some limit. But one that only costs may
        # be needed to keep a carbon cap.
        if carbon_cap and np.isinf(flow[offsetting]).any():
            self._doubts.add(("the carbon cap", "Give the sites with negative emissions a capacity."))
        return self._limited(), np.isfinite(self._runs)

    def _limited(self) -> Floats:
        """[commodity]: all flow that has a hard bound, or a rule's `most`."""
        caps = (rule for rule in self._net.network.flow_rules if rule.of is None and rule.most < np.inf)
        by_rules = sum(rule.most * len(rule.periods) * self._named(rule) for rule in caps)
        return self._by_commodity(_finite(self._flow).sum(axis=1)) + by_rules

    def _follow(self) -> None:
        """Co-products can call for each other without end: one is pushed into a process that pulls another."""
        self._doubts.discard(_CO_PRODUCTS)
        if self._settles(self._forced_runs, 2 * len(self._net.recipes) + 2):
            return
        self._settles(self._forced_runs, _STEPS, pulling=0 * self._given)
        self._settles(self._forced_runs, _STEPS, pulling=_MARGIN * self.pushed)
        guess = self.pulled, self.pushed, self.runs
        for forced_runs in (self._forced_runs, _finite(self._most)):  # or those with a hard limit all run up to it
            if self._settles(forced_runs, _STEPS, haste=1.05) and self.runs.max() <= _VAST * guess[2].max():
                return
        self.pulled, self.pushed, self.runs = guess
        self._doubts.add(_CO_PRODUCTS)

    def _settles(self, forced_runs: Floats, steps: int, haste: float = 1, pulling: Floats | None = None) -> bool:
        """Whether it comes to levels that call for no more. `pulling` stands in for the pushed flow that pulls."""
        recipes, most = self._net.recipes, self._most[:, None]
        gives, takes = recipes.clip(min=0), (-recipes).clip(min=0)
        per_output, per_input = (
            np.divide(1, part, out=np.zeros(part.shape), where=part > 0) for part in (gives, takes)
        )
        self.pulled, self.pushed = np.zeros(self._demand.shape), np.zeros(len(self._given))
        for _ in range(steps):
            for_outputs, for_inputs = per_output @ self.pulled, per_input @ self.pushed + forced_runs
            self.runs = np.minimum(for_outputs + for_inputs[:, None], most)
            # A run that is made for one output pushes only the others, and likewise for inputs.
            others = (for_outputs[:, :1] - per_output * self.pulled[:, 0]).clip(min=0) + for_inputs[:, None]
            pushed = self.forced + self._given + (gives * np.minimum(others, most)).sum(axis=0)
            pushed = np.minimum(pushed, self._created + self._bought)
            own = self.pushed if pulling is None else pulling
            others = ((per_input @ own + forced_runs)[:, None] - per_input * own).clip(min=0)
            pulled = self._demand + self.forced[:, None]
            for period, runs in enumerate(for_outputs.T):
                pulled[:, period] += (takes * np.minimum(runs[:, None] + others, most)).sum(axis=0)
            if (pulled <= self.pulled * (1 + 1e-9)).all() and (pushed <= self.pushed * (1 + 1e-9)).all():
                return True
            if pushed.max() > _CEILING:
                break
            self.pulled = np.where(pulled > self.pulled, haste * pulled, self.pulled)
            self.pushed = np.where(pushed > self.pushed, haste * pushed, self.pushed)
        return False

    def _add_filler(self) -> None:
        """By the hard bounds or, where the rules on some commodities have a `_factor`, from the other flow of those."""
        families: dict[tuple[bool, ...], list[_Share]] = defaultdict(list)
        for rule in self._net.network.flow_rules:
            if rule.of == "inflow" and (share := self._share(rule)).filler > 0:
                families[tuple(share.commodities)].append(share)
        if not families:
            return
        goods, shares, forced, bought = np.array(list(families)), list(families.values()), self.forced, self._bought
        hard = np.array([sum(share.filler for share in own) for own in shares])
        alone = (goods @ goods.T).sum(axis=1) == 1
        factor = np.array([self._factor(own) if free else np.inf for own, free in zip(shares, alone, strict=True)])

        def others(filler: Floats) -> Floats:
            """[family]: the flow that has other reasons, once there is this much filler."""
            self.forced, self._bought = forced + filler @ goods, bought + filler @ goods
            self._follow()
            return goods @ (self.pulled[:, 0] + self.pushed - 2 * filler @ goods)

        volume = goods @ (self.pulled[:, 0] + self.pushed)
        guess = _MARGIN * volume * [max(_largest_ratio(share.rule) for share in own) for own in shares]
        vast, bounded = hard > _VAST * guess, np.isfinite(factor)
        fallback = np.where(vast, guess, hard)
        filler = np.where(bounded, 0, fallback)
        for _ in range(_ROUNDS):  # the filler of one commodity can pull or push another
            needed = np.where(bounded, np.minimum(hard, (_finite(factor) - 1) * others(filler)), fallback)
            if (enough := (needed <= filler).all()) or needed.max() > _VAST * guess.max():
                break
            filler = np.where(needed > filler, 1.1 * needed, filler)
        if not enough:
            bounded[:] = False
            others(fallback)
        for family in np.flatnonzero(vast & ~bounded & (volume > 0)):
            name = max(shares[family], key=lambda share: share.filler).rule.name
            self._doubts.add((f"the rule {name!r}", "Give the sites at either end of its lanes a capacity."))

    def _share(self, rule: FlowRule) -> _Share:
        """Filler lies on the side of the rule that falls short, and lifts that no further than to its share."""
        net, own, named = self._net, self._net.processes, self._named(rule)
        entering = named[net.arc_commodity] & rule.sites[net.destination] & ~rule.sites[net.origin]
        buying = np.flatnonzero((own.activity == Activity.PURCHASE) & rule.sites[own.site])
        buying = buying[named[own.item[buying]]]
        matching, filler = np.isin(net.arc_lane[entering], rule.lanes), 0.0
        for t in rule.periods.tolist():
            leaving = t - net.delay[entering]
            flow = np.where(leaving >= 0, self._flow[np.flatnonzero(entering), leaving.clip(min=0)], 0)
            counted, rest = flow[matching].sum(), flow[~matching].sum() + self._runs[buying, t].sum()
            for share, side, other in ((rule.least, counted, rest), (1 - rule.most, rest, counted)):
                filler += min(side, other * share / (1 - share)) if 0 < share < 1 else 0.0
        commodities = np.isin(np.arange(net.shape[1]), np.r_[net.arc_commodity[entering], own.item[buying]])
        return _Share(rule, entering, commodities, filler)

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


def _largest_ratio(rule: FlowRule) -> float:
    return max(1 / (1 - share) for share in (rule.least, 1 - rule.most) if 0 < share < 1)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0)
