"""Whatever a user passes as data, as a stream of batches. No dataframe library is imported."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._linalg.sparse import checked_csr, is_sparse
from streamsketch._sources.find import has_standard_input, is_path_like
from streamsketch._sources.lake.roots import is_table_object
from streamsketch._sources.matrix import Matrix as Matrix

ARROW_ERRORS = (pa.ArrowException, OverflowError, TypeError, ValueError)


Batch: TypeAlias = pa.RecordBatch | Matrix


class Batched:
    """Data of this package's own making, which cuts itself into batches."""

    one_shot: bool

    def __iter__(self) -> Iterator[Batch]:
        raise NotImplementedError


def is_one_shot(data: Any) -> bool:
    if isinstance(data, Batched):
        return data.one_shot
    if is_path_like(data):
        return has_standard_input(data)
    return isinstance(data, Iterator | pa.RecordBatchReader)


def batches(data: Any) -> Iterator[Batch]:
    """The rows of `data`, in order, without copying where that is possible."""
    pandas = sys.modules.get("pandas")
    if isinstance(data, pa.RecordBatch | Matrix):
        yield data
    elif isinstance(data, Batched):
        yield from data
    elif isinstance(data, np.ndarray):
        yield _from_array(data)
    elif is_sparse(data):
        yield Matrix(checked_csr(data))
    elif isinstance(data, pa.Table):
        yield from data.to_batches()
    elif isinstance(data, Mapping):
        yield _from_dicts([data])
    elif pandas and isinstance(data, pandas.DataFrame):
        yield _from_frame(data)
    elif pandas and isinstance(data, pandas.Series):
        yield _from_series(data)
    elif hasattr(data, "__arrow_c_stream__"):
        yield from _from_stream(data)
    elif isinstance(data, str | bytes | os.PathLike):
        raise DataError("Expected rows, not a path. Read files with ingest.")
    elif is_table_object(data):
        raise DataError("Expected rows, not a Delta or Iceberg table. Read it with ingest.")
    elif hasattr(data, "collect_batches"):
        yield from _from_each(data.collect_batches())
    elif hasattr(data, "__array__"):
        yield _from_array(np.asarray(data))
    elif isinstance(data, list | tuple):
        yield from _from_sequence(data)
    elif isinstance(data, Iterator):
        yield from _from_each(data)
    else:
        raise DataError(
            f"Cannot read rows from {type(data).__name__}. Pass an Arrow table, a dataframe, "
            "a 2-D array, a sparse matrix, or one row as a 1-D array or a dict."
        )


def _from_each(items: Iterable[Any]) -> Iterator[Batch]:
    for item in items:
        yield from batches(item)


def _from_sequence(items: list[Any] | tuple[Any, ...]) -> Iterator[Batch]:
    if all(isinstance(item, Mapping) for item in items):
        yield _from_dicts(items)
    elif all(len(getattr(item, "shape", ())) == 2 for item in items):
        yield from _from_each(items)
    else:
        try:
            array = np.asarray(items)
        except ValueError:
            raise DataError("The rows differ in length. Give each the same columns.") from None
        yield _from_array(array)


def _from_stream(data: Any) -> Iterator[Batch]:
    try:
        is_reader = isinstance(data, pa.RecordBatchReader)
        reader = data if is_reader else pa.RecordBatchReader.from_stream(data)
    except ARROW_ERRORS as error:
        raise DataError(
            f"Cannot read {type(data).__name__} as an Arrow table ({error}). "
            "Pass a frame whose columns have types that Arrow knows."
        ) from error
    yield from reader


def _from_array(array: Array) -> Batch:
    if array.dtype.names and array.ndim <= 1:
        records = np.atleast_1d(array)
        return _from_columns((name, records[name]) for name in array.dtype.names)
    if array.ndim not in (1, 2):
        raise DataError(
            f"An array must be 2-D, or 1-D for one row, and this has shape {array.shape}. "
            "Reshape it to (rows, columns)."
        )
    if array.dtype.kind == "O":
        array = _objects_as_floats(array)
    if array.dtype.kind not in "biuf":
        raise DataError(f"An array must hold real numbers, not {array.dtype}. Convert it first.")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.result_type(array.dtype, np.float32)), np.nan)
    return Matrix(np.atleast_2d(np.asarray(array)))


def _objects_as_floats(array: Array) -> Array:
    try:
        # NumPy would parse strings, and drop the imaginary part of its own complex numbers.
        if {str, bytes, np.str_, np.complex64, np.complex128}.isdisjoint(map(type, array.flat)):
            return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    raise DataError("The array holds objects that are not real numbers. Convert or remove them.")


def _from_dicts(rows: Iterable[Mapping[Any, Any]]) -> Batch:
    keys = dict.fromkeys(key for row in rows for key in row)
    return _from_columns((key, [row.get(key) for row in rows]) for key in keys)


def _from_columns(columns: Iterable[tuple[Any, Any]]) -> Batch:
    named = [(str(name), _arrow_column(values)) for name, values in columns]
    return pa.RecordBatch.from_arrays([array for _, array in named], [name for name, _ in named])


def _from_frame(frame: Any) -> Batch:
    kinds = set(frame.dtypes)
    if kinds and all(getattr(kind, "fill_value", None) == 0 for kind in kinds):
        return Matrix(checked_csr(frame.sparse.to_coo()), tuple(map(str, frame.columns.tolist())))
    if len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "biuf":
        return Matrix(frame.to_numpy(), tuple(map(str, frame.columns.tolist())))
    return _from_columns(frame.items())


def _from_series(series: Any) -> Batch:
    if not all(isinstance(label, str) for label in series.index):
        raise DataError(
            "A Series could be a row or a column. Pass series.to_frame() for a column, or "
            "series.to_numpy() for a row."
        )
    return _from_dicts([series.to_dict()])


def _arrow_column(values: Any) -> pa.Array:
    if isinstance(values, np.ndarray) and values.ndim > 1:
        values = list(values.reshape(len(values), -1))
    elif hasattr(values, "sparse"):
        values = values.sparse.to_dense()
    # Arrow refuses integers beyond 64 bits, and mixtures such as 1 and Decimal("2.5").
    for prepare in (lambda: values, lambda: _objects_as_floats(np.asarray(values, object))):
        try:
            column = pa.array(prepare(), from_pandas=not isinstance(values, list))
            return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        except ARROW_ERRORS:
            continue
    if any(isinstance(value, Mapping) for value in values):
        with contextlib.suppress(*ARROW_ERRORS):
            return pa.array(values, pa.map_(pa.int64(), pa.float64()))
    # As text, a column of mixed objects is ignored unless it is asked for.
    return pa.array([None if value is None else str(value) for value in values], pa.large_string())
