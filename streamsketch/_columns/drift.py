"""Columns that differ between files: those the first cannot tell, and those it never had."""

from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa

from streamsketch._base.config import Options
from streamsketch._base.config.encodings import EXAMPLES
from streamsketch._base.errors import listing, warn
from streamsketch._columns.arrow.numbers import is_number, is_number_list, plain_type
from streamsketch._columns.arrow.structs import parents, unnested, with_parents
from streamsketch._columns.layout import Layout
from streamsketch._columns.selection import input_names
from streamsketch._columns.text import first_words, holds_text, is_text, written_as_text
from streamsketch._sources.file import File, is_telling

Examples = Callable[[Collection[str]], dict[str, pa.Array]]


def looked_ahead(head: pa.RecordBatch, files: list[File], options: Options) -> pa.RecordBatch:
    """`head`, from the first of `files`, with later values in the columns that it leaves open."""
    names = head.schema.names
    named = [key for key in (*(options.columns or ()), options.weight) if isinstance(key, str)]
    declared = [key for option in EXAMPLES for key, _ in getattr(options, option) or ()]
    wanted = set(names)
    if options.columns is not None:
        wanted = set(with_parents(_by_name(head, [*options.columns, options.weight])))
    encoded = set(_by_name(head, declared))
    wanted = (wanted | encoded).difference(_by_name(head, options.exclude))
    kinds = dict(zip(names, head.schema.types, strict=True))
    open_kinds = {kind for kind in set(kinds.values()) if not is_number(kind)}
    blank = {
        name
        for at, name in enumerate(names)
        if name in wanted and kinds[name] in open_kinds and _is_blank(head.column(at))
    }
    unknown = {name for name in blank if not is_text(kinds[name])}
    # Only its values tell whether text holds numbers, and the first file's are enough.
    texts = blank - unknown - encoded if options.columns is None else set()
    present = set(names)
    absent = {name for name in named if present.isdisjoint(with_parents([name]))}
    for file in files:
        if not (asked := unknown | absent | texts):
            break
        for name, values in file.examples(asked).items():
            if values.null_count == len(values) and name not in absent and _is_nested(values.type):
                continue
            if len(values) > len(head) == 1:  # An outline of nulls takes as many as there are.
                head = _repeated(head, len(values), wanted | absent)
            values = _cycled(values, len(head))
            if name in absent:
                head = head.append_column(name, values)
            else:
                at = names.index(name)
                values = _completed(head.column(at), values)
                head = head.set_column(at, head.field(at).with_type(values.type), values)
            unknown.discard(name)
        absent, texts = set(), set()
    return head


def _by_name(head: pa.RecordBatch, keys: Collection[str | int | None]) -> list[str]:
    """A position that is out of range is passed over here, and refused when columns are chosen."""
    offered = input_names(head)[1] if any(isinstance(key, int) for key in keys) else ()
    found = [offered[k] for k in keys if isinstance(k, int) and -len(offered) <= k < len(offered)]
    return [*found, *(key for key in keys if isinstance(key, str))]


def _is_nested(kind: pa.DataType) -> bool:
    return pa.types.is_nested(plain_type(kind))


def _is_blank(column: pa.Array) -> bool:
    if is_text(column.type):
        return not first_words(column)
    return not is_telling(column) or (_is_nested(column.type) and column.null_count == len(column))


def _repeated(row: pa.RecordBatch, count: int, wanted: Collection[str]) -> pa.RecordBatch:
    """Even nulls take room in a list of fixed size, so an unwanted one loses its type."""
    columns = [
        pa.nulls(count)
        if name not in wanted and pa.types.is_fixed_size_list(plain_type(column.type))
        else _cycled(column, count)
        for name, column in zip(row.schema.names, row.columns, strict=True)
    ]
    fields = [f.with_type(column.type) for f, column in zip(row.schema, columns, strict=True)]
    return pa.RecordBatch.from_arrays(columns, schema=pa.schema(fields, row.schema.metadata))


def _cycled(values: pa.Array, count: int) -> pa.Array:
    """`count` values, with nulls only if there is nothing else."""
    if values.null_count == len(values):
        return pa.nulls(count, values.type)
    if len(values) >= count and not values.null_count:
        return values.slice(0, count)
    if values.type == pa.string_view():  # Arrow cannot pick among these.
        values = values.cast(pa.large_string())
    values = values.drop_null() if values.null_count else values
    return values.take(np.arange(count) % len(values))


def _completed(early: pa.Array, late: pa.Array) -> pa.Array:
    """`late` where `early` tells nothing. A struct keeps the fields that it had."""
    if early.null_count == len(early) and early.type == late.type:
        return late
    if not _is_blank(early):
        return early
    if not (pa.types.is_struct(early.type) and pa.types.is_struct(late.type)):
        return late
    fields = {field.name: each for field, each in zip(early.type, early.flatten(), strict=True)}
    for field, each in zip(late.type, late.flatten(), strict=True):
        fields[field.name] = _completed(fields[field.name], each) if field.name in fields else each
    return pa.StructArray.from_arrays(list(fields.values()), list(fields)) if fields else late


class Drift:
    """Gathers the columns of numbers that files have and the sketch lacks, for one warning."""

    def __init__(self, layout: Layout, options: Options, reported: Collection[str] = ()) -> None:
        self._excluded = set(options.exclude)
        # Positions in `exclude` do not tell which names were left out on purpose.
        self.matters = options.columns is None and all(isinstance(k, str) for k in self._excluded)
        self._layout, self._known = layout, {*layout.inputs, layout.weight, *reported}
        self._judged = set(layout.ignored)
        self._last: pa.Schema | None = None
        self.found: dict[str, str] = {}  # The first file that has each.

    def note(self, schema: pa.Schema, label: str, examples: Examples | None = None) -> None:
        """`examples` gives values from the file, by which to judge its new columns of text."""
        if not self.matters or (self._last is not None and schema.equals(self._last)):
            return
        self._last = schema
        unknown = [field for field in schema if field.name not in self._known]
        blank = pa.RecordBatch.from_arrays(
            [pa.nulls(0, field.type) for field in unknown],
            schema=pa.schema(unknown, schema.metadata),
        )
        offered = set(input_names(blank)[1])
        positions = [at for at, field in enumerate(unknown) if field.name in offered]
        blank = unnested(blank.select(positions), self._layout.encodings)
        for name, kind in zip(blank.schema.names, blank.schema.types, strict=True):
            if name in self._known or not self._excluded.isdisjoint([name, *parents(name)]):
                continue
            if is_number(kind) or (is_number_list(kind) and name not in self._layout.ignored):
                self.found.setdefault(name, label)
            elif examples and holds_text(kind) and name not in self._judged:
                self._judged.add(name)
                owner = [n for n in with_parents([name]) if n in offered][:1]
                values = pa.record_batch(examples(owner))
                self.found |= dict.fromkeys(written_as_text([values], [name]), label)

    def warn(self) -> None:
        if self.found:
            warn(
                f"Left out {listing(list(self.found))}, found in "
                f"{listing(list(dict.fromkeys(self.found.values())), 3)}: the rows that set the "
                "sketch's columns had no numbers there. Choose with columns or exclude."
            )
