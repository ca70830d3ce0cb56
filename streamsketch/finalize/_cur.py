"""The CUR decomposition: the data in terms of a few of its own columns and rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg

from streamsketch._base.config import whole_number
from streamsketch._base.errors import SketchError
from streamsketch._base.result import SINGLE_PRECISION
from streamsketch._base.types import Array
from streamsketch._linalg.basis import squares
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.sketch import Sketch
from streamsketch.finalize._applying.stream import Applicable, Outputs
from streamsketch.finalize._cx import CX, check_count, fit_columns, greedy
from streamsketch.finalize._greedy import first_best, padded
from streamsketch.finalize._sample import kept_rows

# A part of a row below this share of its length is taken for rounding.
_NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class CUR(Applicable):
    """A ≈ C @ U @ R, where C is some of A's columns and R some of its rows.

    Attributes
    ----------
    columns : tuple of str
    indices : (n_columns,) int array
        The columns' positions in `sketch.columns`.
    U : (n_columns, n_rows) array
        C⁺AR⁺.
    R : (n_rows, d) array
        Rows of A, unscaled.
    sample_indices : (n_rows,) int array
        Their positions in `finalize.sample(sketch)`, which says where each came from.
    relative_error : float
        ‖A − CUR‖_F / ‖A‖_F on all rows. An estimate unless `exact`.
    exact : bool
        No random sketch was used, so the result is right to within `precision`.
    precision : float
        The relative error that rounding leaves in the inner product of two columns.
    """

    columns: tuple[str, ...]
    indices: Array
    U: Array
    R: Array
    sample_indices: Array
    relative_error: float
    exact: bool
    precision: float = field(default=SINGLE_PRECISION, kw_only=True)
    _cx: CX

    def transform(self, data: Any) -> Array:
        """C for the rows of `data`, shape (n, n_columns)."""
        return self._cx.transform(data)

    def _axes(self) -> dict[str, str]:
        return {"columns": "c", "indices": "c", "U": "cr", "R": "rd", "sample_indices": "r"}

    def _outputs(self) -> Outputs:
        return self._cx._outputs()


def cur(sketch: Sketch, n_columns: int, n_rows: int) -> CUR:
    """Choose real columns C and real rows R, and weights U, so that A ≈ C @ U @ R.

    The columns are those of `cx`. The rows come from the sketch's sample, so it needs a
    `sample_size`. Each in turn is the one that removes the most error.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> A = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 1]])
    >>> found = ss.finalize.cur(ss.Sketch(sample_size=10).update(A), 2, 2)
    >>> np.allclose(found.transform(A) @ found.U @ found.R, A)
    True
    """
    n_columns, n_rows = whole_number("n_columns", n_columns, 1), whole_number("n_rows", n_rows, 1)
    proxy = Proxy.of(sketch)
    candidates = kept_rows(proxy, "A CUR decomposition").values
    check_count(proxy, "n_columns", n_columns)
    if n_rows > len(candidates):
        raise SketchError(
            f"n_rows is {n_rows:,}, but the sample has only {len(candidates):,} rows. Ask for "
            "fewer, or sketch more rows with a larger sample_size."
        )
    cx, C = fit_columns(proxy, greedy(proxy, n_columns, False), False)
    size = np.sqrt(proxy.moments.norms_squared(False).sum()) or 1.0
    # It has the Gram matrix of CX/‖A‖, which is all of A that C can reach.
    target = np.linalg.qr(C / size, mode="r") @ cx.X
    lengths = np.sqrt(squares(candidates.T))
    lengths[lengths == 0] = 1
    units = candidates / lengths[:, None]
    chosen = _spanning_rows(units, target, n_rows)
    R = candidates[chosen]
    inverse = linalg.pinv(units[chosen], rtol=_NEGLIGIBLE / 100) / lengths[chosen]
    # A − CX is orthogonal to C, so the two errors add in squares.
    lost = linalg.norm(target - (target @ inverse) @ R)
    return CUR(
        columns=cx.columns,
        indices=cx.indices,
        U=cx.X @ inverse,
        R=R,
        sample_indices=np.array(chosen),
        relative_error=float(np.hypot(cx.relative_error, lost)),
        exact=proxy.exact,
        precision=proxy.precision,
        _cx=cx,
    )


def _spanning_rows(units: Array, target: Array, count: int) -> list[int]:
    """Choose unit rows, one at a time, whose span holds the most of the rows of `target`."""
    residual, overlaps = units.copy(), units @ target.T
    chosen: list[int] = []
    while len(chosen) < count:
        norms = squares(residual.T)
        live = norms > _NEGLIGIBLE**2
        if not live.any():
            break
        gains = np.divide(squares(overlaps.T), norms, out=np.full(len(norms), -np.inf), where=live)
        chosen.append(best := first_best(gains))
        shares = residual @ residual[best] / norms[best]
        overlaps -= np.outer(shares, overlaps[best])
        residual -= np.outer(shares, residual[best])
        residual[best] = 0
    return padded(chosen, squares(units.T) == 0, count)
