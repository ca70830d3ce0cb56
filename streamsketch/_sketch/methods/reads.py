"""The two reads of a block, and their checks: NaN, huge numbers, and the working type."""

import numpy as np

from streamsketch._base.errors import DataError
from streamsketch._base.types import Array
from streamsketch._columns.missing import LARGEST, flagged_rows
from streamsketch._columns.rows import Rows
from streamsketch._linalg.dense import work_dtype
from streamsketch._linalg.operators.choice import Operator
from streamsketch._linalg.operators.sparse import Scatter
from streamsketch._linalg.products import Measures, Sum, project
from streamsketch._linalg.transforms import times_operator
from streamsketch.parts._spec import SketchSpec

# Squares of float32 numbers keep their digits between these sizes.
_SINGLE_RANGE = 1e-14, 1e16
_LIMITS = {np.dtype(np.float32): _SINGLE_RANGE[1], np.dtype(np.float64): LARGEST}


class NonFiniteBlock(Exception):
    """The block holds a missing value or a huge number. Nothing was changed.

    NaN shows in the first product, so clean blocks need no separate pass to look for it.
    """


def centred(Yt: Array, rows: Rows) -> Array:
    """Centre Yᵀ in place, and give it times the roots of the weights."""
    weights = rows.all_weights()
    if total := weights.sum():
        Yt -= (Yt @ (weights / total))[:, None]
    return Yt if rows.weights is None else Yt * rows.sqrt_weights


def projection(
    rows: Rows,
    shift: Array,
    Q: Array | None,
    workers: int,
    scatter: Scatter | None = None,
    total: Sum | None = None,
) -> tuple[Measures, Array]:
    """The second read: the measures, and Qᵀ times the centred, weighted block. See `project`."""
    sqrt_weights = rows.sqrt_weights
    basis = Q if Q is None or sqrt_weights is None else Q * sqrt_weights[:, None].astype(Q.dtype)
    measures, B = project(
        rows.values, shift, workers, weights=rows.weights, basis=basis, scatter=scatter, total=total
    )
    if basis is not None and (weight := rows.all_weights().sum()):
        # Q comes from centred columns, so in float64 this is nearly always below rounding.
        sums = np.ones(len(basis), basis.dtype) @ basis
        if np.abs(sums).max(initial=0) > 1e-14 * np.sqrt(weight):
            B -= np.outer(sums, measures.sums / weight)
    return measures, B


def first_read(
    rows: Rows, shift: Array, omega: Array | Operator | None, workers: int
) -> tuple[Array, Array]:
    """Check the numbers and choose their working type: the shift in that type, and (XΩ)ᵀ."""
    size = 0 if omega is None else omega.shape[1] if isinstance(omega, np.ndarray) else omega.size
    Yt = np.empty((size, len(rows)))
    for dtype in dict.fromkeys([working_type(rows), np.dtype(np.float64)]):
        limit = _LIMITS[dtype]
        if omega is not None:
            times_operator(rows.values, shift.astype(dtype), omega, Yt, workers)
            with np.errstate(over="ignore", invalid="ignore"):
                if np.vecdot(Yt, Yt).max() <= limit**2:
                    return shift.astype(dtype), Yt
        elif not len(flagged_rows(rows.values, limit, workers)):
            return shift.astype(dtype), Yt
        if len(flagged_rows(rows.values)):
            raise NonFiniteBlock
    return shift, Yt


def check_measures(measures: Measures, dtype: np.dtype) -> None:
    """In place of `first_read`: raise `Unclean` unless the block was fit to be read in `dtype`."""
    largest = max(-measures.minimum.min(), measures.maximum.max())
    if not (largest <= _LIMITS[dtype] and np.isfinite(measures.sums).all()):
        raise NonFiniteBlock


def working_type(rows: Rows) -> np.dtype:
    """float32 where it holds the data, and has the range for the weights too."""
    fits = rows.weights is None or 1e-6 < rows.weights.max() < 1e4
    return work_dtype(rows.values.dtype) if fits else np.dtype(np.float64)


def remeasured(rows: Rows, shift: Array, measures: Measures, spec: SketchSpec) -> Measures:
    """Take the sums again in float64 where float32 squares would overflow or underflow."""
    spread = measures.maximum - measures.minimum
    if not spread.max() <= (2 * LARGEST if shift.dtype == np.float64 else 1e33):
        # Only numbers that cancel exactly in XΩ get this far, and the embedding is spoilt by now.
        name = spec.layout.columns[int(np.argmax(spread))]
        raise DataError(f"Column {name!r} holds numbers so large that they overflow. Rescale it.")
    low, high = _SINGLE_RANGE
    if shift.dtype == np.float64 or np.all((spread == 0) | ((low < spread) & (spread < high))):
        return measures
    return project(rows.values, shift.astype(np.float64), 1, weights=rows.weights)[0]
