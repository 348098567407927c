"""The benchmark families: what sets each apart, and the names of its sites and periods.

`paper` has the sizes and parameter ranges of Pei and Li's example. The other two keep those ranges on larger networks.
"""

from dataclasses import dataclass

PRODUCTS = ("I1", "I2", "I3", "I4")
COMPONENTS = ("N1", "N2", "N3", "N4", "N5", "N6")

_PREFIX = {
    "plant": "P",
    "dc": "D",
    "market": "C",
    "collection": "J",
    "recycling": "R",
    "disposal": "W",
    "technology": "H",
    "period": "",
}


@dataclass(frozen=True)
class Family:
    """The defaults are those of the larger networks."""

    sizes: tuple[int, ...]  # plants, DCs, markets, collection, recycling and disposal sites, technologies, periods
    fixed_cost_scale: int = 10  # so that the design carries a real share of the cost
    shortage_cost: tuple[float, float] = (580, 620)
    purchase_cost: tuple[float, float] = (13, 15)
    # name, cost per ton-km, whether it has a minimum load
    modes: tuple[tuple[str, float, bool], ...] = (("van", 0.16, False), ("truck", 0.11, True))

    def names(self, what: str) -> list[str]:
        """The sites of a kind, the technologies or the periods."""
        count = dict(zip(_PREFIX, self.sizes, strict=True))[what]
        return [f"{_PREFIX[what]}{k + 1}" for k in range(count)]


FAMILIES = {
    "paper": Family(
        sizes=(2, 3, 5, 5, 3, 2, 2, 3),
        fixed_cost_scale=1,
        shortage_cost=(480, 520),
        purchase_cost=(11, 13),
        modes=(("heavy", 0.125, True), ("mid", 0.118, True), ("light", 0.110, True)),
    ),
    "regional": Family(sizes=(8, 10, 20, 12, 4, 3, 2, 4)),
    "national": Family(sizes=(20, 25, 50, 30, 10, 5, 3, 6)),
}
