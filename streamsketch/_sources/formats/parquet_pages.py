"""The pages of one Parquet column on disk: their Thrift headers, checksums and compression."""

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import pyarrow as pa

DATA, DICTIONARY, DATA_V2 = 0, 2, 3
# The codecs whose output can be checked for its length. They are the common writers' defaults.
CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD")
# For each kind of page: the field of its own header, and how many integers that must start with.
_OWN_HEADERS = {DATA: (5, 4), DICTIONARY: (7, 2), DATA_V2: (8, 6)}
# The types of Thrift's compact protocol that page headers use.
_TRUE, _FALSE, _I32, _I64, _BINARY, _STRUCT = 1, 2, 5, 6, 8, 12
_HEADER_BYTES = 1024
# Memory is set aside for a page before its stated size can be checked.
_MOST_PAGE_BYTES = 2**29


class Unusual(Exception):
    """The file is not as simple as hoped, or is damaged. Arrow's reader must decide."""


def expect(condition: object) -> None:
    if not condition:
        raise Unusual


class Page(NamedTuple):
    kind: int
    # The integers of the header for its kind, in the order of parquet.thrift.
    fields: list[int]
    # The repetition and definition levels, which a dictionary lacks.
    levels: list[memoryview]
    values: memoryview


def pages(stream: pa.NativeFile, chunk: Any) -> Iterator[Page]:
    at = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < at:
        at = chunk.dictionary_page_offset
    end, codec = at + chunk.total_compressed_size, chunk.compression
    expect(0 < at <= end <= stream.size())
    while at < end:
        try:
            header, length = _struct(stream.read_at(_HEADER_BYTES, at), 0)
            kind, size, stored_size = (header[field, _I32] for field in (1, 2, 3))
            own_field, n_fields = _OWN_HEADERS[kind]
            own = header[own_field, _STRUCT]
            fields = [own[1 + field, _I32] for field in range(n_fields)]
        except LookupError:
            raise Unusual from None
        at += length + stored_size
        expect(min(fields) >= 0 and 0 < size <= _MOST_PAGE_BYTES and stored_size > 0 and at <= end)
        stream.seek(at - stored_size)
        body = memoryview(stream.read_buffer(stored_size)).cast("B")  # Arrow recycles the memory.
        expect(len(body) == stored_size)
        if (checksum := header.get((4, _I32))) is not None:
            expect(zlib.crc32(body) == checksum % 2**32)
        levels = []
        if kind == DATA_V2:  # Its levels are never compressed, and its values may not be.
            middle, stop = fields[5], fields[5] + fields[4]
            levels, used = [body[:middle], body[middle:stop]], codec
            if (7, _FALSE) in own:
                used = "UNCOMPRESSED"
            body = _decompressed(body[stop:], size - stop, used)
        else:
            body = _decompressed(body, size, codec)
            for _ in range(2 if kind == DATA else 0):
                stop = 4 + int.from_bytes(body[:4], "little")
                expect(stop <= len(body))
                levels.append(body[4:stop])
                body = body[stop:]
        yield Page(kind, fields, levels, body)


def _decompressed(data: memoryview, size: int, codec: str) -> memoryview:
    expect(size > 0)
    if codec == "UNCOMPRESSED":
        expect(len(data) == size)
        return data
    if codec == "SNAPPY":  # Arrow would leave the end of a longer buffer unwritten.
        expect(_varint(bytes(data[:5]) + b"\0", 0)[0] == size)
    return memoryview(pa.decompress(data, size, codec)).cast("B")


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for shift in range(0, 70, 7):
        value |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return value, at
    raise Unusual


def _struct(data: bytes, at: int, depth: int = 0) -> tuple[dict[tuple[int, int], Any], int]:
    """Each field by its number and type, and where the struct ends."""
    fields: dict[tuple[int, int], Any] = {}
    number = 0
    while data[at]:
        step, kind = divmod(data[at], 16)
        expect(step and depth < 3)
        number, at = number + step, at + 1
        value: Any = None
        if kind in (_I32, _I64):
            value, at = _varint(data, at)
            value = (value >> 1) ^ -(value & 1)
        elif kind == _BINARY:
            length, at = _varint(data, at)
            at += length
        elif kind == _STRUCT:
            value, at = _struct(data, at, depth + 1)
        else:
            expect(kind in (_TRUE, _FALSE))
        fields[number, kind] = value
    return fields, at + 1
