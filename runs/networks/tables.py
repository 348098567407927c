"""What the generators of this folder share: the command line, and writing tables."""

import argparse
import csv
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np

Write = Callable[[str, str, Iterable[Sequence[object]]], None]  # a table's name, its header and its rows


def main(
    description: str | None,
    network: Callable[[Write, np.random.Generator], np.ndarray],
    scenarios: Callable[[Write, np.ndarray, int, np.random.Generator], None],
) -> None:
    """`network` returns the markets' sizes. The network of a seed is the same for any number of scenarios."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scenarios", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    def write(table: str, header: str, rows: Iterable[Sequence[object]]) -> None:
        with (args.folder / f"{table}.csv").open("w", newline="") as file:
            csv.writer(file, lineterminator="\n").writerows([header.split(), *rows])

    sizes = network(write, np.random.default_rng([args.seed, 0]))
    scenarios(write, sizes, args.scenarios, np.random.default_rng([args.seed, 1]))


def spread_out(places: np.ndarray, count: int, rng: np.random.Generator) -> list[int]:
    """Some of the places, each as far as can be from those before it."""
    chosen = [int(rng.integers(len(places)))]
    while len(chosen) < count:
        chosen.append(int(np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1).argmax()))
    return chosen
