"""Columns that differ between files: those the first cannot tell, and those it never had."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from streamsketch._columns.layout import Layout
from streamsketch._columns.numbers import is_number
from streamsketch._columns.selection import _stored_index
from streamsketch._columns.vectors import is_number_list
from streamsketch._config import Options
from streamsketch._errors import listing, warn
from streamsketch._sources.file import File, is_telling


def looked_ahead(head: pa.RecordBatch, files: list[File], options: Options) -> pa.RecordBatch:
    """`head`, from the first of `files`, with later values in the columns that it leaves open."""
    names = head.schema.names
    named = [key for key in (*(options.columns or ()), options.weight) if isinstance(key, str)]
    by_name = options.columns is not None and all(isinstance(k, str) for k in options.columns)
    wanted = _with_owners(named)
    unknown = {
        name
        for name, column in zip(names, head.columns, strict=True)
        if not is_telling(column) and name not in options.exclude
        if name in wanted or not by_name
    }
    present = set(names)
    absent = {name for name in named if present.isdisjoint(_with_owners([name]))}
    for file in files:
        if not (asked := unknown | absent):
            break
        for name, values in file.examples(asked).items():
            values = values.drop_null() if values.null_count < len(values) else values
            values = values.take(np.arange(len(head)) % len(values))
            if name in absent:
                head = head.append_column(name, values)
            else:
                head = head.set_column(names.index(name), name, values)
            unknown.discard(name)
        absent = set()
    return head


def _with_owners(names: Collection[str]) -> set[str]:
    """The names, and those of any structs that they may be fields of."""
    dotted = (name for name in names if "." in name)
    return {*names, *(name[:at] for name in dotted for at, c in enumerate(name) if c == ".")}


class Drift:
    """Gathers the columns of numbers that files have and the sketch lacks, for one warning."""

    def __init__(self, layout: Layout, options: Options, reported: Collection[str] = ()) -> None:
        # Positions in `exclude` do not tell which names were left out on purpose.
        excluded = [key for key in options.exclude if isinstance(key, str)]
        self.matters = options.columns is None and len(excluded) == len(options.exclude)
        self._known = _with_owners([*layout.needed, *excluded, *reported])
        self._ignored = _with_owners(layout.ignored)
        self._last: pa.Schema | None = None
        self.found: dict[str, str] = {}  # The first file that has each.

    def note(self, schema: pa.Schema, label: str) -> None:
        if not self.matters or (self._last is not None and schema.equals(self._last)):
            return
        self._last = schema
        for name, kind in zip(schema.names, schema.types, strict=True):
            if name in self._known or name in self.found:
                continue
            is_nested = is_number_list(kind) or pa.types.is_struct(kind)
            is_usable = is_number(kind) or (is_nested and name not in self._ignored)
            if is_usable and name not in _stored_index(schema):
                self.found[name] = label

    def warn(self) -> None:
        if self.found:
            warn(
                f"Left out {listing(list(self.found))}, found in "
                f"{listing(list(dict.fromkeys(self.found.values())), 3)}: the rows that set the "
                "sketch's columns had no numbers there. Choose with columns or exclude."
            )
