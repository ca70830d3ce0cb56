"""`streamsketch.project`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from streamsketch._base.config import OPERATORS, Options, one_of, whole_number
from streamsketch._base.errors import DataError
from streamsketch._base.threads import serial_blas, worker_count
from streamsketch._base.types import Array
from streamsketch._columns.layout import array_names, check_width
from streamsketch._columns.matching import Matcher
from streamsketch._columns.selection import infer_layout
from streamsketch._linalg.operators.choice import Operator, column_operator
from streamsketch._linalg.sparse import is_sparse
from streamsketch._linalg.transforms import matrix_times, times_operator
from streamsketch._solvers.operands import as_matrix, check_fits, first_missing
from streamsketch._sources.batches import batches

# Enough rows to repay making a dense operator's entries afresh for each block.
_BLOCK_ROWS = 8192
_TOO_LARGE = "Lower size, or project fewer rows at a time"


def project(data: Any, size: int, *, operator: str = "sparse_sign", seed: int = 0) -> Array:
    """Map each row to `size` numbers at random, nearly keeping lengths and distances.

    The map depends only on `size`, `operator`, `seed` and the columns' names, so batches may be
    projected apart. With `size` = 8 ln(n)/ε², distances among n rows stay within 1 ± ε.

    Parameters
    ----------
    data
        n rows: anything that `Sketch.update` takes, or a SciPy sparse matrix. Columns that hold
        no numbers are left out, and a missing value is an error.
    size
        Columns of the n × `size` float64 result.
    operator
        "sparse_sign", "countsketch", "gaussian", "rademacher" or "srht".

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> points = ss.project(np.eye(3, 1000), 64)
    >>> points.shape, np.linalg.norm(points, axis=1).tolist()
    ((3, 64), [1.0, 1.0, 1.0])
    """
    size, seed = whole_number("size", size, 1, 2**30), whole_number("seed", seed, 0)
    kind = one_of("operator", operator, OPERATORS)
    operator_for = partial(column_operator, kind, seed, "project", size=size)
    with serial_blas():
        if is_sparse(data):
            return _of_sparse(data, size, operator_for)
        pieces = list(_of_batches(data, size, operator_for))
    # Asking for row-major order spares a second copy of the transposed pieces.
    result = np.empty((sum(map(len, pieces)), size))
    return np.concatenate(pieces, out=result) if pieces else result


def _of_sparse(data: Any, size: int, operator_for: Callable[[Sequence[str]], Operator]) -> Array:
    matrix = as_matrix("data", data.reshape(1, -1) if data.ndim == 1 else data)
    if not (names := array_names(check_width(matrix.shape[1]))):
        raise DataError("The data has no columns, so there is nothing to project.")
    check_fits(matrix.shape[0], size, _TOO_LARGE)
    result = matrix_times(matrix, operator_for(names), worker_count())
    if not np.isfinite(result).all():
        raise _not_finite(matrix, names, 0)
    return result


def _of_batches(
    data: Any, size: int, operator_for: Callable[[Sequence[str]], Operator]
) -> Iterator[Array]:
    matcher, seen, workers = None, 0, worker_count()
    for batch in filter(len, batches(data)):
        # The sparse kernel holds a strip of rows, however few there are.
        check_fits(max(seen + len(batch), 32), size, _TOO_LARGE)
        if matcher is None:
            matcher = Matcher(infer_layout(batch, Options()), "error")
            names = matcher.layout.columns
            operator = operator_for(names)
        for start in range(0, len(batch), _BLOCK_ROWS):
            block = matcher.read(batch.slice(start, _BLOCK_ROWS), "", seen, workers)
            out = np.empty((size, block.shape[0]))
            times_operator(block, np.zeros(len(names)), operator, out, workers)
            if not np.isfinite(out).all():
                raise _not_finite(block.to_array(), names, seen)
            seen += block.shape[0]
            yield out.T


def _not_finite(rows: Any, names: Sequence[str], first_row: int) -> DataError:
    if (missing := first_missing(rows)) is None:
        return DataError("The data holds numbers so large that their sums overflow. Rescale it.")
    row, column = missing
    return DataError(
        f"Column {names[column]!r} is null, NaN or infinite in row {first_row + row:,}. "
        "Fill it in, or leave the row out."
    )
