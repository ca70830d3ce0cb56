"""Clustered variances (Liang and Zeger, 1986; for two keys, Cameron, Gelbach and Miller, 2011)."""

import numpy as np

from streamsketch._base.errors import SketchError, warn
from streamsketch._base.types import Array
from streamsketch._linalg.basis import squares
from streamsketch.finalize._panel.levels import Levels
from streamsketch.finalize._panel.panel import Panel

# With fewer clusters, tests on clustered errors reject far more often than they should.
_FEW_CLUSTERS = 20


def check_count(name: str, count: int) -> None:
    if count < 2:
        raise SketchError(
            f"Clustered errors need at least two clusters, and {name!r} has one value in the rows "
            "that were fitted. Cluster on another key, or leave cluster out."
        )
    if count < _FEW_CLUSTERS:
        warn(
            f"There are only {count} clusters of {name!r}. With fewer than {_FEW_CLUSTERS}, "
            "clustered errors tend to be too small. Cluster on a key with more values if you can."
        )


def influences(panel: Panel, means: Array, weight: Array, coef: Array, right: Array) -> Array:
    """How far each cell's residuals move the coefficients, and last their weighted sum.

    The panel's columns are the features and then the targets, and `means` are net of the effects.
    `coef` is one target's, as the combination of columns that is its residual.
    (XᵀX)⁻¹ is `right @ right.T`.
    """
    p = len(right)
    found = np.empty((len(weight), p + 1), order="F")
    for span, _, factor in panel.pieces():
        total = weight[span] * (means[span] @ coef)
        scores = np.einsum("gij,gi->gj", factor[:, :, :p], factor @ coef)
        scores += total[:, None] * means[span, :p]
        found[span, :p], found[span, p] = scores @ right @ right.T, total
    return found


def variances(influence: Array, clusters: list[Levels]) -> Array:
    """The sandwich's diagonal, before any correction for degrees of freedom."""

    def by(key: Levels) -> Array:
        return np.concatenate([squares(key.sums(column)[:, None]) for column in influence.T])

    if len(clusters) == 1:
        return by(clusters[0])
    first, second = clusters
    return by(first) + by(second) - by(first.crossed(second))
