"""The two reads of a block, and their checks: gaps, huge numbers, and the working type."""

import numpy as np

from streamsketch._columns.dense import work_dtype
from streamsketch._columns.gaps import LARGEST, flagged_rows
from streamsketch._columns.products import Measures, Sum, project
from streamsketch._columns.rows import Rows
from streamsketch._columns.transforms import times_operator
from streamsketch._errors import DataError
from streamsketch._operators.choice import Operator
from streamsketch._operators.sparse import Scatter
from streamsketch._parts.design import Design
from streamsketch._types import Array

# Squares of float32 numbers keep their digits between these sizes.
_SINGLE_RANGE = 1e-14, 1e16


class Unclean(Exception):
    """The block holds a gap or a huge number. Nothing was changed.

    Gaps show in the first product, so clean blocks need no separate pass to look for them.
    """


def centred(Yt: Array, rows: Rows) -> Array:
    """Centre Yᵀ in place, and give it times the roots of the weights."""
    positive = rows.weights if rows.weights is not None and rows.weights.any() else None
    Yt -= np.average(Yt, axis=1, weights=positive)[:, None]
    return Yt if rows.weights is None else Yt * rows.roots


def projection(
    rows: Rows,
    shift: Array,
    Q: Array | None,
    workers: int,
    scatter: Scatter | None = None,
    total: Sum | None = None,
) -> tuple[Measures, Array]:
    """The second read: the measures, and Qᵀ times the centred, weighted block. See `project`."""
    roots = rows.roots
    basis = Q if Q is None or roots is None else Q * roots[:, None].astype(Q.dtype)
    measures, B = project(
        rows.values, shift, workers, weights=rows.weights, basis=basis, scatter=scatter, total=total
    )
    if basis is not None and (weight := rows.all_weights().sum()):
        # Q comes from centred columns, so in float64 this is nearly always below rounding.
        sums = basis.sum(axis=0, dtype=np.float64)
        if np.abs(sums).max(initial=0) > 1e-14 * np.sqrt(weight):
            B -= np.outer(sums, measures.sums / weight)
    return measures, B


def first_read(
    rows: Rows, shift: Array, omega: Array | Operator | None, workers: int
) -> tuple[Array, Array]:
    """Check the numbers and choose their working type: the shift in that type, and (XΩ)ᵀ."""
    size = 0 if omega is None else omega.shape[1] if isinstance(omega, np.ndarray) else omega.size
    Yt = np.empty((size, len(rows)))
    attempts: list[tuple[np.dtype, float]] = [(np.dtype(np.float64), LARGEST)]
    if work_dtype(rows.values.dtype) == np.float32 and _single_weights(rows.weights):
        attempts.insert(0, (np.dtype(np.float32), _SINGLE_RANGE[1]))
    for dtype, limit in attempts:
        if omega is not None:
            times_operator(rows.values, shift.astype(dtype), omega, Yt, workers)
            if -limit <= Yt.min() and Yt.max() <= limit:
                return shift.astype(dtype), Yt
        elif not len(flagged_rows(rows.values, limit, workers)):
            return shift.astype(dtype), Yt
        if len(flagged_rows(rows.values)):
            raise Unclean
    return shift, Yt


def _single_weights(weights: Array | None) -> bool:
    """Whether float32 has the range for these weights as well as for squares of the data."""
    return weights is None or bool(1e-6 < weights.max() < 1e4)


def remeasured(rows: Rows, shift: Array, measures: Measures, design: Design) -> Measures:
    """Take the sums again in float64 where float32 squares would overflow or underflow."""
    spread = measures.maximum - measures.minimum
    if not spread.max() <= (2 * LARGEST if shift.dtype == np.float64 else 1e33):
        # Only numbers that cancel exactly in XΩ get this far, and the embedding is spoilt by now.
        name = design.layout.columns[int(np.argmax(spread))]
        raise DataError(f"Column {name!r} holds numbers so large that they overflow. Rescale it.")
    low, high = _SINGLE_RANGE
    if shift.dtype == np.float64 or np.all((spread == 0) | ((low < spread) & (spread < high))):
        return measures
    return project(rows.values, shift.astype(np.float64), 1, weights=rows.weights)[0]
