"""A hash of what an instance means."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from clscn_decomp._network.problem import Problem

# Spreadsheets keep 15 digits and platforms differ in the last bits of a sine, so only 32 of the 52 bits count.
_DROPPED_BITS = 20
_CHUNK = 1 << 20


def fingerprint(problem: Problem) -> str:
    """SHA-256 of the names, their order and the resolved numbers, whichever form of file held them.

    A field that is at its declared default is left out, so adding an optional one changes no existing hash.
    """
    problem, digest = problem.as_stated(), hashlib.sha256()
    rules = tuple(dataclasses.replace(rule, row=0) for rule in problem.network.flow_rules)  # a title row shifts them
    network = dataclasses.replace(problem.network, flow_rules=rules)
    for part in _parts(dataclasses.replace(problem, network=network, warnings=(), restriction=None, case=None)):
        digest.update(part)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        fields = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        yield from _parts({field.name: content for field, content in fields if not _is_default(field, content)})
    elif isinstance(value, Mapping):
        yield b"{"
        for key in sorted(value):
            yield from _parts(key)
            yield from _parts(value[key])
        yield b"}"
    elif isinstance(value, np.ndarray | float | int):
        yield from _number_parts(np.asarray(value))
    elif isinstance(value, tuple) and not all(isinstance(entry, str) for entry in value):
        yield from _parts(dict(enumerate(value)))
    else:
        yield json.dumps(value).encode()


def _is_default(field: "dataclasses.Field[Any]", value: object) -> bool:
    default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    if isinstance(value, tuple):
        return value == default
    return value is default or (type(value) is type(default) and bool(np.all(value == default)))


def _number_parts(array: np.ndarray) -> Iterator[bytes]:
    yield repr(array.shape).encode()
    flat = array.ravel()
    for start in range(0, len(flat), _CHUNK):
        numbers = flat[start : start + _CHUNK].astype("<f8") + 0.0  # adding 0 turns -0 into 0
        numbers[np.isnan(numbers)] = np.nan
        yield ((numbers.view("<u8") + (1 << _DROPPED_BITS - 1)) >> _DROPPED_BITS).tobytes()
