"""What the matrix formats share: columns of one type, and annotations that are used if named."""

import contextlib
import json
from abc import abstractmethod
from collections.abc import Collection, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch._base.config import MOST_COLUMNS, check_bytes
from streamsketch._base.errors import DataError, SketchError
from streamsketch._sources.file import Columns, InputSplit, examples_in, unreadable
from streamsketch._sources.stored import StoredFile

# While the columns are chosen, each has a name, an Arrow field and an Arrow array.
_COLUMN_BYTES = 1000
# At its peak, a conversion holds an entry as coordinates and as compressed rows, twice.
_ENTRY_BYTES = 48
_ROW_BYTES = 16
_SPLIT_ROWS = 2**16
_DAMAGE = (ValueError, TypeError, LookupError, OverflowError, EOFError, RuntimeError)


class Header(NamedTuple):
    n_rows: int
    names: tuple[str, ...]
    annotations: pa.Schema = pa.schema([])
    # Whether rows can be read without reading those before them.
    is_seekable: bool = False


class MatrixFile(StoredFile):
    """Its batches are `Matrix` objects, so sparse rows stay sparse."""

    signatures: ClassVar[tuple[bytes, ...]] = ()

    @abstractmethod
    def _read_header(self) -> Header: ...

    def _first_annotations(self, names: Collection[str]) -> dict[str, pa.Array]:
        return {}

    def schema(self) -> pa.Schema:
        header, number = self._read_header(), pa.float64()
        # Like a dataframe's stored index, annotations are not among the columns unless named.
        index = {"pandas": json.dumps({"index_columns": header.annotations.names})}
        return pa.schema([*((name, number) for name in header.names), *header.annotations], index)

    def splits(self) -> list[InputSplit]:
        header = self._read_header()
        step = _SPLIT_ROWS if header.is_seekable else max(1, header.n_rows)
        starts = range(0, header.n_rows, step)
        return [InputSplit(self, start, min(step, header.n_rows - start)) for start in starts]

    def outline(self) -> pa.RecordBatch:
        schema, count = self.schema(), len(self.splits()[:1])
        blanks = {kind: pa.nulls(count, kind) for kind in set(schema.types)}
        return pa.RecordBatch.from_arrays([blanks[kind] for kind in schema.types], schema=schema)

    def examples(self, names: Collection[str]) -> dict[str, pa.Array]:
        found = examples_in(pa.record_batch(self._first_annotations(names)), names)
        return found | dict.fromkeys(set(self._read_header().names) & set(names), pa.array([0.0]))

    def check_shape(self, shape: Any, dtype: Any = float) -> tuple[int, int]:
        """Refuse what a header states, before anything of that size is made."""
        if np.dtype(dtype).kind not in "biuf":
            raise DataError(
                f"{self.label} holds {np.dtype(dtype)}, not real numbers. Save it as float."
            )
        shape = tuple(map(int, shape))
        if len(shape) != 2 or shape[0] < 0 or not 0 < shape[1] <= MOST_COLUMNS:
            raise DataError(
                f"{self.label} has shape {shape}. Save it as (rows, columns), with 1 to "
                f"{MOST_COLUMNS:,} columns."
            )
        self.check_room(f"{shape[1]:,} columns", _COLUMN_BYTES * shape[1])
        self.check_room(f"{shape[0]:,} rows", _ROW_BYTES * shape[0])
        return shape[0], shape[1]

    def check_entries(self, count: int) -> None:
        """For a matrix that is loaded whole."""
        self.check_room(f"{count:,} entries", _ENTRY_BYTES * count)

    def check_room(self, what: str, needed: int) -> None:
        fix = "If the file is not damaged, save it as several smaller ones"
        try:
            check_bytes(f"{self.label} has {what}. Reading it", needed, fix)
        except SketchError as error:
            raise DataError(str(error)) from None

    @contextlib.contextmanager
    def parsing(self, *errors: type[Exception]) -> Iterator[None]:
        """Turn the many ways in which a library fails on a damaged file into one."""
        kinds: tuple[type[Exception], ...] = (*_DAMAGE, *errors)
        try:
            yield
        except SketchError:
            raise
        except kinds as error:
            raise unreadable(self.label, error) from error


def numbered(stop: int, start: int = 0) -> tuple[str, ...]:
    return tuple([f"x{index}" for index in range(start, stop)])


def wanted(names: Collection[str], columns: Columns) -> list[str]:
    return [name for name in names if columns is None or name in columns]
