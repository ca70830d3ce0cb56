"""What the engines share: one set of columns for all partitions, and the passes over them."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from streamsketch._columns.batches import Batch
from streamsketch._columns.entries import is_indexed
from streamsketch._columns.levels import Found, with_levels
from streamsketch._columns.lists import is_list
from streamsketch._config import Options, whole_number
from streamsketch._drivers.passes import check_repeatable, refined
from streamsketch._encoding_options import Key
from streamsketch._remote.tasks import Partial, joined, warn_once
from streamsketch._sketch import Sketch
from streamsketch._state import State
from streamsketch._threads import worker_count
from streamsketch._writer import Writer

HEAD_ROWS = 32


class Partitions(Protocol):
    def head(self, column: str | None) -> Batch | None:
        """The first few rows, or the first few values of `column` that are not null, if any."""

    def levels(self, keys: list[Key]) -> Iterable[Found]:
        """The labels that each partition has in these columns."""

    def sketch(self, state: State, source: str, threads: int | None) -> Iterable[Partial]:
        """All the rows, in order, under the design of `state`."""


def ingest_partitions(
    partitions: Partitions, passes: int, workers: int | None, given: dict[str, Any]
) -> Sketch:
    options = Options.checked_but_for_levels(**given)
    threads = None if workers is None else worker_count(workers)
    if whole_number("passes", passes, 1) > 1:
        check_repeatable(partitions, options)
    options = with_levels(options, partitions.levels)

    def read(start: State) -> Sketch:
        sketch = Sketch._of(start)
        with sketch._writing() as writer:
            if writer.state.design is None:
                if (outline := _outline(partitions.head, options)) is None:
                    return sketch
                writer.learn_columns(outline)
            if partials := list(partitions.sketch(writer.state, sketch._address()[0], threads)):
                state, warnings = joined(partials)
                writer.state.absorb(state)
                warn_once(warnings)
        return sketch

    return refined(read(State(options)), read, passes - 1)


def _outline(head: Callable[[str | None], Batch | None], options: Options) -> Batch | None:
    """The first rows, with later values in the columns whose nulls hide their type or length."""
    batch = head(None)
    if not isinstance(batch, pa.RecordBatch):
        return batch
    for position, field in enumerate(batch.schema):
        is_open = pa.types.is_null(field.type) or is_list(field.type) or is_indexed(field.type)
        is_blank = batch.column(position).null_count == len(batch)
        if is_open and is_blank and _may_use(field.name, options) and (found := head(field.name)):
            values = found.column(0)
            repeated = values.take(np.arange(len(batch)) % len(values))
            batch = batch.set_column(position, field.name, repeated)
    return batch


def _may_use(name: str, options: Options) -> bool:
    chosen = options.columns
    is_chosen = chosen is None or any(key == name or isinstance(key, int) for key in chosen)
    return is_chosen and name not in options.exclude


def add_partition(
    writer: Writer, batches: Iterable[Batch], source: str, number: int, offset: int | None = None
) -> None:
    """Without the `offset` of its first row, a partition is a source of its own."""
    name, seen = f"{source}/{number}" if offset is None else source, 0
    for batch in batches:
        writer.add(batch, name, (offset or 0) + seen, f"partition {number}", seen)
        seen += len(batch)
