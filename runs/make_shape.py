"""Write an instance whose shape is far from those of `clscn generate`.

    python runs/make_shape.py wide DIR --seed 1 [--scenarios 100]

Sites lie at random in a square of about 900 km and are fully connected. Markets and products differ widely in size.
"""

import argparse
import csv
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Shape:
    plants: int = 3
    dcs: int = 8
    markets: int = 20
    collection: int = 4
    recycling: int = 2
    products: int = 3
    components: int = 3
    periods: int = 4
    scenarios: int = 100
    fixed_share: float = 0.12  # roughly, of the total cost
    slack: float = 3  # all candidates' capacity over the peak need
    single_source: bool = False


SHAPES = {
    "plain": Shape(scenarios=1000),
    "tight": Shape(
        plants=8, dcs=30, markets=60, collection=8, recycling=3, products=2, periods=2, fixed_share=0.42, slack=1.5
    ),
    "wide": Shape(plants=5, dcs=50, markets=1000, collection=10, products=2, periods=2, slack=4),
    "catalogue": Shape(dcs=6, markets=15, products=200, components=20, periods=3),
    "weekly": Shape(periods=52),
    "single": Shape(dcs=10, markets=30, products=2, periods=2, scenarios=500, slack=2, single_source=True),
}


def write(folder: Path, table: str, header: str, rows: Iterable[Sequence[object]]) -> None:
    with (folder / f"{table}.csv").open("w", newline="") as file:
        out = csv.writer(file, lineterminator="\n")
        out.writerow(header.split())
        out.writerows(rows)


def make(folder: Path, shape: Shape, seed: int) -> None:
    rng = np.random.default_rng([seed, 0])

    def draw(low: float, high: float) -> float:
        return round(float(rng.uniform(low, high)), 3)

    season = 1 + 0.25 * np.sin(np.arange(shape.periods) * 2 * np.pi / max(shape.periods, 4))
    mean = 100 * rng.lognormal(0, 0.6, (shape.markets, 1, 1)) * rng.lognormal(0, 0.5, (1, shape.products, 1)) * season
    peak, fixed = 1.65 * mean.sum(axis=(0, 1)).max(), shape.fixed_share / (1 - shape.fixed_share) * 70 * mean.sum()
    markets, goods, parts = (
        [f"{letter}{k + 1}" for k in range(count)]
        for letter, count in (("M", shape.markets), ("I", shape.products), ("N", shape.components))
    )
    sites = [(m, "market", "", "", draw(44, 52), draw(2, 14), "yes" if shape.single_source else "") for m in markets]
    for kind, letter, count, need, share in (
        ("plant", "P", shape.plants, peak, 0.35),
        ("dc", "D", shape.dcs, peak, 0.55),
        ("collection", "J", shape.collection, 0.2 * peak, 0.03),
        ("recycling", "R", shape.recycling, 0.9 * peak, 0.02),
        ("disposal", "W", 2, 0.3 * peak, 0.005),
    ):
        for k in range(count):
            size = draw(0.6, 1.4)
            cost = fixed * share * shape.slack / count * size**0.8 * draw(0.85, 1.15)
            sites.append(
                (
                    f"{letter}{k + 1}",
                    kind,
                    round(cost),
                    round(need * shape.slack / count * size),
                    draw(44, 52),
                    draw(2, 14),
                    "",
                )
            )
    write(folder, "sites", "site kind fixed_cost capacity lat lon single_source", sites)
    write(
        folder,
        "products",
        "product volume weight shortage_cost",
        [(i, 1, draw(0.1, 0.3), draw(120, 200)) for i in goods],
    )
    write(folder, "components", "component recyclable_fraction weight", [(n, 0.7, 0.03) for n in parts])
    write(
        folder,
        "bom",
        "product component quantity",
        [(i, n, rng.integers(1, 3)) for i in goods for n in rng.choice(parts, 3, replace=False)],
    )
    write(folder, "returns", "age fraction", [(0, 0.1), (1, 0.2)])
    activities = {
        "purchase": ("plant", 5, 7),
        "produce": ("plant", 3, 6),
        "hold_component": ("plant", 0.1, 0.3),
        "hold_product": ("dc", 0.5, 1.5),
        "collect": ("collection", 0.5, 1),
        "recycle": ("recycling", 0.3, 0.6),
        "dispose": ("disposal", 0.2, 0.5),
    }
    write(
        folder,
        "costs",
        "activity site unit_cost",
        [
            (activity, site[0], draw(low, high))
            for activity, (kind, low, high) in activities.items()
            for site in sites
            if site[1] == kind
        ],
    )
    write(folder, "modes", "mode cost_per_ton_km", [("truck", 0.1)])

    noise, cells = np.random.default_rng([seed, 1]), list(product(markets, goods, range(1, shape.periods + 1)))
    write(
        folder,
        "demand",
        "scenario market product period quantity",
        (
            (f"s{s + 1}", *cell, q)
            for s in range(shape.scenarios)
            for cell, q in zip(
                cells,
                (mean * np.exp(0.14 * (noise.standard_normal() + noise.standard_normal(mean.shape))))
                .round(1)
                .ravel()
                .tolist(),
                strict=True,
            )
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scenarios", type=int, help="in place of the shape's own number; the network stays the same")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    make(args.folder, replace(SHAPES[args.shape], scenarios=args.scenarios or SHAPES[args.shape].scenarios), args.seed)


if __name__ == "__main__":
    main()
