"""The points of a sweep, which of them are harder than which, and the order to solve them in."""

import itertools
import math
from collections import deque
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from clscn_decomp._base.errors import Fault, InstanceError
from clscn_decomp._base.options import Options, make_options

MOST_POINTS = 2000


class Point(NamedTuple):
    alpha: float
    beta: float
    carbon_price: float
    carbon_cap: float | None
    radius: float = 0.0
    risk_weight: float = 0.0

    @property
    def cap(self) -> float:
        return math.inf if self.carbon_cap is None else self.carbon_cap

    @property
    def name(self) -> str:
        """Of its result folder. It does not depend on the other points, so a grid can be extended."""
        price = f"_price-{setting_text(self.carbon_price)}" if self.carbon_price else ""
        cap = "" if self.carbon_cap is None else f"_cap-{setting_text(self.carbon_cap)}"
        radius = f"_radius-{setting_text(self.radius)}" if self.radius else ""
        risk = f"_risk-{setting_text(self.risk_weight)}" if self.risk_weight else ""
        return f"alpha-{setting_text(self.alpha)}_beta-{setting_text(self.beta)}{price}{cap}{radius}{risk}"


@dataclass(frozen=True)
class Grid:
    options: Options  # what the points share
    points: tuple[Point, ...]  # in the order of the table

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Grid":
        """`settings` are those of a solve, with a number or a list for each field of a Point. Raises InstanceError."""
        lists = {name: _distinct(name, settings[name]) for name in Point._fields}
        first = {**settings, **{name: values[0] for name, values in lists.items()}}
        faults: dict[str, Fault] = {}
        for name, value in ((name, value) for name, values in lists.items() for value in values):
            try:
                make_options(**first | {name: value})
            except InstanceError as error:
                faults |= {str(fault): fault for fault in error.faults}
        if (count := math.prod(map(len, lists.values()))) > MOST_POINTS:
            faults[""] = Fault(f"The lists make {count:,} points.", f"Shorten them to {MOST_POINTS:,} points or fewer.")
        if faults:
            raise InstanceError(list(faults.values()))
        points = itertools.starmap(Point, itertools.product(*lists.values()))
        ordered = sorted(
            points, key=lambda at: (at.carbon_price, -at.cap, at.radius, at.risk_weight, at.alpha, at.beta)
        )
        return cls(make_options(**first), tuple(ordered))

    @property
    def varied(self) -> list[str]:
        """The fields in which the points differ."""
        return [name for name in Point._fields if len({getattr(point, name) for point in self.points}) > 1]

    def options_at(self, point: Point) -> Options:
        return self.options.changed(**point._asdict())

    def relaxes(self, easier: Point, harder: Point) -> bool:
        """Whether `easier` allows every plan that `harder` does. The price and the risk weight have no part in that."""
        by_returns = easier.beta <= harder.beta or self.options.policy == "adaptive"
        # Any radius lifts the limit on surplus and its cost, so a radius of 0 neither relaxes nor tightens another.
        by_radius = 0 < easier.radius <= harder.radius or easier.radius == harder.radius
        return by_returns and by_radius and easier.alpha <= harder.alpha and easier.cap >= harder.cap

    def solving_order(self) -> list[Point]:
        """Easy points first, since they give bounds. Carbon and radius, which need a new model, vary least.

        Prices, risk weights and betas go from their ends inward. A point between two solved ones gets a bound and a
        plan from them, which often leave nothing to search for.
        """
        prices, weights, betas = (
            _ends_first(sorted({getattr(point, name) for point in self.points}))
            for name in ("carbon_price", "risk_weight", "beta")
        )

        def turn(at: Point) -> tuple[float, ...]:
            return prices[at.carbon_price], -at.cap, at.radius, weights[at.risk_weight], at.alpha, betas[at.beta]

        return sorted(self.points, key=turn)


def setting_text(value: float | None) -> str:
    """The shortest text that gives the number back."""
    return "none" if value is None else repr(float(value)).removesuffix(".0")


def _distinct(name: str, values: Any) -> list[Any]:
    """As Python's own floats, where they are numbers. `make_options` refuses anything else."""
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed or not all(isinstance(value, Hashable) for value in listed):
        raise InstanceError([Fault(f"The option {name} cannot be {values!r}.", "Give a number, or a list of some.")])
    return list(dict.fromkeys(float(v) if isinstance(v, Real) and not isinstance(v, bool) else v for v in listed))


def _ends_first(values: Sequence[float]) -> dict[float, int]:
    """Each value's turn: the first, the last, and then the middle of each stretch in between."""
    order, stretches = list(dict.fromkeys([values[0], values[-1]])), deque([values[1:-1]])
    while stretches:
        if stretch := stretches.popleft():
            middle = len(stretch) // 2
            order.append(stretch[middle])
            stretches += [stretch[:middle], stretch[middle + 1 :]]
    return {value: turn for turn, value in enumerate(order)}
