"""The warning for a PCA that finds little but the columns with the largest units."""

from collections.abc import Sequence

import numpy as np

from streamsketch._base.errors import listing, warn
from streamsketch._base.types import Array

# Among a handful of columns, one that leads is ordinary, and plain to see in the loadings.
_OTHERS_FOR_EACH = 8
# A row counter often comes with a key or a timestamp.
_MOST_NAMED = 3
# Ten times the standard deviation of the next column suggests other units, not a stronger signal.
_GAP = 100


def warn_of_dominant_columns(squares: Array, names: Sequence[str], remedy: str) -> None:
    """`squares` is each column's centred sum of squares."""
    order = np.argsort(-squares, kind="stable")[: np.count_nonzero(squares)]
    ranked = squares[order]
    for count in range(min(_MOST_NAMED, len(order) // (1 + _OTHERS_FOR_EACH)), 0, -1):
        if ranked[count - 1] > max(_GAP * ranked[count], ranked[count:].sum()):
            share = np.floor(1000 * ranked[:count].sum() / ranked.sum()) / 1000
            warn(
                f"{min(share, 0.999):.1%} of the variance of these {len(names):,} columns is in "
                f"{listing([names[index] for index in order[:count]])}, so the PCA starts with "
                f"little else. {remedy}"
            )
            return
