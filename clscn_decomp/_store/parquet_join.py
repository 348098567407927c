"""Join Parquet files of one schema without decoding their pages, so that each rank can encode its own rows.

pyarrow has no call for this. A file is "PAR1", the pages, a footer, the footer's length and "PAR1". The footer, in
Thrift's compact protocol, holds the pages' offsets, which have to be moved. Field numbers are those of parquet.thrift.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

_MAGIC = b"PAR1"
_TRUE, _FALSE, _I16, _I32, _I64, _BINARY, _LIST, _STRUCT = 1, 2, 4, 5, 6, 8, 9, 12
_ROWS, _ROW_GROUPS = 3, 4  # of FileMetaData
_COLUMNS, _GROUP_OFFSET, _ORDINAL = 1, 5, 7  # of RowGroup
_CHUNK_OFFSET, _METADATA = 2, 3  # of ColumnChunk
_PAGE_OFFSETS = (9, 10, 11)  # of ColumnMetaData

# By field number, [type, value]. A list's value is (type, values). A whole number stays in its zigzag code, which
# for one that is not negative is twice the number.
Struct = dict[int, list[Any]]


@dataclass(frozen=True)
class Piece:
    pages: bytes
    footer: Struct


def split(file: bytes) -> Piece:
    """The file must have no page index, Bloom filter or encryption."""
    start = len(file) - 8 - int.from_bytes(file[-8:-4], "little")
    return Piece(file[len(_MAGIC) : start], _read(iter(file[start:]), _STRUCT))


class JoinedFile:
    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.footer: Struct | None = None
        file.write(_MAGIC)

    def add(self, piece: Piece) -> None:
        shift, groups = 2 * (self.file.tell() - len(_MAGIC)), piece.footer[_ROW_GROUPS][1][1]
        self.file.write(piece.pages)
        for group in groups:
            group.pop(_ORDINAL, None)  # only encryption needs it
            offsets = [group.get(_GROUP_OFFSET)]
            for chunk in group[_COLUMNS][1][1]:
                offsets += [chunk.get(_CHUNK_OFFSET), *map(chunk[_METADATA][1].get, _PAGE_OFFSETS)]
            for offset in offsets:
                if offset and offset[1]:  # 0 stands for none
                    offset[1] += shift
        if self.footer is None:
            self.footer = piece.footer
        else:
            self.footer[_ROWS][1] += piece.footer[_ROWS][1]
            self.footer[_ROW_GROUPS][1][1].extend(groups)

    def finish(self) -> None:
        footer = _written(_STRUCT, self.footer)
        self.file.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)
        self.file.flush()


def _read(source: Iterator[int], kind: int) -> Any:
    if kind in (_I16, _I32, _I64):
        byte = next(source)
        return byte if byte < 128 else byte - 128 + 128 * _read(source, kind)
    if kind == _BINARY:
        return bytes(islice(source, _read(source, _I32)))
    if kind == _LIST:
        count, inner = divmod(next(source), 16)
        return inner, [_read(source, inner) for _ in range(_read(source, _I32) if count == 15 else count)]
    if kind != _STRUCT:
        return next(source)  # a single byte
    fields, number = {}, 0
    while header := next(source):
        step, inner = divmod(header, 16)
        number = number + step if step else _read(source, _I16) // 2
        fields[number] = [inner, None if inner in (_TRUE, _FALSE) else _read(source, inner)]
    return fields


def _written(kind: int, value: Any) -> bytes:
    if kind in (_I16, _I32, _I64):
        return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _written(kind, value // 128)
    if kind == _BINARY:
        return _written(_I32, len(value)) + bytes(value)
    if kind == _LIST:
        inner, items = value
        header = bytes([16 * min(len(items), 15) + inner]) + (_written(_I32, len(items)) if len(items) >= 15 else b"")
        return header + b"".join(_written(inner, item) for item in items)
    if kind != _STRUCT:
        return b"" if value is None else bytes([value])
    parts, last = [], 0
    for number, (inner, item) in value.items():
        short = 0 < number - last <= 15
        parts += [bytes([16 * (number - last) + inner]) if short else bytes([inner]) + _written(_I16, 2 * number)]
        parts.append(_written(inner, item))
        last = number
    return b"".join(parts) + b"\0"
