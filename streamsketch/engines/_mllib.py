"""MLlib's vectors, which reach Python as structs of `type`, `size`, `indices` and `values`."""

from collections.abc import Collection
from typing import Any

import pyarrow as pa


def is_vector(data_type: Any) -> bool:
    """Whether a Spark type is the vector of `pyspark.ml` or of `pyspark.mllib`."""
    return type(data_type).__name__ == "VectorUDT"


def as_struct(functions: Any, vector: Any) -> Any:
    """MLlib's own struct forbids a null `type`, which Arrow then finds under a null vector."""
    own = functions.unwrap_udt(vector)
    return functions.struct(*(own[key].alias(key) for key in ("type", "size", "indices", "values")))


def with_lists(batch: pa.RecordBatch, vectors: Collection[str]) -> pa.RecordBatch:
    """Vectors that are all dense as plain lists. The others are read as sparse, as they stand."""
    for position, name in enumerate(batch.schema.names):
        if name in vectors:
            _, _, indices, values = batch.column(position).flatten()
            if indices.null_count == len(batch):
                is_blank = values.null_count == len(batch)
                batch = batch.set_column(
                    position, name, pa.nulls(len(batch)) if is_blank else values
                )
    return batch
