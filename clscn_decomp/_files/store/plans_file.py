"""The scenario plans as Parquet, one batch at a time. pyarrow is slow to import, so import this module late."""

import shutil
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from clscn_decomp._network.results.record import Labels, ScenarioPlans, Table

from .layout import damaged
from .migrations import used_column
from .parquet_parts import Joiner

_NAME_COLUMNS = list(ScenarioPlans._fields[:-2])
_NAME = pa.dictionary(pa.int32(), pa.string())
_SCHEMA = pa.schema([*((name, _NAME) for name in _NAME_COLUMNS), ("quantity", pa.float64()), ("used", pa.int8())])
_SETTINGS = {
    "store_schema": False,  # so that other readers see names as plain text
    "use_dictionary": [*_NAME_COLUMNS, "used"],
    "write_statistics": ["scenario"],
    "write_page_checksum": True,
    "write_page_index": False,
}
_IN_MEMORY = 1 << 22  # bytes


def encode(batch: ScenarioPlans | None) -> bytes:
    """As a Parquet file of at most one row group, which any rank can make and send."""
    with pq.ParquetWriter(sink := pa.BufferOutputStream(), _SCHEMA, **_SETTINGS) as writer:
        if batch is not None and (rows := len(batch.quantity)):
            columns = [_to_arrow(getattr(batch, column)) for column in _NAME_COLUMNS]
            columns.append(_array(pa.float64(), rows, None, batch.quantity.astype(float)))
            columns.append(_array(pa.int8(), rows, None, batch.used.astype(np.int8)))
            writer.write_table(pa.Table.from_arrays(columns, schema=_SCHEMA), row_group_size=rows)
    return sink.getvalue().to_pybytes()


class EncodedPlans(Joiner):
    """Plans as Parquet, in a temporary file that is gone when they are. `add` each encoded batch, then `finish`."""

    def __init__(self) -> None:
        self.file = SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, _discard, self.file)
        super().__init__(self.file, encode(None))

    @classmethod
    def copied_from(cls, path: Path) -> "EncodedPlans":
        """From a file that `write_plans` made, which may then be removed."""
        plans = cls()
        plans.file.seek(0)
        with path.open("rb") as source:
            shutil.copyfileobj(source, plans.file)
        return plans

    def __iter__(self) -> Iterator[ScenarioPlans]:
        return _batches(pq.ParquetFile(self.file, read_dictionary=_NAME_COLUMNS), {})


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing a file that has filled the disk fails once more
        file.close()


def write_plans(batches: Iterable[ScenarioPlans], path: Path) -> None:
    if isinstance(batches, EncodedPlans):
        batches.file.seek(0)
        with path.open("wb") as file:
            shutil.copyfileobj(batches.file, file)
    else:
        with writing_plans(path) as add:
            for batch in batches:
                add(encode(batch))


@contextmanager
def writing_plans(path: Path) -> Iterator[Callable[[bytes], None]]:
    """Gives the function that appends an encoded batch."""
    with path.open("wb") as file:
        joiner = Joiner(file, encode(None))
        yield joiner.add
        joiner.finish()


@dataclass(frozen=True)
class StoredPlans:
    """The plans in a file. `locate` finds it anew for each pass, as finishing an interrupted write moves it."""

    locate: Callable[[], Path]
    design: Table  # of the same result

    def __post_init__(self) -> None:
        with _opened(self.locate()):
            pass  # so that a truncated file is reported at once

    def __iter__(self) -> Iterator[ScenarioPlans]:
        with _opened(self.locate()) as file:
            yield from _batches(file, self.design)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as source:
            footer = pq.read_metadata(source)
            if missing := [column for column in ScenarioPlans._fields[:-1] if column not in footer.schema.names]:
                raise damaged(path, f"The file lacks the columns {', '.join(missing)}.")
            yield pq.ParquetFile(
                source, metadata=footer, read_dictionary=_NAME_COLUMNS, page_checksum_verification=True
            )
    except (OSError, UnicodeError, pa.ArrowException) as error:
        raise damaged(path, f"The file cannot be read as Parquet: {str(error).strip().rstrip('.')}.") from error


def _batches(file: Any, design: Table) -> Iterator[ScenarioPlans]:
    for table in _whole_scenarios(file):
        names = {column: _to_labels(table[column]) for column in _NAME_COLUMNS}
        numbers = {name: table[name].cast(pa.float64()).to_numpy() for name in table.column_names if name not in names}
        used = numbers["used"] if "used" in numbers else used_column(names["site"], design)
        yield ScenarioPlans(**names, quantity=numbers["quantity"], used=used)


def _whole_scenarios(file: Any) -> Iterator[Any]:
    """The row groups, joined where a scenario runs on into the next, as in a file that another program saved."""
    waiting: list[Any] = []
    columns = [column for column in ScenarioPlans._fields if column in file.schema.names]
    for index in range(file.num_row_groups):
        group = file.read_row_group(index, columns=columns, use_threads=False)
        if not group.num_rows:
            continue
        if waiting and waiting[-1]["scenario"][-1].as_py() != group["scenario"][0].as_py():
            yield pa.concat_tables(waiting)
            waiting = []
        waiting.append(group)
    if waiting:
        yield pa.concat_tables(waiting)


def _to_arrow(labels: Labels) -> Any:
    narrow = labels.codes.astype(np.int32)
    present = np.packbits(narrow >= 0, bitorder="little") if narrow.min(initial=0) < 0 else None
    codes = _array(pa.int32(), len(narrow), present, narrow if present is None else np.maximum(narrow, 0, out=narrow))
    names = [name.encode() for name in labels.names]
    ends = np.cumsum([0, *map(len, names)], dtype=np.int32)
    return pa.DictionaryArray.from_arrays(codes, _array(pa.string(), len(names), None, ends, b"".join(names)))


def _array(kind: Any, length: int, *parts: object) -> Any:
    """From Arrow's own layout. `pa.array` imports pandas if it can, which takes longer than a small solve."""
    return pa.Array.from_buffers(kind, length, [None if part is None else pa.py_buffer(part) for part in parts])


def _to_labels(column: Any) -> Labels:
    if not pa.types.is_dictionary(column.type):
        column = column.cast(pa.string()).dictionary_encode()
    array = column.combine_chunks()
    codes = array.indices.fill_null(-1).to_numpy().astype(np.intp)
    return Labels(array.dictionary.cast(pa.string()).to_pylist(), codes)
