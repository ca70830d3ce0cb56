"""A batch of change events, and the old and new rows in it."""

import base64
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.text import first_words, is_text

_OPS = ("r", "c", "u", "d", "t", "m")
_SETTINGS = {
    "postgresql": "In Postgres, run ALTER TABLE ... REPLICA IDENTITY FULL",
    "mysql": "In MySQL, set binlog_row_image=FULL",
    "mariadb": "In MariaDB, set binlog_row_image=FULL",
    "sqlserver": "In SQL Server, put every column in use in the table's @captured_column_list",
    "oracle": "In Oracle, run ALTER TABLE ... ADD SUPPLEMENTAL LOG DATA (ALL) COLUMNS",
}
_ANY_SETTING = "Set REPLICA IDENTITY FULL in Postgres, or binlog_row_image=FULL in MySQL"
START_AGAIN = "take a new snapshot into a new topic, and use a new checkpoint folder"
DECIMAL_SETTINGS = (
    "Set decimal.handling.mode=double in the connector, or value.converter.schemas.enable=true"
)
_BASE64 = re.compile(r"([A-Za-z0-9+/]{4})*[A-Za-z0-9+/]{2}([A-Za-z0-9+/][A-Za-z0-9+/=]|==)")
_WORD_OR_NUMBER = re.compile(r"[A-Z]?[a-z]+|[A-Z]+|\+?[0-9]+([eE]\+?[0-9]+)?")


def flags(condition: pa.Array) -> Array:
    """A boolean column in NumPy, with False for null."""
    return condition.fill_null(False).to_numpy(zero_copy_only=False)


class Events:
    """`messages` holds the index of each event's message."""

    def __init__(self, batch: Any, messages: Array) -> None:
        self.batch, self.messages = batch, messages
        ops = self._field("op").cast(pa.string())
        self._ops = pc.index_in(ops, pa.array(_OPS)).fill_null(-1).to_numpy()

    def __len__(self) -> int:
        return len(self.messages)

    def only(self, kept: Array) -> "Events":
        return self if kept.all() else Events(self.batch.filter(kept), self.messages[kept])

    def are(self, ops: str) -> Array:
        """Which events have one of these letters for their `op`."""
        return np.isin(self._ops, [_OPS.index(op) for op in ops])

    def _field(self, name: str) -> pa.Array:
        return self.batch.column(name) if name in self.batch.schema.names else pa.nulls(len(self))

    def source(self, name: str) -> pa.Array:
        source = self._field("source")
        if not pa.types.is_struct(source.type) or source.type.get_field_index(name) < 0:
            return pa.nulls(len(self))
        values = pc.struct_field(source, [name])
        return values.dictionary_decode() if pa.types.is_dictionary(values.type) else values

    def new_rows(self) -> pa.RecordBatch | None:
        return self._rows("after", self.are("rcu"), "The event has no new row in 'after'")

    def old_rows(self) -> pa.RecordBatch | None:
        return self._rows("before", self.are("ud"), "An update or delete has no old row ('before')")

    def _rows(self, side: str, chosen: Array, fault: str) -> pa.RecordBatch | None:
        if not chosen.any():
            return None
        rows = self._field(side) if chosen.all() else self._field(side).filter(chosen)
        if rows.null_count:
            raise self.incomplete(fault)
        if not pa.types.is_struct(rows.type):
            raise DataError(
                f"The event's {side!r} is not a row of columns. Only the connectors for relational "
                "databases can be followed, and not MongoDB's."
            )
        columns = [_with_scale(column) for column in rows.flatten()]
        return pa.RecordBatch.from_arrays(columns, [field.name for field in rows.type])

    def incomplete(self, fault: str) -> DataError:
        setting = _SETTINGS.get(str(self.source("connector")[0].as_py()), _ANY_SETTING)
        return DataError(f"{fault}. {setting}. Then {START_AGAIN}.")


def is_notice(value: Any) -> bool:
    """Whether a message with no `op` is a tombstone, heartbeat, transaction marker or DDL."""
    if not isinstance(value, dict) or "op" in value:
        return value is None
    is_marker = value.get("status") in ("BEGIN", "END") and "event_count" in value
    return is_marker or value.keys() == {"ts_ms"} or {"ddl", "source"} <= value.keys()


def _with_scale(column: pa.Array) -> pa.Array:
    """Even without a schema, a decimal of no fixed scale can be read: each value has its own."""
    kind = column.type
    if not pa.types.is_struct(kind) or {field.name for field in kind} != {"scale", "value"}:
        return column
    return pa.array([each and _decimal(**each) for each in column.to_pylist()], pa.float64())


def _decimal(scale: int, value: Any) -> float:
    try:
        digits = base64.b64decode(value, validate=True) if isinstance(value, str) else value
        return float(f"{int.from_bytes(digits, 'big', signed=True)}e{-scale}")
    except (ValueError, TypeError):
        raise DataError(f"{value!r:.60} with scale {scale!r} is not a decimal.") from None


def in_base64(rows: pa.RecordBatch, names: Iterable[str]) -> list[str]:
    """Those of `names` that look like decimals whose scale was left behind with the schema."""
    found, texts = [], {field.name for field in rows.schema if is_text(field.type)}
    for name in names:
        if name in texts:
            words = first_words(rows.column(name))
            if all(map(_BASE64.fullmatch, words)) and not all(
                map(_WORD_OR_NUMBER.fullmatch, words)
            ):
                found.append(name)
    return found
