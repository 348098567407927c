"""Join Parquet files that have the same columns into one, without decoding their rows.

That lets every rank encode and compress its own plans, while the result keeps its one file. A Parquet file is its
pages, and then a footer that says where each column of each row group starts. So pages can be copied as they are, and
only those offsets change. pyarrow cannot change them, so the footer is edited here. It is a struct in Thrift's compact
protocol, and the numbers of its fields are those of parquet.thrift in the Apache Parquet format.
"""

from io import BytesIO
from typing import IO, Any, NamedTuple

_MAGIC = b"PAR1"
_BOOLEANS, _BYTE, _INTEGERS, _DOUBLE, _BINARY, _LIST, _STRUCT = (1, 2), 3, (4, 5, 6), 7, 8, 9, 12  # Thrift's types
_FILE_ROWS, _FILE_ROW_GROUPS = 3, 4
_GROUP_COLUMNS, _GROUP_OFFSET, _GROUP_ORDINAL = 1, 5, 7
_COLUMN_OFFSET, _COLUMN_METADATA = 2, 3
_PAGE_OFFSETS = (9, 10, 11)  # in a column's metadata: of its data, its index and its dictionary

# A field's number gives its type and its value. A list is the type of its elements and those. An integer stays in
# Thrift's zigzag form, which for one that is not negative is twice its value.
Struct = dict[int, list[Any]]


class Part(NamedTuple):
    """One Parquet file without a page index or bloom filters, taken apart."""

    pages: bytes
    footer: Struct

    @classmethod
    def of(cls, content: bytes) -> "Part":
        start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
        return cls(content[len(_MAGIC) : start], _read(BytesIO(content[start:-8]), _STRUCT))


class Joiner:
    """Writes `first` and each part that is added to an empty file. The parts are used up."""

    def __init__(self, file: IO[bytes], first: Part) -> None:
        self._file, self._footer = file, first.footer
        file.write(_MAGIC + first.pages)

    def add(self, part: Part) -> None:
        shift = 2 * (self._file.tell() - len(_MAGIC))
        self._file.write(part.pages)
        for group in _elements(part.footer, _FILE_ROW_GROUPS):
            group.pop(_GROUP_ORDINAL, None)
            offsets = [group.get(_GROUP_OFFSET)]
            for column in _elements(group, _GROUP_COLUMNS):
                offsets += [column.get(_COLUMN_OFFSET), *map(column[_COLUMN_METADATA][1].get, _PAGE_OFFSETS)]
            for offset in offsets:
                if offset and offset[1]:  # an offset of 0 stands for none
                    offset[1] += shift
            _elements(self._footer, _FILE_ROW_GROUPS).append(group)
        self._footer[_FILE_ROWS][1] += part.footer[_FILE_ROWS][1]

    def finish(self) -> None:
        footer = _encoded(_STRUCT, self._footer)
        self._file.write(footer + len(footer).to_bytes(4, "little") + _MAGIC)


def _elements(struct: Struct, field: int) -> list[Struct]:
    elements: list[Struct] = struct[field][1][1]
    return elements


def _read(source: IO[bytes], kind: int) -> Any:
    if kind in _INTEGERS:
        return _read_varint(source)
    if kind == _BINARY:
        return source.read(_read_varint(source))
    if kind == _LIST:
        count, element = divmod(source.read(1)[0], 16)
        return element, [_read(source, element) for _ in range(_read_varint(source) if count == 15 else count)]
    if kind == _STRUCT:
        struct, field = {}, 0
        while header := source.read(1)[0]:
            step, kind = divmod(header, 16)
            field = field + step if step else _read_varint(source) // 2
            struct[field] = [kind, b"" if kind in _BOOLEANS else _read(source, kind)]  # a field's type is its truth
        return struct
    return source.read({**dict.fromkeys((*_BOOLEANS, _BYTE), 1), _DOUBLE: 8}[kind])


def _encoded(kind: int, value: Any) -> bytes:
    if kind in _INTEGERS:
        return _varint(value)
    if kind == _BINARY:
        return _varint(len(value)) + bytes(value)
    if kind == _LIST:
        element, values = value
        header = bytes([16 * min(len(values), 15) + element]) + (_varint(len(values)) if len(values) >= 15 else b"")
        return header + b"".join(_encoded(element, one) for one in values)
    if kind == _STRUCT:
        parts, last = [], 0
        for field, (kind, content) in value.items():
            header = (
                bytes([16 * (field - last) + kind]) if 0 < field - last < 16 else bytes([kind]) + _varint(2 * field)
            )
            parts.append(header + _encoded(kind, content))
            last = field
        return b"".join(parts) + b"\0"
    return bytes(value)


def _read_varint(source: IO[bytes]) -> int:
    value = shift = 0
    while (byte := source.read(1)[0]) >= 128:
        value, shift = value | (byte - 128) << shift, shift + 7
    return value | byte << shift


def _varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _varint(value // 128)
