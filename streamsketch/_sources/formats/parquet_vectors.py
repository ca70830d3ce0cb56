"""Parquet columns of float lists, read from their pages without Arrow's decoder.

Arrow expands two levels for every number, which costs more than sketching it. Where the lists have
one length and no nulls, the levels need only be checked, a run at a time. The rest is `Unusual`.
"""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from streamsketch._base.types import Array
from streamsketch._sources.formats import parquet_pages
from streamsketch._sources.formats.parquet_pages import DATA, DICTIONARY, Page, expect

_PLAIN, _PLAIN_DICTIONARY, _RLE, _RLE_DICTIONARY = 0, 2, 3, 8
_STORED_AS = {pa.float32(): ("FLOAT", np.float32), pa.float64(): ("DOUBLE", np.float64)}
# Python's work on a page takes as long as Arrow's on about this many numbers.
_LEAST_PAGE_NUMBERS, _SMALL_PAGES_ALLOWED = 2**13, 16


def is_float_list(kind: pa.DataType) -> bool:
    kind = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    return is_list and (types.is_float32(kind.value_type) or types.is_float64(kind.value_type))


def vector_batches(
    stream: pa.NativeFile, chunk: Any, stored: Any, kind: pa.DataType, n_rows: int, batch_rows: int
) -> Iterator[pa.Array]:
    """A row group's column, given the footer's entries for the chunk and for the stored column."""
    lists = kind.storage_type if isinstance(kind, pa.BaseExtensionType) else kind
    physical_type, dtype = _STORED_AS[lists.value_type]
    length, odd = divmod(chunk.num_values, n_rows)
    expect(chunk.physical_type == stored.physical_type == physical_type)
    expect(chunk.compression in parquet_pages.CODECS and sys.byteorder == "little")
    expect(stored.max_repetition_level == 1 <= stored.max_definition_level <= 3)
    expect(not chunk.file_path)
    expect(0 < length * batch_rows < 2**31 and not odd)
    expect(getattr(lists, "list_size", length) == length)
    pieces = _numbers(stream, chunk, dtype, length, stored.max_definition_level)
    piece = next(pieces)
    for start in range(0, n_rows, batch_rows):
        count, filled = min(batch_rows, n_rows - start) * length, 0
        buffer = pa.allocate_buffer(count * piece.itemsize)
        numbers = np.frombuffer(buffer, dtype)
        while filled < count:
            taken = min(count - filled, len(piece))
            numbers[filled : filled + taken] = piece[:taken]
            # The next page is checked before this batch leaves, for it might prolong the last list.
            filled, piece = filled + taken, piece[taken:] if taken < len(piece) else next(pieces)
        column = _as_lists(lists, buffer, count, length)
        yield column if lists is kind else pa.ExtensionArray.from_storage(kind, column)


def precompile(dtype: Any) -> None:
    """Run the kernels on nothing. Only a large file would reach them."""
    from streamsketch._linalg.kernels import runs

    data, numbers = _bytes(memoryview(b"")), np.empty(0, dtype)
    runs.levels_repeat(data, 1, 0, 0, 1, 0, 1)
    runs.look_up(data, 1, numbers, numbers)


def _as_lists(kind: pa.DataType, buffer: pa.Buffer, count: int, length: int) -> pa.Array:
    values, buffers = pa.Array.from_buffers(kind.value_type, count, [None, buffer]), [None]
    if not types.is_fixed_size_list(kind):
        offset_type = np.int64 if types.is_large_list(kind) else np.int32
        buffers.append(pa.py_buffer(np.arange(0, count + 1, length, dtype=offset_type)))
    return pa.Array.from_buffers(kind, count // length, buffers, children=[values])


def _numbers(
    stream: pa.NativeFile, chunk: Any, dtype: Any, length: int, defined: int
) -> Iterator[Array]:
    """The numbers of each page, and then none if they were as many as the footer says."""
    from streamsketch._linalg.kernels import runs

    dictionary, seen, total = np.empty(0, dtype), 0, chunk.num_values
    for number, page in enumerate(parquet_pages.pages(stream, chunk)):
        count, encoding = page.fields[0], page.fields[1 if page.kind in (DATA, DICTIONARY) else 3]
        if page.kind == DICTIONARY:
            expect(number == 0 and encoding in (_PLAIN, _PLAIN_DICTIONARY))
            dictionary = _plain(page, dtype).copy()
            continue
        expect(0 < count <= total - seen)
        expect(seen >= (number - _SMALL_PAGES_ALLOWED) * _LEAST_PAGE_NUMBERS)
        expect(page.fields[2:] == [_RLE, _RLE] if page.kind == DATA else page.fields[1] == 0)
        repetition, definition = map(_bytes, page.levels)
        expect(runs.levels_repeat(repetition, 1, count, seen % length, length, 0, 1))
        expect(runs.levels_repeat(definition, defined.bit_length(), count, 0, 1, defined, defined))
        seen += count
        if encoding == _PLAIN:
            yield _plain(page, dtype)
            continue
        expect(encoding in (_PLAIN_DICTIONARY, _RLE_DICTIONARY) and len(page.values))
        numbers, bits = np.empty(count, dtype), page.values[0]
        expect(bits <= 32 and runs.look_up(_bytes(page.values[1:]), bits, dictionary, numbers))
        yield numbers
    expect(seen == total)
    yield np.empty(0, dtype)


def _plain(page: Page, dtype: Any) -> Array:
    expect(len(page.values) == page.fields[0] * np.dtype(dtype).itemsize)
    return np.frombuffer(page.values, dtype)


def _bytes(data: memoryview) -> Array:
    """Always read-only, so that the kernels are compiled once."""
    return np.frombuffer(data.toreadonly(), np.uint8)
