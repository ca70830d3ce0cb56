"""JSON messages, parsed many at a time by Arrow, with each row traced to its message.

Messages that start with "{" and end with "}" are joined by line breaks. No JSON value can contain
"}", a line break and "{" in a row, so if the whole parses, each message parsed by itself and gave
at least one row. With as many rows as messages, each gave exactly one.
"""

import codecs
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._columns.arrow.numbers import to_numpy
from streamsketch._sources.formats.json_text import MOST_DEPTH, is_too_deep, parse_objects
from streamsketch.kafka._formats.decoded import Convert, Decoded, Headers, Wanted
from streamsketch.kafka._formats.uniform_json import uniform_rows

_MOST_BYTES = 2**26
# A row with this field is put between messages whose rows have to be counted.
_MARK, _MARK_ROW = "\x1e", b'\n{"\\u001e":0}\n'
_SPACE = b" \t\r\n"


def decode_json(messages: list[bytes], wanted: Wanted = None, headers: Headers = None) -> Decoded:
    return replace(_decoded(messages), again=_decoded)


def _decoded(messages: list[bytes]) -> Decoded:
    if (rows := uniform_rows(messages)) is not None:
        return Decoded([(rows, np.arange(len(messages)))])
    decoded = Decoded()
    if _are_braced(messages):
        decoded.add(messages, np.arange(len(messages)), _objects)
        return decoded.tidied()
    entries: list[tuple[Convert, bytes, int]] = []
    for index, message in enumerate(messages):
        text = message.removeprefix(codecs.BOM_UTF8).strip(_SPACE)
        if convert := _BY_ENDS.get(text[:1] + text[-1:]):
            entries.append((convert, text, index))
        else:
            decoded.fail(index, DataError(_diagnosis(text)))
    for convert, run in itertools.groupby(entries, lambda entry: entry[0]):
        _, texts, indices = zip(*run, strict=True)
        decoded.add(texts, indices, convert)
    return decoded.tidied()


def _are_braced(messages: list[bytes]) -> bool:
    lengths = np.fromiter(map(len, messages), np.int64, len(messages))
    if not len(lengths) or not lengths.all():
        return False
    text, ends = np.frombuffer(b"".join(messages), np.uint8), np.cumsum(lengths)
    return bool((text[ends - lengths] == ord("{")).all() and (text[ends - 1] == ord("}")).all())


def _diagnosis(text: bytes) -> str:
    if not text:
        return "The message is empty."
    if b"\0" in text[:4]:
        return "The message is binary or UTF-16, not JSON in UTF-8. Check the format."
    return "The message is not a whole JSON object, or array of objects."


def _objects(texts: Sequence[bytes]) -> tuple[pa.RecordBatch, Any]:
    batch = _parse(b"\n".join(texts), texts)
    if len(batch) == len(texts):
        return _with_fields(batch), 1
    if len(texts) == 1:
        return _with_fields(batch), len(batch)
    if _MARK in batch.schema.names:
        raise DataError("A message uses the field that marks the ends of messages.")
    batch = _parse(_MARK_ROW.join(texts), texts)
    is_mark = ~np.isnan(to_numpy(batch.column(_MARK)))
    counts = np.diff(np.flatnonzero(is_mark), prepend=-1, append=len(batch)) - 1
    return _with_fields(batch.filter(batch.column(_MARK).is_null()).drop_columns(_MARK)), counts


def _arrays(texts: Sequence[bytes]) -> tuple[pa.RecordBatch, Any]:
    """Each array becomes the one field of an object, and its length counts its rows."""
    batch = _parse(b'{"rows":%b}' % b'}\n{"rows":'.join(texts), texts)
    if batch.shape != (len(texts), 1):
        raise DataError("The message has more after its JSON array.")
    rows = batch.column(0).flatten()
    if not len(rows):
        return batch.slice(0, 0), 0
    if rows.null_count or not pa.types.is_struct(rows.type):
        raise DataError("A JSON array must hold objects, one for each row.")
    counts = np.diff(to_numpy(batch.column(0).offsets))
    return _with_fields(pa.RecordBatch.from_struct_array(rows)), counts


_BY_ENDS: dict[bytes, Convert] = {b"{}": _objects, b"[]": _arrays}


def _with_fields(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Refuse a row of nothing, such as {}, which only its neighbours would give any columns."""
    if all(column.null_count for column in batch.columns):
        filled = np.zeros(len(batch), bool)
        for column in batch.columns:
            filled |= to_numpy(column.is_valid().cast(pa.uint8())).view(bool)
        if not filled.all():
            raise DataError("A row has no values.")
    return batch


def _parse(data: bytes, texts: Sequence[bytes]) -> pa.RecordBatch:
    if len(data) > _MOST_BYTES and len(texts) > 1:
        raise DataError("Too much to parse at once.")
    if max(map(len, texts)) > MOST_DEPTH and any(map(is_too_deep, texts)):
        raise DataError(f"The message is nested more than {MOST_DEPTH:,} deep.")
    return parse_objects(data)
