"""Finding a layout's inputs in a batch, by name, and reading them as numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import FAULT, DataError, listing, warn
from streamsketch._columns.arrow.numbers import as_primitive, is_number, is_readable
from streamsketch._columns.arrow.primitive import PRIMITIVES, PrimitiveColumns
from streamsketch._columns.arrow.structs import unnested
from streamsketch._columns.encodings import MissingRule, Place
from streamsketch._columns.layout import Layout, array_names, check_width
from streamsketch._columns.text import LateText, TextReader, holds_text, is_text
from streamsketch._columns.vectors import Vector
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.sparse import Block, as_block, beside
from streamsketch._sources.batches import Batch, Matrix

_ABSENT = -1


class Matcher:
    """Reads batches for one layout. It remembers the last schema, since streams repeat theirs."""

    def __init__(self, layout: Layout, missing: str, picks: Sequence[int] = ()) -> None:
        """`picks` are the columns that the caller will look at, if not all."""
        self.layout, self.missing, self._picks = layout, missing, picks
        self._last: tuple[Any, Any] | None = None
        self._fields = [name for name in layout.inputs if "." in name]
        self._text, self._inputs = TextReader(), frozenset(layout.inputs)
        self._late = LateText(layout.ignored)
        self._rules = {}
        for name in layout.encodings:
            span = layout.spans[name]
            first = next((pick for pick in picks if pick in span), span.start)
            self._rules[name] = MissingRule(missing, first - span.start)

    def __reduce__(self) -> tuple[Any, ...]:
        return Matcher, (self.layout, self.missing, self._picks)

    def read(self, batch: Batch, where: str = "", first_row: int = 0, workers: int = 1) -> Block:
        """The d columns of a batch that has rows, with NaN for null."""
        is_matrix = isinstance(batch, Matrix)
        if not isinstance(batch, Matrix):
            self._text.note_units(batch.schema, self._inputs, where)
            self._late.note(batch)
        if self._fields and not is_matrix:
            batch = unnested(batch, self.layout.encodings, self._fields)
        schema = (batch.values.shape[1], batch.names) if isinstance(batch, Matrix) else batch.schema
        last = self._last
        if last is None or type(last[0]) is not type(schema) or last[0] != schema:
            match = self._match_matrix if is_matrix else self._match_schema
            last = self._last = schema, match(batch, where)
        if isinstance(batch, Matrix) and self.layout.encodings:
            return self._read_encoded_matrix(batch, last[1], where, first_row)
        if is_matrix:
            return _read_matrix(batch, last[1])
        if isinstance(last[1], PrimitiveColumns):
            return last[1].read(batch, workers)
        return self._read_mixed(batch, last[1], where, first_row, workers)

    def _positions(self, names: Sequence[str], where: str) -> list[int]:
        inputs = self.layout.inputs
        known = {name: position for position, name in enumerate(names)}
        if len(known) < len(names):
            repeated = {name for position, name in enumerate(names) if known[name] != position}
            if twice := sorted(repeated.intersection(inputs)):
                raise DataError(
                    f"{where or 'The data'} has more than one column {listing(twice)}. Rename them."
                )
        absent = [name for name in inputs if name not in known]
        if len(absent) == len(inputs):
            raise DataError(
                f"{where or 'The data'} has none of the columns {listing(inputs)}: it has "
                f"{listing(names) or 'no columns'}. Columns are matched by name."
            )
        if absent and self.missing in ("drop", "error"):
            raise DataError(
                f"{where or 'The data'} has no column {listing(absent)}. Add it, leave it out of "
                f'the sketch with exclude={absent[:5]!r}, or pass missing="zero" or missing="mean".'
            )
        return [known.get(name, _ABSENT) for name in inputs]

    def _match_matrix(self, batch: Matrix, where: str) -> Any:
        """The positions of the inputs, or None if they are all the columns, in order."""
        layout, width = self.layout, batch.values.shape[1]
        if batch.names is None and width == layout.plain_row_width:
            return None
        names = array_names(check_width(width)) if batch.names is None else batch.names
        expected = layout.array_width or (layout.width if layout.inputs[0] in names else width)
        if batch.names is None and width != expected:
            raise DataError(
                f"{where or 'The array'} has {width:,} columns, but the sketch expects "
                f"{expected:,}. Give every batch the same columns, or start a new sketch."
            )
        positions = self._positions(names, where)
        vectors = (name for name, kind in layout.encodings.items() if isinstance(kind, Vector))
        if encoded := [name for name in vectors if name in names]:
            raise DataError(
                f"{Place(encoded[0], where)} holds single numbers, unlike the rows that the sketch "
                "has. Give it the same type in every batch."
            )
        return (
            None
            if not layout.encodings and positions == list(range(width))
            else np.array(positions)
        )

    def _read_encoded_matrix(
        self, batch: Matrix, positions: Any, where: str, first_row: int
    ) -> Block:
        layout = self.layout
        blocks: list[Block] = []
        order: list[int] = []
        plain = np.ones(len(positions), bool)
        for name, encoding in layout.encodings.items():
            plain[index := layout.inputs.index(name)] = False
            at = positions[index]
            column = pa.nulls(len(batch)) if at == _ABSENT else batch.column(at)
            blocks.append(encoding.read(column, Place(name, where, first_row), self._rules[name]))
            order.extend(layout.spans[name])
        if plain.any():
            blocks.append(_read_matrix(batch, positions[plain]))
            order.extend(s.start for name, s in layout.spans.items() if name not in self._rules)
        return _in_order(blocks, order)

    def _match_schema(self, batch: pa.RecordBatch, where: str) -> PrimitiveColumns | list[int]:
        layout, names, kinds = self.layout, batch.schema.names, batch.schema.types
        positions = self._positions(names, where)
        if layout.ignored:
            ignored = set(layout.ignored)
            revived = [
                n for n, k in zip(names, kinds, strict=True) if n in ignored and is_number(k)
            ]
            if revived:
                warn(
                    f"{listing(revived)} held no numbers in the first rows and is left out, but "
                    f"{where or 'this batch'} has numbers there. To use it, name it in columns."
                )
        dtypes = [PRIMITIVES.get(kinds[position].id) for position in positions]
        if layout.encodings or _ABSENT in positions or any(dtype is None for dtype in dtypes):
            return positions
        return PrimitiveColumns(positions, dtypes)  # type: ignore[arg-type]

    def _read_mixed(
        self, batch: pa.RecordBatch, positions: list[int], where: str, first_row: int, workers: int
    ) -> Block:
        layout = self.layout
        scalars: dict[str, pa.Array] = {}
        blocks: list[Block] = []
        order: list[int] = []
        for name, position in zip(layout.inputs, positions, strict=True):
            column = pa.nulls(len(batch)) if position == _ABSENT else batch.column(position)
            place = Place(name, where, first_row)
            if name in layout.encodings:
                if isinstance(layout.encodings[name], Vector) and holds_text(column.type):
                    column = column if is_text(column.type) else self._text.read(column, place)
                blocks.append(layout.encodings[name].read(column, place, self._rules[name]))
                order.extend(layout.spans[name] if len(positions) > 1 else ())
            elif is_readable(column.type):
                scalars[name] = as_primitive(column)
            elif column.null_count == len(column):
                scalars[name] = pa.nulls(len(column), pa.uint8())
            elif fault := (batch.field(position).metadata or {}).get(FAULT):
                raise DataError(fault.decode())
            elif is_text(column.type):
                scalars[name] = self._text.read(column, place)
            else:
                raise DataError(
                    f"{place} holds {column.type}, but the sketch expects numbers. Convert it, or "
                    f"leave it out of the sketch with exclude=[{name!r}]."
                )
        if scalars:
            dtypes = [PRIMITIVES[column.type.id] for column in scalars.values()]
            plain = pa.RecordBatch.from_arrays(list(scalars.values()), list(scalars))
            blocks.append(PrimitiveColumns(range(len(dtypes)), dtypes).read(plain, workers))
            order.extend(layout.spans[name].start for name in scalars)
        return _in_order(blocks, order)


def _in_order(blocks: list[Block], order: list[int]) -> Block:
    return blocks[0] if len(blocks) == 1 else beside(blocks).columns(np.argsort(order))


def _read_matrix(batch: Matrix, positions: Any) -> Block:
    batch.check_numbers(positions)
    values = as_block(batch.values)
    if positions is None:
        return values
    if positions.min() == _ABSENT:
        absent = np.full((len(batch), 1), np.nan, np.float32, order="F")
        values = beside([values, Dense.of(absent, has_missing=True)])
    return values.columns(positions % values.shape[1])
