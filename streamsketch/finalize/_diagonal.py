"""Column selection on an adaptive sketch, which knows only the lengths of E's columns.

Taking those columns as orthogonal gives the proxy [K; diag(lengths)]. Its d × d part is never
formed: a row of it matters only to its own column.
"""

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.basis import squares
from streamsketch._sketch.proxy import Indices, Proxy
from streamsketch.finalize import _columns
from streamsketch.finalize._fitting.inverse import invert
from streamsketch.finalize._greedy import first_best, padded


def unexplained(proxy: Proxy, indices: Indices = None) -> Array:
    """The squared norm of each column of E = A − QB."""
    known = squares(proxy.known(indices, center=True))
    return np.maximum(_columns.pick(proxy.moments.squares, indices) - known, 0)


def diagonal_greedy(proxy: Proxy, count: int, center: bool) -> list[int]:
    """What `greedy_columns` would choose, in O(k²d) a column for k known rows."""
    known, own = _columns.rows(proxy, None, center=center)[0], unexplained(proxy)
    empty = ~known.any(axis=0) & (own == 0)
    # Gains are fourth powers, which overflow long before the data does.
    scale = np.sqrt(proxy.moments.norms_squared(center).max()) or 1.0
    known /= scale
    own /= scale**2
    floor = (_columns.noise(proxy, None, center=center) / scale) ** 2
    chosen: list[int] = []
    while len(chosen) < count:
        shared = squares(known)
        live = shared + own > floor
        if not live.any():
            break
        overlaps = np.einsum("ij,ij->j", known, (known @ known.T) @ known)
        gains = np.full(proxy.width, -np.inf)
        np.divide(overlaps + own * (2 * shared + own), shared + own, out=gains, where=live)
        chosen.append(best := first_best(gains))
        # Projecting the column out only shrinks its direction in K, so the form is kept.
        column, length = known[:, best].copy(), np.sqrt(shared[best] + own[best])
        known -= np.outer(column / (length * (length + np.sqrt(own[best]))), column @ known)
        known[:, best] = own[best] = 0
    return padded(chosen, empty, count)


def diagonal_fit(proxy: Proxy, indices: list[int], center: bool) -> tuple[Array, Array, Array, int]:
    """The proxy's C, the weights X, each column's squared error, and C's rank."""
    known, own = _columns.rows(proxy, None, center=center)[0], unexplained(proxy)
    C = np.vstack([known[:, indices], np.diag(np.sqrt(own[indices]))])
    inverse = invert(C, _columns.noise(proxy, indices, center=center))
    upper, lower = np.split(inverse.left, [len(known)])
    inner = upper.T @ known
    inner[:, indices] = inverse.left.T @ C
    errors = squares(known - upper @ inner) + squares(lower @ inner) + own
    return C, inverse.right @ inner, errors, inverse.rank
