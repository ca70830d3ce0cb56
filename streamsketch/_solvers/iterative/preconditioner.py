"""From a sketch SA, a matrix P for which AP is nearly orthonormal."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from streamsketch._base.types import Array

EPS = float(np.finfo(np.float64).eps)
# With fewer rows, two rows of A would too often land in the same places.
_LEAST_SIZE = 2048
_RATIOS = (4, 6, 8, 12, 16, 24, 32, 64, 128, 256)
# Costs in floating-point operations of BLAS: a number read from memory, and a number of the sketch.
_READ_COST, _HOLD_COST = 20, 400
# Up to this ‖R⁻¹‖_F, the Gram matrix of the sketch keeps enough digits to precondition.
_GRAM_LIMIT = 1e6


def sketch_size(n_rows: int, width: int, stored: int) -> int:
    """The size for which factoring and iterating cost least in all; n if no sketch pays."""

    def cost(size: int) -> float:
        steps = 2 * math.log(EPS) / math.log(width / size)
        return size * width * (width + _HOLD_COST) + steps * stored * _READ_COST

    sizes = (max(_LEAST_SIZE, -(-ratio * width // 8) * 8) for ratio in _RATIOS)
    return min((size for size in sizes if 2 * size <= n_rows), key=cost, default=n_rows)


def norms(rows: Array) -> Array:
    """The length of each row, even where its square overflows or underflows."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    for i in np.flatnonzero((lengths < 1e-140) | (lengths > 1e140)):
        lengths[i] = _size(rows[i])
    return lengths


def power_of_two(sizes: Array) -> Array:
    """A scale near each size, dividing by which is exact. 1 for zero."""
    return np.where(sizes > 0, np.ldexp(0.5, np.frexp(sizes)[1]), 1.0)


@dataclass(frozen=True)
class Preconditioner:
    # d × rank. Its columns are orthogonal to A's null space, so solutions have least norm.
    matrix: Array
    # About the length of each column of A.
    scales: Array
    # ‖P‖_F for A with its columns scaled: how much P magnifies rounding.
    growth: float
    # Columns that the sketch takes for A's null space, and the most that A may stretch them.
    null: Array
    negligible: float

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    @classmethod
    def of(cls, sketch: Array, lengths: Array, ridge: float, n_rows: int) -> "Preconditioner":
        """`lengths` are those of the columns of `sketch`, which is left divided by `scales`."""
        width = sketch.shape[1]
        lengths = np.hypot(lengths, math.sqrt(ridge))
        scales, empty = power_of_two(lengths), lengths == 0
        sketch /= scales
        # A unit penalty sets a column of zeros aside, without the cost of an SVD.
        penalty = np.where(empty, 1.0, math.sqrt(ridge) / scales)
        factor, inverse = _factor(sketch, penalty, may_fold=len(sketch) < n_rows)
        cutoff = EPS * max(width, math.sqrt(n_rows), 32)
        largest = float(np.linalg.norm(factor))
        null = np.eye(width)[:, empty]
        if inverse is not None and largest * _size(inverse) * cutoff < 1:
            matrix = inverse[:, ~empty] if empty.any() else inverse
            matrix[empty] = 0
        else:
            kept, lost = _truncated_inverse(factor[:, ~empty], scales[~empty], cutoff)
            matrix, found = np.zeros((width, kept.shape[1])), np.zeros((width, lost.shape[1]))
            matrix[~empty], found[~empty] = kept, lost
            null = np.hstack([null, found])
        units = scales[:, None]
        return cls(matrix / units, scales, _size(matrix), null / units, largest * cutoff)


def _size(matrix: Array) -> float:
    return float(blas.dnrm2(matrix.ravel("K"))) if matrix.size else 0.0


def _factor(sketch: Array, penalty: Array, may_fold: bool) -> tuple[Array, Array | None]:
    """The triangular factor of [sketch; diag(penalty)], and its inverse if it has one."""
    size, width = sketch.shape
    # Cholesky costs under half of QR. A few rows tell cheaply whether it is worth a try.
    hopeful = size < 8 * width or _by_cholesky(sketch[: 2 * width], penalty)
    if hopeful and (found := _by_cholesky(sketch, penalty)):
        return found
    if may_fold and size >= max(12 * width, 2 * _LEAST_SIZE):
        # Adding neighbours gives a sparse sign sketch of half the size, which suits QR's cost.
        sketch = sketch[::2] + sketch[1::2]
    stacked = np.empty((len(sketch) + width * bool(penalty.any()), width), order="F")
    for start in range(0, len(sketch), 256):
        stacked[start : min(start + 256, len(sketch))] = sketch[start : start + 256]
    if penalty.any():
        stacked[len(sketch) :] = np.diag(penalty)
    factor = np.triu(lapack.dgeqrt(min(96, width), stacked, overwrite_a=True)[0][:width])
    inverse, singular = lapack.dtrtri(factor)
    return factor, None if singular else inverse


def _by_cholesky(sketch: Array, penalty: Array) -> tuple[Array, Array] | None:
    gram = blas.dsyrk(1.0, sketch.T)
    gram[np.diag_indices_from(gram)] += penalty**2
    factor, failed = lapack.dpotrf(gram, overwrite_a=True)
    if failed:
        return None
    inverse = lapack.dtrtri(factor)[0]
    return (factor, inverse) if _size(inverse) < _GRAM_LIMIT else None


def _truncated_inverse(factor: Array, scales: Array, cutoff: float) -> tuple[Array, Array]:
    """V·Σ⁻¹ above the cutoff, moved to have least norm in A's own units; and the rest of V."""
    _, values, right = linalg.svd(factor, full_matrices=False)
    rank = int(np.sum(values > cutoff * values[0]))
    inverse, null = right[:rank].T / values[:rank], right[rank:].T
    if rank == len(values):
        return inverse, null
    # In echelon form each null vector names just the columns that depend on each other. The rest
    # is rounding, which a change of units would magnify.
    triangle, order = linalg.qr(null.T, mode="r", pivoting=True)
    basis = np.empty_like(null)
    basis[order] = linalg.solve_triangular(triangle[:, : null.shape[1]], triangle).T
    basis[np.abs(basis) < min(1e-9, max(cutoff, 16 * EPS * values[0] / values[rank - 1]))] = 0
    # Elimination makes the basis well conditioned in the new units, and keeps its zeros.
    units = scales[:, None]
    basis = linalg.lu(basis / units, permute_l=True)[0]
    gram, inverse = linalg.cho_factor(basis.T @ basis), inverse / units
    for _ in range(2):
        inverse -= basis @ linalg.cho_solve(gram, basis.T @ inverse)
    return inverse * units, null
