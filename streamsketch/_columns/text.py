"""Columns of strings that hold numbers: noticed if they are left out, and read if asked for."""

import json
from collections.abc import Collection, Iterable

import pyarrow as pa

from streamsketch._base.errors import DataError, listing, warn
from streamsketch._columns.arrow.numbers import is_list, plain_array, plain_type
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.encodings import Place
from streamsketch._sources.batches import Batch
from streamsketch._sources.text import spelling

_JUDGED_VALUES = 256
# Longer text is prose, and is not worth copying to find that out.
_LONGEST_NUMBER = 64


def is_text(kind: pa.DataType) -> bool:
    return plain_type(kind) in (pa.string(), pa.large_string(), pa.string_view())


def holds_text(kind: pa.DataType) -> bool:
    """Whether it is text, or lists of text."""
    return is_text(plain_type(kind).value_type if is_list(kind) else kind)


def first_words(column: pa.Array) -> list[str]:
    """The first values of a column that `holds_text`, without the placeholders."""
    words: list[str] = []
    for start in range(0, min(len(column), _JUDGED_VALUES**2), _JUDGED_VALUES):
        part = column.slice(start, _JUDGED_VALUES)
        if is_list(part.type):
            part = plain_array(part).flatten().slice(0, _JUDGED_VALUES)
        if part.null_count < len(part):
            values = (value[:_LONGEST_NUMBER].strip() for value in _strings(part) if value)
            words += (value for value in values if value not in spelling.NA_VALUES)
        if 2 * len(words) >= _JUDGED_VALUES:
            break
    return words


def is_blank_text(column: pa.Array) -> bool:
    """Whether it has nothing but nulls and placeholders, where text may follow."""
    return column.type == pa.null() or (is_text(column.type) and not first_words(column))


def _strings(column: pa.Array) -> list[str | None]:
    try:
        return (column.storage if isinstance(column, pa.ExtensionArray) else column).to_pylist()
    except UnicodeDecodeError:  # An unused column may hold anything.
        return []


def written_as_text(batches: Iterable[Batch], names: Collection[str]) -> list[str]:
    """Those of `names` whose first values are numbers in strings."""
    words: dict[str, list[str]] = {name: [] for name in names}
    for batch in batches if names else ():
        if not isinstance(batch, pa.RecordBatch):
            continue
        labels = {f.name for f in batch.schema if spelling.LABELS in (f.metadata or ())}
        batch = unnested(batch, words)
        for at, field in enumerate(batch.schema):
            is_open = field.name in words and len(words[field.name]) < _JUDGED_VALUES
            if is_open and holds_text(field.type) and field.name not in labels:
                words[field.name] += first_words(batch.column(at))
    return [name for name, found in words.items() if spelling.are_numbers(found)]


def advice_on_text(names: list[str]) -> str:
    return (
        f"{listing(names)} {'holds' if len(names) == 1 else 'hold'} numbers written as text. "
        "To read such a column as numbers, name it in columns"
    )


def warn_of_text(batches: Iterable[Batch], ignored: Collection[str]) -> None:
    if names := written_as_text(batches, ignored):
        warn(
            f"Left out for being text: {advice_on_text(names)}. If it holds labels, name it in "
            "categories or exclude."
        )


class LateText:
    """Watches the ignored columns that are blank at first, until they show what they hold."""

    def __init__(self, ignored: Collection[str]) -> None:
        self._waiting, self._blank = set(ignored), set[str]()

    def note(self, batch: pa.RecordBatch) -> None:
        if not self._waiting:
            return
        shown, schema = [], batch.schema
        for name in list(self._waiting):
            if (at := schema.get_field_index(name)) >= 0 and is_blank_text(batch.column(at)):
                self._blank.add(name)
            else:
                self._waiting.discard(name)
                shown.append(name)
        warn_of_text([batch], sorted(self._blank.intersection(shown)))


def with_items(lists: pa.Array, items: pa.Array) -> pa.Array:
    """Lists of the same lengths as `lists`, whose flattened values are `items`."""
    import pyarrow.compute as pc

    lengths = pc.fill_null(pc.list_value_length(lists).cast(pa.int64()), 0)
    offsets = pa.concat_arrays([pa.array([0], pa.int64()), pc.cumulative_sum(lengths)])
    return pa.LargeListArray.from_arrays(offsets, items, mask=lists.is_null())


class TextReader:
    """Remembers each column's decimal mark and currency, so that no later batch changes them."""

    def __init__(self) -> None:
        self._decimals: dict[str, str | None] = {}
        self._units: dict[str, str] = {}

    def read(self, column: pa.Array, place: Place) -> pa.Array:
        """A column that `holds_text` as float64, or as lists of it."""
        # Arrow's compute functions are slow to import, and most data does without them.
        import pyarrow.compute as pc

        from streamsketch._sources.text import numbers

        column, name = plain_array(column), place.column
        is_nested = is_list(column.type)
        text = numbers.filled(plain_array(column.flatten()) if is_nested else column)
        decimal = self._decimals.get(name) or spelling.decimal_of(numbers.marked(text), ",")
        values, unit = numbers.read_numbers(text, pa.float64(), decimal, self._units.get(name, ""))
        if (at := numbers.first_stray(text, values)) is not None:
            row = at
            if is_nested:
                lengths = pc.fill_null(pc.list_value_length(column).cast(pa.int64()), 0)
                row = pc.less_equal(pc.cumulative_sum(lengths), at).true_count
            value = text[at].as_py()
            raise DataError(
                f"Column {name!r} holds strings, and {place.row(row)} has {value[:60]!r}, "
                f"{spelling.fault_of(value, decimal, unit)}. Convert the column to numbers, or "
                f"leave it out of the sketch with exclude=[{name!r}]."
            )
        self._decimals[name], self._units[name] = decimal, unit
        return with_items(column, values) if is_nested else values

    def note_units(self, schema: pa.Schema, inputs: Collection[str], where: str) -> None:
        """Check the currencies that a file's own reader took off its numbers."""
        stated = (schema.metadata or {}).get(spelling.UNITS)
        for name, unit in json.loads(stated).items() if stated else ():
            if name in inputs and (held := self._units.get(name)) and held != unit:
                raise DataError(
                    f"{Place(name, where)} is in {unit!r}, but earlier rows are in {held!r}. "
                    f"Convert them to one currency, or leave it out with exclude=[{name!r}]."
                )
            self._units[name] = unit
