"""A column of trimmed text as numbers or times, for all that Arrow's reader cannot convert."""

import contextlib
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from streamsketch._sources.text.spelling import FALSE, GROUP_MARKS, MINUS, NUMBER, OTHER_MARK, TRUE


def without(text: pa.Array, na_values: Collection[str]) -> pa.Array:
    return pc.if_else(pc.is_in(text, pa.array(list(na_values), pa.string())), None, text)


def converted(text: pa.Array, kind: pa.DataType, decimal: str | None) -> pa.Array:
    """Null where a value cannot be read. Whole numbers and booleans widen if they must."""
    if pa.types.is_temporal(kind):
        return _times(text, kind)
    is_true, is_false = (pc.is_in(text, pa.array(words)) for words in (TRUE, FALSE))
    n_truths = is_true.true_count + is_false.true_count
    if kind == pa.bool_() and n_truths == len(text) - text.null_count:
        return pc.if_else(text.is_valid(), is_true, None)
    if n_truths:
        text = pc.if_else(is_true, "1", pc.if_else(is_false, "0", text))
    if kind == pa.int64() or decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64() if kind == pa.bool_() else kind)
    is_readable = pc.match_substring_regex(text, NUMBER[decimal or "."])
    if decimal is None:
        is_readable = pc.and_not(is_readable, pc.match_substring_regex(text, "[.,]"))
    text = pc.if_else(is_readable, text, None)
    text = pc.replace_substring_regex(text, f"[{OTHER_MARK[decimal or '.']}{GROUP_MARKS}+]", "")
    return pc.replace_substring(pc.replace_substring(text, ",", "."), MINUS, "-").cast(pa.float64())


def _times(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Null from the first value that is not a time of this kind."""
    for each in (kind, pa.timestamp("ns", getattr(kind, "tz", None))):
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(each)
    good, bad = 0, len(text)
    while bad - good > 1:
        middle = (good + bad) // 2
        try:
            text[good:middle].cast(kind)
            good = middle
        except pa.ArrowInvalid:
            bad = middle
    return pa.concat_arrays([text[:good].cast(kind), pa.nulls(len(text) - good, kind)])
