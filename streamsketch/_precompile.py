"""`streamsketch.precompile`."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch import finalize
from streamsketch._base.errors import SketchError, collected_warnings
from streamsketch._linalg.dense import Dense
from streamsketch._linalg.sparse import Sparse
from streamsketch._linalg.triangular import NARROW_WIDTH
from streamsketch._sketch.grouped import Groups
from streamsketch._sketch.sketch import Sketch
from streamsketch._solvers.regress import regress
from streamsketch._sources.formats import parquet_vectors

_SKETCHED = {"exact": False, "embedding_size": 64}


def precompile(
    dtypes: Iterable[Any] = ("float32", "float64", "int32", "int64", "uint8"), **options: Any
) -> None:
    """Compile the kernels for columns of these types now, so that no later call waits for them.

    Call it in an image's build, or as a service starts. It covers exact, sketched and adaptive
    sketches of arrays, Arrow columns, single rows and sparse rows, with or without missing values,
    narrow groups, `regress`, and Parquet's lists of floats. It does not cover Kafka's decoders.

    Parameters
    ----------
    dtypes
        NumPy number types.
    **options
        Those of `Sketch` with kernels of their own: `operator`, `sample_size`, `entry_size`.

    Examples
    --------
    >>> import streamsketch as ss
    >>> ss.precompile(["float64"])
    """
    kinds = [_number_type(dtype) for dtype in ([dtypes] if isinstance(dtypes, str) else dtypes)]
    # Enough rows to reach the kernels that only large blocks use.
    numbers = np.random.default_rng(0).integers(0, 100, (20_000, 6))
    with collected_warnings():
        for regime in (options, options | _SKETCHED, {"adaptive": True, "exact": False}):
            for kind in kinds:
                _exercise(numbers.astype(kind), regime)
            finalize.pca(Sketch(2, **regime).update(Sparse.of(Dense.of(numbers)).csr))
        for kind in kinds:
            _exercise_wide(kind)
            _exercise_groups(numbers.astype(kind))
            if kind in (np.float32, np.float64):
                parquet_vectors.precompile(kind)
        regress(numbers[:1000], 0, family="poisson")


def _exercise_wide(kind: np.dtype) -> None:
    """The Gram matrix: in integers, in float64, with one weak direction, and of sparse rows."""
    numbers = np.random.default_rng(0).uniform(0, 100, (8 * NARROW_WIDTH, 2 * NARROW_WIDTH))
    rows = numbers.astype(kind)
    sparse = Sparse.of(Dense.of(rows * (numbers > 99))).csr
    for data in (rows, np.column_stack([rows, rows[:, 0]]), sparse):
        for exact in (None, True):
            finalize.pca(Sketch(2, exact=exact).update(data))


def _exercise_groups(rows: Any) -> None:
    columns = {f"x{index}": np.ascontiguousarray(column) for index, column in enumerate(rows.T)}
    table = pa.table({"key": np.arange(len(rows)) % 100} | columns)
    finalize.stats(Groups("key").update(table).update(table[:1]).total())


def _exercise(rows: Any, options: dict[str, Any]) -> None:
    nulls = np.arange(len(rows)) == 0
    names = [f"x{index}" for index in range(rows.shape[1])]
    columns = [np.ascontiguousarray(column) for column in rows.T]
    tables = [pa.table([pa.array(c, mask=mask) for c in columns], names) for mask in (None, nulls)]
    for data in (rows, rows[:100], *tables):
        sketch = Sketch(2, **options).update(data).update(rows[0]).update(rows[1])
        finalize.pca(sketch).transform(data[:2])


def _number_type(dtype: Any) -> np.dtype:
    try:
        if (kind := np.dtype(dtype)).kind in "biuf":
            return kind
    except TypeError:
        pass
    raise SketchError(f'{dtype!r} is not a number type. Name one such as "float32" or "int64".')
