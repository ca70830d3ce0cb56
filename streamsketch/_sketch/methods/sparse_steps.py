"""Shifted power steps on a sparse block, towards its leading left singular vectors.

Any orthonormal Q gives a true B = QᵀA, so the steps that only choose Q can be taken in float32.
"""

import numpy as np
from scipy.linalg import get_blas_funcs

from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.basis import inner_products, orthonormalise, tall_product, whitening
from streamsketch._linalg.buffers import pooled_array
from streamsketch._linalg.operators.sparse import Scatter
from streamsketch._linalg.sparse import Sparse
from streamsketch._linalg.sparse_products import add_product
from streamsketch.parts._spec import SketchSpec

_MOST_STEPS = 8
# A step that adds less than this share to each leading energy, on average, is the last.
_SETTLED = 0.02
# Gains fall geometrically, so two of them tell the next. A step due to add less is not taken.
_NOT_WORTH_A_STEP = _SETTLED / 2
# float32 serves while the least energy, and its Gram matrix's least eigenvalue, are this large.
_SINGLE_SPREAD = 1e-5


def leading_images(
    rows: Rows, shift: Array, start: Array | Scatter, spec: SketchSpec, workers: int
) -> Array:
    """An orthonormal float64 Q, as wide as `start`, near the top of the centred, weighted rows."""
    X, weights = _normalised(rows, shift), rows.all_weights()
    unit = np.sqrt(weights / (weights.sum() or 1.0))
    if isinstance(start, Scatter):
        start = start.to_array() * np.sqrt(start.size / len(rows))
    Q, offset, before = _without(unit, start.astype(np.float32)), 0.0, None
    T, gain = np.empty((0, 0)), 0.0
    for _ in range(_MOST_STEPS):
        if T.shape[1] != Q.shape[1] or T.dtype != Q.dtype:
            T = pooled_array((X.shape[1], Q.shape[1]), Q.dtype)
        T[:], Y = 0, Q * -offset
        add_product(X.T, Q, T, workers)
        add_product(X, T, Y, workers)
        Q, R = _whitened(_without(unit, Y), workers)
        energies = np.linalg.svd(R, compute_uv=False) + offset
        # Taking half the least energy off XXᵀ about doubles the gain of a step.
        offset = max(offset, float(energies[-1]) / 2) if before is not None else 0.0
        leading = energies[: spec.sizes.rank]
        if Q.dtype == np.float32 and not energies[-1] > _SINGLE_SPREAD * energies[0]:
            Q, offset = Q.astype(np.float64), 0.0
        elif before is not None:
            earlier, gain = gain, _gain(before, leading)
            if gain < _SETTLED or gain**2 < _NOT_WORTH_A_STEP * earlier:
                break
        before = leading
    return orthonormalise(_without(unit, Q.astype(float)).T, np.dtype(np.float64), workers)[0]


def _normalised(rows: Rows, shift: Array) -> Sparse:
    """The shifted and weighted entries, at most 1 in size, without the empty columns."""
    assert isinstance(rows.values, Sparse)
    block = rows.values.shifted(shift)[0]
    if 2 * len(used := np.flatnonzero(block.counts)) <= block.shape[1]:
        block = block.columns(used)
    values = block.csr.data
    if (sqrt_weights := rows.sqrt_weights) is not None:
        values = values * sqrt_weights[block.entry_rows()]
    largest = max(values.max(initial=0), -values.min(initial=0)) or 1.0
    if sqrt_weights is None and 1e-4 < largest < 1e4:
        return block
    return block.with_values(values / largest)


def _without(unit: Array, Y: Array) -> Array:
    """Take the direction `unit` out of Y's columns. Y is overwritten."""
    unit = unit.astype(Y.dtype)
    subtract_outer = get_blas_funcs("ger", [Y])
    return subtract_outer(-1.0, unit @ Y, unit, a=Y.T, overwrite_a=True).T


def _whitened(Y: Array, workers: int) -> tuple[Array, Array]:
    """Q and R, with Q orthonormal to a few digits."""
    if Y.dtype == np.float32:
        found = whitening(inner_products(Y, Y, workers).astype(np.float64))
        if found is not None and found[2] > _SINGLE_SPREAD:
            return tall_product(Y, found[0].astype(Y.dtype), Y.dtype, workers), found[1]
    return orthonormalise(Y.T.astype(np.float64, copy=False), Y.dtype, workers)


def _gain(before: Array, after: Array) -> float:
    real = after > 1e-13 * after[0]
    return float(np.mean(np.abs(1 - before[real] / after[real]))) if real.any() else 0.0
