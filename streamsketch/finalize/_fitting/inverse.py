"""The pseudo-inverse of a small matrix whose columns differ in scale and in precision."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from streamsketch._base.types import Array


@dataclass(frozen=True)
class Inverse:
    """X⁺ = right @ left.T, and (XᵀX)⁺ = right @ right.T. With a ridge, of XᵀX + αI."""

    left: Array
    right: Array
    # A flag a column: the data does not determine its coefficient.
    collinear: Array
    # The null space, a vector for each dependent column: its entries at the basis columns, and
    # at that column. Each is scaled so that rounding gives its image a norm of at most 1.
    _basis: Array
    _dependent: Array
    _null_basis: Array
    _null_own: Array

    @property
    def rank(self) -> int:
        return self.right.shape[1]

    def determines(self, row: Array, slack: float) -> bool:
        """Whether row @ x is the same for every least-squares solution x.

        `slack` is the rounding in `row`, as a multiple of the rounding in X's columns.
        """
        drift = row[self._basis] @ self._null_basis + row[self._dependent] * self._null_own
        return bool(np.all(np.abs(drift) <= np.hypot(linalg.norm(row @ self.right), slack)))


def invert(matrix: Array, noise: Array, ridge: float = 0.0) -> Inverse:
    """Invert `matrix`, taking as zero whatever is within `noise`, a norm for each column."""
    rows, width = matrix.shape
    if ridge and width > rows:
        return _wide_ridge(matrix, ridge)
    if ridge:
        # A column of zeros holds no rounding, so any ridge settles its coefficient.
        noise = np.where(matrix.any(axis=0), noise, np.sqrt(ridge) / 2)
        matrix = np.vstack([matrix, np.sqrt(ridge) * np.eye(width)])
    # In units of its own noise, every column has the same cutoff: 1.
    noise = np.where(noise > 0, noise, 1.0)
    Q, R, order = linalg.qr(matrix / noise, mode="economic", pivoting=True, overwrite_a=True)
    rank = int(np.count_nonzero(np.abs(np.diagonal(R)) > 1))
    basis, dependent = order[:rank], order[rank:]
    inverse = linalg.solve_triangular(R[:rank, :rank], np.eye(rank))
    weights = linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])
    lengths = np.hypot(np.linalg.norm(weights, axis=0), 1)
    # A weight that rounding alone could produce does not tie two columns together.
    tied = np.abs(weights) > np.outer(np.linalg.norm(inverse, axis=1), lengths)

    right = np.zeros((width, rank))
    right[basis] = inverse / noise[basis, None]
    weights *= noise[dependent] / noise[basis, None]
    involved = tied.any(axis=1)
    if involved.any():
        right[dependent] = _least_norm_share((weights * tied)[involved], right[basis[involved]])
        right[basis] -= weights @ right[dependent]
    collinear = np.ones(width, bool)
    collinear[basis] = involved
    own = 1 / (lengths * noise[dependent])
    return Inverse(Q[:rows, :rank], right, collinear, basis, dependent, -weights * own, own)


def _least_norm_share(weights: Array, total: Array) -> Array:
    """The v of the shortest (u, v) with u + weights @ v = total."""
    Q, R = linalg.qr(np.vstack([np.eye(len(weights)), weights.T]), mode="economic")
    return Q[len(weights) :] @ linalg.solve_triangular(R, total, trans="T")


def _wide_ridge(matrix: Array, ridge: float) -> Inverse:
    # Appending √α·I would cost width², and the solution lies in the row space anyway.
    V, values, Ut = linalg.svd(matrix.T, full_matrices=False)
    values[values < 16 * np.finfo(float).eps * values[0]] = 0
    damped = np.hypot(values, np.sqrt(ridge))
    none, collinear = np.zeros(0, int), np.zeros(len(V), bool)
    return Inverse(Ut.T * (values / damped), V / damped, collinear, none, none, none, none)
