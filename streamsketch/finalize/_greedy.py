"""Greedy column selection: take the column that removes the most residual, and repeat."""

import numpy as np
from scipy import linalg

from streamsketch._base.types import Array
from streamsketch._linalg.basis import squares

_TIE = 1e-6
_SHORTLIST = 16


def greedy_columns(matrix: Array, count: int, noise: Array) -> list[int]:
    """Choose `count` columns of `matrix`. Parts of a column within its `noise` count as zero.

    Column r of the residual R removes ‖Rᵀr‖²/‖r‖². Finding that for all d columns would cost
    m·d², so R's leading directions rank them, and only the best few are measured in full.
    """
    # Gains are fourth powers, which overflow long before the data does.
    scale = np.abs(matrix).max() or 1.0
    residual = np.asfortranarray(matrix / scale)
    floor = (noise / scale) ** 2
    chosen: list[int] = []
    ranked_at = np.inf
    while len(chosen) < count:
        norms = squares(residual)
        norms[chosen] = 0
        live = norms > floor
        if not live.any():
            break
        # The updates below cancel once most of the residual is gone, so start afresh then.
        if norms.sum() < 1e-6 * ranked_at:
            ranked_at = norms.sum()
            residual[:, ~live] = 0
            directions = _leading_directions(residual, 2 * count + 128)
            summary = residual @ directions
            products = summary.T @ residual
            # The share of each column's own norm that those directions miss.
            missed = 1 - squares(directions.T)
        estimates = np.full(len(norms), -np.inf)
        estimates[live] = (squares(products) + missed * norms**2)[live] / norms[live]
        shortlist = _shortlist(estimates, min(_SHORTLIST, int(live.sum())))
        units = residual[:, shortlist] / np.sqrt(norms[shortlist])
        overlaps = residual.T @ units
        best = first_best(squares(overlaps))
        chosen.append(shortlist[best])
        unit, overlap = units[:, best], overlaps[:, best]
        products -= np.outer(unit @ summary, overlap)
        residual = linalg.blas.dger(-1.0, unit, overlap, a=residual, overwrite_a=True)
    return padded(chosen, np.count_nonzero(matrix, axis=0) == 0, count)


def padded(chosen: list[int], empty: Array, count: int) -> list[int]:
    """Past the rank no column helps, so the rest come in order, and the `empty` ones last."""
    spare = np.argsort(empty, kind="stable")
    return chosen + spare[~np.isin(spare, chosen)][: count - len(chosen)].tolist()


def _leading_directions(matrix: Array, size: int) -> Array:
    """Orthonormal columns near the top right singular vectors; all of them if `size` allows."""
    probes = np.random.default_rng(0).standard_normal((matrix.shape[1], min(size, *matrix.shape)))
    image = linalg.qr(matrix @ probes, mode="economic")[0]
    return linalg.qr(matrix.T @ image, mode="economic")[0]


def _shortlist(values: Array, size: int) -> list[int]:
    values, taken = values.copy(), []
    for _ in range(size):
        taken.append(first_best(values))
        values[taken[-1]] = -np.inf
    return sorted(taken)


def first_best(values: Array) -> int:
    # Rounding must not decide between equal columns, or merge order would change the answer.
    best = values.max()
    return int(np.argmax(values >= best - _TIE * abs(best)))
