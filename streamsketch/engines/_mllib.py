"""MLlib's vectors, which reach Python as structs of `type`, `size`, `indices` and `values`."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch._columns.vectors import list_lengths
from streamsketch._errors import DataError

_DENSE = 1


def is_vector(data_type: Any) -> bool:
    """Whether a Spark type is the vector of `pyspark.ml` or of `pyspark.mllib`."""
    return type(data_type).__name__ == "VectorUDT"


def as_struct(functions: Any, vector: Any) -> Any:
    """MLlib's own struct forbids a null `type`, which Arrow then finds under a null vector."""
    own = functions.unwrap_udt(vector)
    return functions.struct(*(own[key].alias(key) for key in ("type", "size", "indices", "values")))


def with_lists(batch: pa.RecordBatch, vectors: Collection[str]) -> pa.RecordBatch:
    for position, name in enumerate(batch.schema.names):
        if name in vectors:
            batch = batch.set_column(position, name, _densified(batch.column(position), name))
    return batch


def _densified(column: pa.StructArray, name: str) -> pa.Array:
    kinds, sizes, indices, values = column.flatten()
    is_dense = kinds.fill_null(_DENSE).to_numpy() == _DENSE
    if is_dense.all():
        return values
    counts = np.maximum(list_lengths(values), 0)
    lengths = np.where(is_dense, counts, sizes.fill_null(0).to_numpy())
    starts = np.concatenate([[0], np.cumsum(lengths)])
    rows = np.repeat(np.arange(len(column)), counts)
    places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    places[~is_dense[rows]] = indices.filter(pa.array(~is_dense)).flatten().to_numpy()
    if np.any((places < 0) | (places >= lengths[rows])):
        raise DataError(f"Column {name!r} has a sparse vector with an index beyond its size.")
    flat = np.zeros(starts[-1])
    flat[starts[rows] + places] = values.flatten().to_numpy(zero_copy_only=False)
    return pa.LargeListArray.from_arrays(starts, flat, mask=kinds.is_null())
