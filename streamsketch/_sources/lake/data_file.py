"""A table's Parquet file, read in the table's schema, which may have changed since."""

import contextlib
import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._sources.file import Batches, Columns, File, InputSplit
from streamsketch._sources.formats.parquet import ParquetFile, blank_rows
from streamsketch._sources.stores import Disk, Entry, Store

_FIELD_ID = b"PARQUET:field_id"


@dataclass(frozen=True)
class TableSchema:
    """The columns, and how to find them in a file: by their ids if they have any, or by name."""

    arrow: pa.Schema
    # By id, the names to look for in a file that has no ids.
    aliases: Mapping[str, list[str]] = field(default_factory=dict)

    @property
    def names(self) -> dict[str, str]:
        """Those of the columns that have ids, by id."""
        return {field_id(each): each.name for each in self.arrow if field_id(each)}

    def under(self, names: Mapping[str, str]) -> "TableSchema":
        """With renamed columns under their earlier `names`, which no other column may take."""
        taken = {names[number] for number in self.names if number in names}
        kept = [each for each in self.arrow if field_id(each) in names or each.name not in taken]
        fields = [each.with_name(names.get(field_id(each), each.name)) for each in kept]
        return dataclasses.replace(self, arrow=pa.schema(fields))

    def sources(self, wanted: Iterable[pa.Field], stored: Iterable[pa.Field]) -> dict[str, str]:
        """The stored name of each wanted field that is there."""
        by_id = {field_id(each): each.name for each in stored if field_id(each)}
        by_name = {each.name.lower(): each.name for each in stored}
        by_name |= {each.name: each.name for each in stored}

        def source(each: pa.Field) -> str | None:
            if (number := field_id(each)) and by_id:
                return by_id.get(number)
            names = self.aliases.get(number, [each.name, each.name.lower()])
            return next((by_name[name] for name in names if name in by_name), None)

        return {each.name: name for each in wanted if (name := source(each)) is not None}

    def altered(self, stored: Iterable[pa.Field], current: Iterable[pa.Field]) -> list[str]:
        """The stored fields that have been dropped, or whose current type changes their values."""
        kinds = {each.name: each.type for each in current}
        now = {old: kinds[new] for new, old in self.sources(current, stored).items()}
        return [f.name for f in stored if f.name not in now or not self._keeps(f.type, now[f.name])]

    def _keeps(self, stored: pa.DataType, kind: pa.DataType) -> bool:
        """Any other cast that would change a number raises."""
        types = pa.types
        if types.is_struct(stored) and types.is_struct(kind):
            return not self.altered(stored, kind)
        if stored.num_fields == kind.num_fields == 1:
            return self._keeps(stored.field(0).type, kind.field(0).type)
        if stored == kind or types.is_null(stored):
            return True
        if types.is_floating(stored):
            return kind == pa.float64()
        families = types.is_boolean, types.is_date, types.is_float32, types.is_nested
        return all(is_in(stored) == is_in(kind) for is_in in families)

    def converted(self, array: pa.Array, kind: pa.DataType) -> pa.Array:
        if not (pa.types.is_struct(kind) and pa.types.is_struct(array.type)):
            # A file's times may have a finer unit than its table's.
            return array if array.type == kind else array.cast(kind, not pa.types.is_temporal(kind))
        names = self.sources(kind, array.type)
        children = [
            self.converted(array.field(names[each.name]), each.type)
            if each.name in names
            else pa.nulls(len(array), each.type)
            for each in kind
        ]
        return pa.StructArray.from_arrays(children, fields=list(kind), mask=array.is_null())


class TableFile(File):
    """It is known by its table's id and its path there, and is opened only to be read."""

    is_logged = True

    def __init__(
        self,
        name: str,
        label: str,
        size: int,
        place: tuple[Store, str],
        columns: TableSchema,
        constants: Mapping[str, str | None],
    ) -> None:
        """`constants` are partition values, by a column's id if it has one, or else its name."""
        super().__init__(name, label, (size, 0))
        self._place, self._columns, self._constants = place, columns, constants

    def exists(self) -> bool:
        store, path = self._place
        with self.blamed():
            return store.entry(path) is not None

    @cached_property
    def _stored(self) -> ParquetFile:
        store, path = self._place
        with self.blamed():
            # Elsewhere, the size in the log saves a request.
            entry = store.entry(path) if isinstance(store, Disk) else self._as_logged()
        if entry is None or entry.stamp[0] != self.stamp[0]:
            raise DataError(
                f"{self.label} is in its table's log, but is gone or has another size. If it was "
                "vacuumed, read a later version of the table. Otherwise repair the table."
            )
        return ParquetFile(entry)

    def _as_logged(self) -> Entry:
        return Entry(*self._place, False, self.stamp)

    def schema(self) -> pa.Schema:
        return self._columns.arrow

    def altered(self, names: Collection[str]) -> list[str]:
        """Those of `names` that no longer read as they were written, since the schema changed."""
        stored, current = self._stored.schema(), self.schema()
        found = self._columns.altered([f for f in stored if f.name not in self._constants], current)
        found += [name for name in self._constants if name not in current.names]
        lost = {name.lower() for name in found}
        if lost and self._columns.names:  # A dropped column may have been renamed before.
            kept = set(current.names)
            lost |= {name.lower() for name in names if not {name, name.partition(".")[0]} & kept}
        return [name for name in names if name.lower() in lost]

    def splits(self) -> list[InputSplit]:
        sources = self._sources(self._stored.schema())
        return [
            dataclasses.replace(each, file=self, place=(each, sources))
            for each in self._stored.splits()
        ]

    def useful_threads(self, split: InputSplit, columns: Columns) -> int:
        stored, sources = split.place
        return self._stored.useful_threads(stored, _among(sources, columns))

    def outline(self) -> pa.RecordBatch:
        return blank_rows(self.schema(), len(self._stored.outline()))

    def read(self, split: InputSplit, columns: Columns, batch_rows: int, threads: int) -> Batches:
        (stored, sources), n_rows = split.place, split.n_rows or 0
        schema = pa.schema([f for f in self.schema() if columns is None or f.name in columns])
        if names := _among(sources, columns):
            batches = self._stored.read(stored, names, batch_rows, threads)
        else:
            counts = (min(batch_rows, n_rows - start) for start in range(0, n_rows, batch_rows))
            batches = (pa.record_batch([pa.nulls(count)], [""]) for count in counts)
        with contextlib.closing(batches):
            for batch in batches:
                yield self._conformed(batch, sources, schema)

    def _sources(self, stored: pa.Schema) -> dict[str, str]:
        # Delta's partition values prevail over a stored column. Iceberg's, by id, give way to it.
        wanted = [f for f in self.schema() if field_id(f) or f.name not in self._constants]
        return self._columns.sources(wanted, list(stored))

    def _conformed(
        self, batch: pa.RecordBatch, sources: dict[str, str], schema: pa.Schema
    ) -> pa.RecordBatch:
        if not len(schema):
            return batch.select([])
        stored = dict(zip(batch.schema.names, batch.columns, strict=True))
        with self.blamed():
            arrays = [
                self._columns.converted(stored[sources[each.name]], each.type)
                if each.name in sources
                else self._constant(each, len(batch))
                for each in schema
            ]
        return pa.RecordBatch.from_arrays(arrays, schema=schema)

    def _constant(self, column: pa.Field, n_rows: int) -> pa.Array:
        text, kind = self._constants.get(field_id(column) or column.name), column.type
        if text is None:
            return pa.nulls(n_rows, kind)
        value = pa.array([text])
        if pa.types.is_timestamp(kind):  # A time without a zone is in UTC.
            has_zone = re.search(r":.*(Z|[+-][0-9:]+)$", text)
            value = value.cast(pa.timestamp(kind.unit, "UTC" if has_zone else None))
        return pa.repeat(value.cast(kind)[0], n_rows)


def field_id(column: pa.Field) -> str:
    return (column.metadata or {}).get(_FIELD_ID, b"").decode()


def _among(sources: dict[str, str], columns: Columns) -> set[str]:
    return {stored for name, stored in sources.items() if columns is None or name in columns}
