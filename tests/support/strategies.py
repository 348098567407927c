"""Strategies that take small programs down the ways that are meant for large ones."""

from dataclasses import replace

from clscn_decomp._engine.strategy import AGGREGATE, ALL_LINKS, FIX_AND_OPTIMISE, MEAN_VALUE, mean_value_can_guide

AS_IF_LARGE = {"on": [MEAN_VALUE, AGGREGATE, FIX_AND_OPTIMISE], "price_columns": True}


def changed(strategy, program, on=(), off=(), **fields):
    """Parts that are switched `on` stay off where the program does not allow them."""
    impossible = set() if mean_value_can_guide(program) else {MEAN_VALUE, AGGREGATE, ALL_LINKS}
    impossible |= set() if program.structure.aggregation else {AGGREGATE}
    return replace(strategy, parts=(strategy.parts | set(on)) - set(off) - impossible, **fields)
