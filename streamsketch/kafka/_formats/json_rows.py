"""JSON messages, read many at a time, with each row traced to its message."""

import codecs
import functools
import json
from dataclasses import replace
from itertools import compress
from typing import Any, cast

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._linalg.kernels import json_scan as js
from streamsketch._sources.formats.json_text import MOST_DEPTH
from streamsketch.kafka._formats.decoded import Decoded, Headers, Wanted
from streamsketch.kafka._formats.json_columns import Scan

_REASONS = {
    js.TOO_DEEP: f"The message is nested more than {MOST_DEPTH:,} deep.",
    js.REPEATED_KEY: "An object has the same field twice.",
    js.NO_VALUES: "A row has no values.",
}


def decode_json(messages: list[bytes], wanted: Wanted = None, headers: Headers = None) -> Decoded:
    """Fields that are not `wanted` come too if they are plain, and otherwise as nulls."""
    decode = functools.partial(_decoded, wanted=None if wanted is None else frozenset(wanted))
    return replace(decode(messages), again=decode)


def _decoded(messages: list[bytes], wanted: frozenset[str] | None) -> Decoded:
    def convert(indices: Any) -> tuple[pa.RecordBatch, Array]:
        counts = np.zeros(len(indices), np.int64)
        texts = messages if len(indices) == len(messages) else [messages[i] for i in indices]
        scan = Scan(texts, wanted)
        is_good = scan.outcomes >= 0
        faults.update(zip(indices[~is_good].tolist(), scan.outcomes[~is_good], strict=True))
        if not scan.outcomes[is_good].any():
            return pa.record_batch([]), counts
        if not is_good.all():
            scan = Scan(list(compress(texts, is_good)), wanted)
        counts[is_good] = scan.outcomes
        return scan.rows(), counts

    faults: dict[int, int] = {}
    decoded, everything = Decoded(), np.arange(len(messages))
    if messages:
        decoded.add(cast(Any, everything), everything, convert)
    for index, fault in faults.items():
        decoded.fail(index, DataError(_REASONS.get(fault) or _diagnosis(messages[index])))
    return decoded.tidied()


def _diagnosis(message: bytes) -> str:
    text = message.removeprefix(codecs.BOM_UTF8).strip(b" \t\r\n")
    if not text:
        return "The message is empty."
    if b"\0" in text[:4]:
        return "The message is binary or UTF-16, not JSON in UTF-8. Check the format."
    if text[:1] + text[-1:] in (b"{}", b"[]"):
        try:
            json.loads(text.decode())
        except (ValueError, RecursionError) as error:
            return f"The message is not valid JSON. {error}."
        return "A JSON array must hold objects, one for each row."
    return "The message is not a whole JSON object, or array of objects."
