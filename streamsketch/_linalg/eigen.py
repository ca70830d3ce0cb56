"""The leading eigenpairs of a symmetric matrix, of which only the lower triangle is read."""

import numpy as np

from streamsketch._base.types import Array


def leading_eigenpairs(lower: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues, falling, and their vectors as rows."""
    from scipy.linalg import eigh

    size = len(lower)
    values, vectors = eigh(lower.T, lower=False, subset_by_index=(size - count, size - 1))
    return values[::-1], np.ascontiguousarray(vectors.T[::-1])
