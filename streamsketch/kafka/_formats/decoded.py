"""What every format gives, and the ways of getting there that they share."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._sources.batches import Batch, Matrix, batches

# A batch, and for each of its rows the index of the message that it came from.
Traced: TypeAlias = tuple[Batch, Array]
# Gives the rows of all these messages, and how many each has, or raises.
Convert: TypeAlias = Callable[[Sequence[Any]], tuple[Batch, Any]]
# The dotted names of the fields in use, each with all that is inside it. None while unknown.
Wanted: TypeAlias = Set[str] | None
# For each message, its Kafka headers as (key, value) pairs, or None. Looking one up has a cost.
Headers: TypeAlias = Sequence[list[tuple[str, bytes | None]] | None] | None

_REFUSALS = (pa.ArrowException, ValueError, TypeError, OverflowError, RecursionError)
# Larger batches gain less from being joined than the copy costs.
_SMALL_NUMBERS = 2**16
_LONGEST_REASON = 300


@dataclass
class Decoded:
    """Rows in the order of their messages, all of one message's in one batch; and the bad ones."""

    batches: list[Traced] = field(default_factory=list)
    failures: list[tuple[int, str]] = field(default_factory=list)
    # Reads some of the messages again, where the type of a value depends on its neighbours.
    again: Callable[[list[bytes]], "Decoded"] | None = None

    def apart(self, batch: Any, indices: Array, messages: list[bytes]) -> Traced:
        """A slice of a batch, typed by its own messages. Beside 1.5, a 64-bit id was rounded."""
        if self.again is not None:
            alone = self.again([messages[index] for index in np.unique(indices)]).batches
            if len(alone) == 1 and len(own := cast(pa.RecordBatch, alone[0][0])) == len(batch):
                # Fields that only the neighbours had stay, as nulls.
                columns = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns.update(zip(own.schema.names, own.columns, strict=True))
                batch = pa.record_batch(columns)
        return batch, indices

    def fail(self, index: int, error: Exception) -> None:
        reason = str(error) if isinstance(error, DataError) else f"{type(error).__name__}: {error}"
        self.failures.append((int(index), reason[:_LONGEST_REASON]))

    def add(self, items: Sequence[Any], indices: Any, convert: Convert) -> None:
        """Convert the messages together, or else by halves, so that only one alone can fail."""
        try:
            batch, counts = convert(items)
        except MemoryError:
            raise
        except _REFUSALS as error:
            if len(items) == 1:
                self.fail(indices[0], error)
                return
        else:
            if len(batch):
                self.batches.append((batch, np.repeat(np.asarray(indices, np.int64), counts)))
            return
        half = len(items) // 2
        self.add(items[:half], indices[:half], convert)
        self.add(items[half:], indices[half:], convert)

    def tidied(self) -> "Decoded":
        """With small neighbours of one shape joined, since a sketch pays for each batch."""
        return Decoded(list(_joined_neighbours(self.batches)), sorted(self.failures))


class Decoder(Protocol):
    """Lists bad messages, and raises only where a message is not to blame.

    Fields that are not `wanted` may hold anything, and the rows may or may not have them.
    """

    def __call__(
        self, messages: list[bytes], wanted: Wanted = None, headers: Headers = None
    ) -> Decoded: ...


def one_by_one(read: Callable[[bytes], Any], messages: list[bytes]) -> Decoded:
    """Decode with a function of one message, which gives rows in any form, or None."""
    decoded = Decoded()
    entries: list[tuple[Any, int]] = []
    for index, message in enumerate(messages):
        try:
            rows = read(message)
            if isinstance(rows, Mapping):
                rows = [rows]
            # Copied, since the function may fill the same dict or array for the next message.
            if isinstance(rows, list) and all(isinstance(row, Mapping) for row in rows):
                entries.append((list(map(dict, rows)), index))
            elif rows is not None and (found := [_own(b) for b in batches(rows) if len(b)]):
                entries.append((_joined(found), index))
        except (MemoryError, ImportError, Unavailable):
            raise
        except Exception as error:
            decoded.fail(index, error)
    for are_records, run in itertools.groupby(entries, lambda entry: isinstance(entry[0], list)):
        if are_records:
            items, indices = zip(*run, strict=True)
            decoded.add(items, indices, _from_records)
        else:
            decoded.batches += [(b, np.full(len(b), index, np.int64)) for b, index in run]
    return decoded.tidied()


class Unavailable(ConnectionError):
    """Something that decoding needs is out of reach, which is no fault of the message."""


def _from_records(messages: Sequence[list[dict[Any, Any]]]) -> tuple[Batch, Any]:
    rows = list(itertools.chain.from_iterable(messages))
    if not all(rows):
        raise DataError("A row has no fields.")
    try:
        batch = pa.RecordBatch.from_struct_array(pa.array(rows))
    except _REFUSALS:
        # The lenient way turns a mixed column into text, which must not spread to other messages.
        if len(messages) > 1:
            raise
        batch = next(batches(rows))
    return batch, list(map(len, messages))


def _own(batch: Batch) -> Batch:
    return Matrix(np.array(batch.values), batch.names) if isinstance(batch, Matrix) else batch


def _shape(batch: Batch) -> tuple[Any, ...]:
    if isinstance(batch, Matrix):
        return Matrix, batch.values.shape[1], batch.names
    return pa.RecordBatch, batch.num_columns, batch.schema


def _joined(pieces: Sequence[Any]) -> Batch:
    first = pieces[0]
    if len(pieces) == 1:
        return first
    if any(_shape(piece) != _shape(first) for piece in pieces):
        raise DataError("The message's batches differ in their columns.")
    if isinstance(first, Matrix):
        return Matrix(np.concatenate([piece.values for piece in pieces]), first.names)
    (batch,) = pa.Table.from_batches(pieces).combine_chunks().to_batches()
    return batch


def _joined_neighbours(traced: list[Traced]) -> Iterator[Traced]:
    def kind(entry: Traced) -> Any:
        shape = _shape(entry[0])
        return shape if len(entry[0]) * shape[1] < _SMALL_NUMBERS else object()

    for _, group in itertools.groupby(traced, kind):
        run = list(group)
        try:
            yield _joined([batch for batch, _ in run]), np.concatenate([at for _, at in run])
        except _REFUSALS:  # Such as dictionaries whose union outgrows their index type.
            yield from run
