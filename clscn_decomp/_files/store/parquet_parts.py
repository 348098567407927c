"""Joins Parquet files that have the same columns into one, without decoding their rows.

So every rank can compress its own plans, while the result keeps its one file. A Parquet file is its pages, and then a
footer that says where they start. The pages are copied as they are, and pyarrow joins the footers. It has no call that
moves a footer's offsets, so that is done here. The footer is a struct in Thrift's compact protocol.
"""

from io import BytesIO
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq

_MAGIC = b"PAR1"  # starts and ends a file
_BOOLEANS, _INTEGERS, _BINARY, _LIST, _STRUCT = (1, 2), (4, 5, 6), 8, 9, 12  # Thrift's types
_SIZES = {1: 1, 2: 1, 3: 1, 7: 8}  # in bytes, of its other types: a boolean in a list, a byte and a double
# By their field numbers in parquet.thrift: the offsets of a row group, of its columns, and of their pages.
_OFFSETS = {(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 10), (4, 1, 3, 11)}


class Joiner:
    """Writes into an empty file. No part may have a page index or bloom filters."""

    def __init__(self, file: IO[bytes], without_rows: bytes) -> None:
        self._file, self._footer = file, pq.read_metadata(pa.BufferReader(without_rows))
        file.write(_MAGIC)

    def add(self, part: bytes) -> None:
        start = len(part) - 8 - int.from_bytes(part[-8:-4], "little")
        footer = _moved(BytesIO(part[start:-8]), self._file.tell() - len(_MAGIC))
        self._file.write(memoryview(part)[len(_MAGIC) : start])
        without_pages = _MAGIC + footer + len(footer).to_bytes(4, "little") + _MAGIC
        self._footer.append_row_groups(pq.read_metadata(pa.BufferReader(without_pages)))

    def finish(self) -> None:
        self._footer.write_metadata_file(without_pages := pa.BufferOutputStream())
        self._file.write(without_pages.getvalue()[len(_MAGIC) :])


def _moved(source: IO[bytes], distance: int, kind: int = _STRUCT, path: tuple[int, ...] = ()) -> bytes:
    """A copy of the next value, with every offset in it raised by `distance`. An offset of 0 stands for none."""
    if kind in _INTEGERS:
        doubled = _read_varint(source)  # which is how Thrift stores a number that is not negative
        return _varint(doubled + 2 * distance if doubled and path in _OFFSETS else doubled)
    if kind == _BINARY:
        return _varint(size := _read_varint(source)) + source.read(size)
    if kind == _LIST:
        count, element = divmod((copy := source.read(1))[0], 16)
        if count == 15:
            copy += _varint(count := _read_varint(source))
        return copy + b"".join(_moved(source, distance, element, path) for _ in range(count))
    if kind == _STRUCT:
        copy, field = b"", 0
        while (header := source.read(1))[0]:
            step, kind = divmod(header[0], 16)
            field = field + step if step else _read_varint(source) // 2
            copy += header if step else header + _varint(2 * field)
            if kind not in _BOOLEANS:  # such a field's type is its value
                copy += _moved(source, distance, kind, (*path, field))
        return copy + header
    return source.read(_SIZES[kind])


def _read_varint(source: IO[bytes]) -> int:
    byte = source.read(1)[0]
    return byte if byte < 128 else byte - 128 + 128 * _read_varint(source)


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _varint(value // 128)
