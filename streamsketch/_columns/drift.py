"""Columns that differ between files: those the first cannot tell, and those it never had."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from streamsketch._base.config import Options
from streamsketch._base.errors import listing, warn
from streamsketch._columns.arrow.numbers import is_number, is_number_list
from streamsketch._columns.arrow.structs import parents, unnested, with_parents
from streamsketch._columns.layout import Layout
from streamsketch._columns.selection import input_names
from streamsketch._sources.file import File, is_telling


def looked_ahead(head: pa.RecordBatch, files: list[File], options: Options) -> pa.RecordBatch:
    """`head`, from the first of `files`, with later values in the columns that it leaves open."""
    names = head.schema.names
    named = [key for key in (*(options.columns or ()), options.weight) if isinstance(key, str)]
    by_name = options.columns is not None and all(isinstance(k, str) for k in options.columns)
    wanted = set(with_parents(named))
    unknown = {
        name
        for name, column in zip(names, head.columns, strict=True)
        if not is_telling(column) and name not in options.exclude
        if name in wanted or not by_name
    }
    present = set(names)
    absent = {name for name in named if present.isdisjoint(with_parents([name]))}
    for file in files:
        if not (asked := unknown | absent):
            break
        for name, values in file.examples(asked).items():
            values = values.drop_null() if 0 < values.null_count < len(values) else values
            values = values.take(np.arange(len(head)) % len(values))
            if name in absent:
                head = head.append_column(name, values)
            else:
                at = names.index(name)
                head = head.set_column(at, name, _completed(head.column(at), values))
            unknown.discard(name)
        absent = set()
    return head


def _completed(early: pa.Array, late: pa.Array) -> pa.Array:
    """`late` where `early` tells nothing. A struct keeps the fields that it had."""
    if is_telling(early):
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
        self._last: pa.Schema | None = None
        self.found: dict[str, str] = {}  # The first file that has each.

    def note(self, schema: pa.Schema, label: str) -> None:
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

    def warn(self) -> None:
        if self.found:
            warn(
                f"Left out {listing(list(self.found))}, found in "
                f"{listing(list(dict.fromkeys(self.found.values())), 3)}: the rows that set the "
                "sketch's columns had no numbers there. Choose with columns or exclude."
            )
