"""Text as numbers: the one reading for CSV fields, JSON strings and columns of strings."""

import contextlib
from collections.abc import Collection
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from streamsketch._sources.text import spelling
from streamsketch._sources.text.spelling import FALSE, GROUP_MARKS, MINUS, NUMBER, OTHER_MARK, TRUE

_JUDGED_VALUES = 2**12


class Numbers(NamedTuple):
    values: pa.Array  # Null where the text is null, or cannot be read.
    unit: str  # The currency, or "" until a value shows one.


def some(text: pa.Array) -> list[str]:
    """Enough of the values to judge by."""
    return text[:: len(text) // _JUDGED_VALUES + 1].to_pylist()


def marked(text: pa.Array) -> list[str]:
    """Some of the values that could show the decimal mark."""
    return some(text.filter(pc.match_substring_regex(text, "[.,]")))


def without(text: pa.Array, na_values: Collection[str]) -> pa.Array:
    return pc.if_else(pc.is_in(text, pa.array(list(na_values), pa.string())), None, text)


def filled(text: pa.Array) -> pa.Array:
    """Text of any of Arrow's types, trimmed, with null for each placeholder."""
    return without(pc.utf8_trim_whitespace(text.cast(pa.large_string())), spelling.NA_VALUES)


def first_stray(text: pa.Array, values: pa.Array) -> int | None:
    """The first row whose text could not be read."""
    if values.null_count == text.null_count:
        return None
    return pc.index(pc.and_(text.is_valid(), values.is_null()), True).as_py()


def read_numbers(text: pa.Array, kind: pa.DataType, decimal: str | None, unit: str = "") -> Numbers:
    """Whole numbers and booleans widen if they must. A value in another currency is not read."""
    is_true, is_false = (pc.is_in(text, pa.array(words)) for words in (TRUE, FALSE))
    n_truths = is_true.true_count + is_false.true_count
    if kind == pa.bool_() and n_truths == len(text) - text.null_count:
        return Numbers(pc.if_else(text.is_valid(), is_true, None), unit)
    if n_truths:
        text = pc.if_else(is_true, "1", pc.if_else(is_false, "0", text))
    values = _plain(text, kind, decimal)
    if values.null_count == text.null_count:
        return Numbers(values, unit)
    amounts, unit = _amounts(text, decimal, unit)
    return Numbers(pc.coalesce(values, amounts), unit)


def _plain(text: pa.Array, kind: pa.DataType, decimal: str | None) -> pa.Array:
    if kind == pa.int64() or decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return text.cast(pa.float64() if kind == pa.bool_() else kind)
    is_readable = pc.match_substring_regex(text, NUMBER[decimal or "."])
    if decimal is None:
        is_readable = pc.and_not(is_readable, pc.match_substring_regex(text, "[.,]"))
    text = pc.if_else(is_readable, text, None)
    text = pc.replace_substring_regex(text, f"[{OTHER_MARK[decimal or '.']}{GROUP_MARKS}+]", "")
    return pc.replace_substring(pc.replace_substring(text, ",", "."), MINUS, "-").cast(pa.float64())


def _amounts(text: pa.Array, decimal: str | None, unit: str) -> Numbers:
    """A column has few ways to surround its digits, such as "($0)", so each is read just once."""
    digits = pc.extract_regex(text, f"(?P<digits>{spelling.DIGITS})").flatten()[0]
    sizes = _plain(digits, pa.float64(), decimal)
    sizes = pc.if_else(pc.match_substring_regex(text, spelling.NO_MONEY), 0.0, sizes)
    forms = pc.replace_substring_regex(text, spelling.DIGITS, "0", max_replacements=1)
    forms = pc.if_else(sizes.is_valid(), forms, None).dictionary_encode()
    signs: list[int | None] = []
    for form in map(spelling.form_of, forms.dictionary.to_pylist()):
        if form is None or spelling.fault_of_unit(unit, form.unit):
            signs.append(None)
        else:
            unit = unit or form.unit
            signs.append(form.sign)
    return Numbers(pc.multiply(sizes, pa.array(signs, pa.float64()).take(forms.indices)), unit)
