"""From records to typed batches: by Arrow alone if they are clean, else by way of text."""

import contextlib
import itertools
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from streamsketch._base.errors import FAULT, DataError
from streamsketch._sources.file import HEAD_ROWS, Columns, unreadable
from streamsketch._sources.text import spelling
from streamsketch._sources.text.numbers import first_stray, marked, read_numbers, some, without
from streamsketch._sources.text.records import Block, Record, records
from streamsketch._sources.text.sniffer import Dialect
from streamsketch._sources.text.stated import IN_CSV
from streamsketch._sources.text.wide import is_wide, read_wide

_TEXT, _BLANK, _WHOLE, _REAL = pa.string(), pa.null(), pa.int64(), pa.float64()


class Parser:
    """Reads one file from its start. Types widen, and the decimal mark is learnt, as it goes.

    A stray word is an error if `is_strict`. Otherwise it turns its batch's column into text.
    """

    def __init__(self, dialect: Dialect, columns: Columns, label: str, *, is_strict: bool) -> None:
        self._dialect, self._label, self._is_strict = dialect, label, is_strict
        self.kinds, self._decimal = list(dialect.kinds), dialect.decimal
        self._na_values, names = dialect.na_values, dialect.names
        self._wanted = [at for at, name in enumerate(names) if columns is None or name in columns]
        self._watched = sorted(set(dialect.doubtful) - set(self._wanted))
        self._units: dict[int, str] = {}
        stated = dialect.stated.na_values
        self._na_numbers = [float(text) for text in stated if _is_float(text)]

    def parse(self, block: Block, threads: int) -> pa.RecordBatch | None:
        """None if the block has no rows."""
        if not block.data.strip(b"\n"):
            return None
        typed = {at: self._direct_kind(at) for at in self._wanted}
        watched = dict.fromkeys(self._watched, _TEXT)
        try:
            found = self._read(block, (typed | watched) or {0: _TEXT}, threads)
        except pa.ArrowInvalid:
            try:
                found = self._read(block, dict.fromkeys(typed or [0], _TEXT) | watched, threads)
            except pa.ArrowInvalid as error:
                raise self._misshapen(block) or unreadable(self._label, error) from None
        texts = {at: pc.utf8_trim_whitespace(v) for at, v in found.items() if v.type == _TEXT}
        self._learn({at: text for at, text in texts.items() if at in typed})
        arrays, faults = {}, {}
        for at in self._wanted:
            values = found[at]
            if at in texts:
                values, faults[at] = self._typed(at, texts[at], block)
            arrays[at] = self._without_na_numbers(values)
        arrays.update(self._revived(texts))
        if not arrays:
            return pa.record_batch([next(iter(found.values()))], ["rows"]).select([])
        names = self._dialect.names
        units = {names[at]: unit for at, unit in self._units.items() if unit}
        return _batch(arrays, names, faults, {spelling.UNITS: json.dumps(units)} if units else None)

    def _direct_kind(self, at: int) -> pa.DataType:
        kind = self.kinds[at]
        if self._units.get(at) or (self._decimal is None and kind == _REAL):
            return _TEXT
        return _TEXT if kind == _BLANK or pa.types.is_temporal(kind) else kind

    def _read(
        self, block: Block, kinds: dict[int, pa.DataType], threads: int
    ) -> dict[int, pa.Array]:
        spelt: dict[str, object] = {
            "check_utf8": False,
            "null_values": list(self._na_values),
            "true_values": spelling.TRUE,
            "false_values": spelling.FALSE,
            "decimal_point": self._decimal or ".",
        }
        if is_wide(block.data, len(self.kinds)):
            return read_wide(block.data, self._dialect.delimiter, len(self.kinds), kinds, spelt)
        size = len(block.data) + 1
        longest = 2**16 + 64 * len(self.kinds)
        shared = min(size, max(size // (2 * threads), longest)) if threads > 1 else size
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self._dialect.delimiter, newlines_in_values=b'"' in block.data
        )
        converting = pyarrow.csv.ConvertOptions(
            column_types={str(at): kind for at, kind in kinds.items()},
            include_columns=list(map(str, kinds)),
            **spelt,
        )

        def read(block_size: int) -> pa.Table:
            reading = pyarrow.csv.ReadOptions(
                use_threads=block_size < size,
                block_size=block_size,
                column_names=list(map(str, range(len(self.kinds)))),
            )
            return pyarrow.csv.read_csv(pa.BufferReader(block.data), reading, parsing, converting)

        try:
            table = read(shared)
        except pa.ArrowInvalid as error:
            if "straddl" not in str(error):  # A record longer than a thread's share.
                raise
            table = read(size)
        return dict(zip(kinds, table.combine_chunks().to_batches()[0].columns, strict=True))

    def _learn(self, texts: dict[int, pa.Array]) -> None:
        voters: list[str] = []
        for at, text in texts.items():
            if self.kinds[at] == _BLANK:
                self.kinds[at] = self._kind_of(text)
            if self._decimal is None and self.kinds[at] in (pa.int64(), pa.float64()):
                voters += marked(text)
        self._decimal = self._decimal or spelling.decimal_of(voters, self._dialect.delimiter)

    def _kind_of(self, text: pa.Array) -> pa.DataType:
        return spelling.kind_of(some(without(text, self._na_values).drop_null()), self._na_values)

    def _typed(
        self, at: int, text: pa.Array, block: Block
    ) -> tuple[pa.Array, dict[bytes, str] | None]:
        kind, name = self.kinds[at], self._dialect.names[at]
        if kind == _BLANK:
            return pa.nulls(len(text)), None
        if kind == _TEXT:
            return as_text(text, name, self._dialect), None
        text = without(text, self._na_values)
        unit = self._units.get(at, "")
        if pa.types.is_temporal(kind):
            values = _times(text, kind)
        else:
            values, self._units[at] = read_numbers(text, kind, self._decimal, unit)
        if (row := first_stray(text, values)) is None:
            self.kinds[at] = values.type
            return values, None
        record = next(itertools.islice(self._records(block), row, None), None)
        message = self._stray(at, text[row].as_py(), record.line if record else block.line)
        if self._is_strict:
            raise DataError(message)
        return text, {FAULT: message}

    def _without_na_numbers(self, values: pa.Array) -> pa.Array:
        """If -999 is stated to mean a missing value, so does -999.0."""
        if not self._na_numbers or values.type not in (pa.int64(), pa.float64()):
            return values
        is_missing = pc.is_in(values.cast(pa.float64(), safe=False), pa.array(self._na_numbers))
        return pc.if_else(is_missing, None, values)

    def _revived(self, texts: dict[int, pa.Array]) -> Iterator[tuple[int, pa.Array]]:
        """Columns that nobody asked for and that hold numbers after all, for a warning."""
        for at in list(self._watched):
            if (kind := self._kind_of(texts[at])) in (pa.int64(), pa.float64(), pa.bool_()):
                self._watched.remove(at)
                yield at, converted(without(texts[at], self._na_values), kind, self._decimal)

    def _records(self, block: Block) -> Iterator[Record]:
        return records(block.data.decode(), self._dialect.delimiter, block.line)

    def _misshapen(self, block: Block) -> DataError | None:
        width = len(self.kinds)
        for line, fields in self._records(block):
            if len(fields) != width:
                amount = "few" if len(fields) < width else "many"
                return DataError(
                    f"{self._label}, line {line:,} has too {amount} fields: {len(fields):,}, for "
                    f"{width:,} columns. Repair or remove the line. A value that holds "
                    f"{self._dialect.delimiter!r} needs quotes."
                )
        return None

    def _stray(self, at: int, value: str, line: int) -> str:
        name = self._dialect.names[at]
        found = f"{self._label}, line {line:,}: column {name!r} has {value[:60]!r}"
        if pa.types.is_temporal(self.kinds[at]):
            return f"{found}, which is not an ISO date or time like those above it. Correct it."
        unit = self._units.get(at, "")
        if amount := spelling.amount_of(value):
            found += f", {spelling.fault_of(value, self._decimal, unit)}."
            advice = f'decimal="." or decimal=","{IN_CSV}'
            if spelling.fault_of_unit(unit, amount[1]):
                return f"{found} Convert the column, or leave it out with exclude={[name]!r}."
            if self._decimal is None:
                return f"{found} Say which with {advice}."
            return f"{found} Correct the value, or state the mark with {advice}."
        return (
            f"{found}, which is not a number. Correct it, or leave the column out with "
            f"exclude={[name]!r}; or set na_values={[value[:60]]!r} if it marks a missing "
            f"value, or text_columns={[name]!r} if the column holds labels{IN_CSV}."
        )


def as_text(text: pa.Array, name: str, dialect: Dialect) -> pa.Array:
    na_values = ("",) if name in dialect.stated.text_columns else spelling.TEXT_NA_VALUES
    return without(text, na_values + dialect.stated.na_values)


def head_of(dialect: Dialect, rows: list[Record], columns: Columns) -> pa.RecordBatch:
    """The first rows, to choose columns by. A stray word is null here: `Parser` reports it."""
    rows, names, kinds = rows[:HEAD_ROWS], dialect.names, dialect.kinds
    wanted = [at for at, name in enumerate(names) if columns is None or name in columns]
    values = list(zip(*(row.fields for row in rows), strict=True)) or [()] * len(names)
    arrays: dict[int, pa.Array] = {}
    # The columns of a type are converted together, since a wide file has thousands.
    for kind in (_WHOLE, _REAL):
        alike = [at for at in wanted if kinds[at] == kind]
        text = pa.array([value for at in alike for value in values[at]], _TEXT)
        with contextlib.suppress(pa.ArrowInvalid):
            if dialect.decimal == "." or kind == _WHOLE:
                joined = without(text, dialect.na_values).cast(kind)
                arrays |= {at: joined.slice(n * len(rows), len(rows)) for n, at in enumerate(alike)}
    for at in (at for at in wanted if at not in arrays):
        text = pa.array(values[at], _TEXT)
        if kinds[at] == _BLANK:
            arrays[at] = pa.nulls(len(text))
        elif kinds[at] == _TEXT:
            arrays[at] = as_text(text, names[at], dialect)
        else:
            arrays[at] = converted(without(text, dialect.na_values), kinds[at], dialect.decimal)
    stated = dialect.stated.text_columns
    labels = {at: {spelling.LABELS: b""} for at in wanted if names[at] in stated}
    for at in wanted:
        if kinds[at] == _WHOLE and spelling.are_unevenly_padded(values[at]):
            labels[at] = {spelling.PADDED: b""}
    return _batch({at: arrays[at] for at in wanted}, names, labels)


def _batch(
    arrays: dict[int, pa.Array], names: list[str], notes: dict[int, Any], metadata: Any = None
) -> pa.RecordBatch:
    """`notes` are the metadata of some fields. Without any, Arrow makes the fields far faster."""
    values = list(arrays.values())
    if not any(notes.values()):
        return pa.RecordBatch.from_arrays(values, [names[at] for at in arrays], metadata=metadata)
    fields = [pa.field(names[at], v.type, metadata=notes.get(at)) for at, v in arrays.items()]
    return pa.RecordBatch.from_arrays(values, schema=pa.schema(fields, metadata))


def _is_float(text: str) -> bool:
    with contextlib.suppress(ValueError):
        float(text)
        return True
    return False


def converted(text: pa.Array, kind: pa.DataType, decimal: str | None) -> pa.Array:
    """Null where a value cannot be read."""
    if pa.types.is_temporal(kind):
        return _times(text, kind)
    return read_numbers(text, kind, decimal).values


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
