"""The CX decomposition: the data in terms of a few of its own columns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from streamsketch._base.config import one_of, whole_number
from streamsketch._base.errors import SketchError
from streamsketch._base.result import SINGLE_PRECISION, Tabular, vectors
from streamsketch._base.types import Array
from streamsketch._columns.reader import RowReader
from streamsketch._linalg.basis import squares
from streamsketch._linalg.operators.sparse import sparse_sign
from streamsketch._linalg.operators.streams import column_streams
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.sketch import Sketch
from streamsketch.finalize import _columns
from streamsketch.finalize._applying.stream import Applicable, Outputs
from streamsketch.finalize._diagonal import diagonal_fit, diagonal_greedy
from streamsketch.finalize._fitting.least_squares import Regressors
from streamsketch.finalize._greedy import greedy_columns
from streamsketch.finalize._leverage import real_directions

_TICKETS = 2**30


@dataclass(frozen=True, eq=False, repr=False)
class CX(Tabular, Applicable):
    """A ≈ C @ X, where C is `count` of A's columns. If centred, A ≈ C @ X + mean.

    Attributes
    ----------
    columns : tuple of str
        The names of the chosen columns, in the order they were chosen.
    indices : (count,) int array
        Their positions in `sketch.columns`.
    X : (count, d) array
        The least-squares weights C⁺A.
    mean : (d,) array, or None unless centred
    relative_error : float
        ‖A − CX‖_F / ‖A‖_F for this X, of the centred A if centred. An estimate unless `exact`.
        An adaptive sketch records only the norm of each column's residual, so its estimate
        assumes that those residuals are uncorrelated.
    exact : bool
        No random sketch was used, so the result is right to within `precision`.
    precision : float
        The relative error that rounding leaves in the inner product of two columns.
    """

    columns: tuple[str, ...]
    indices: Array
    X: Array
    mean: Array | None
    relative_error: float
    exact: bool
    precision: float = field(default=SINGLE_PRECISION, kw_only=True)
    _reader: RowReader

    def to_arrow(self) -> pa.Table:
        """A table with one row per chosen column: its name, `index` and `weights` (a row of X)."""
        return pa.table({"column": self.columns, "index": self.indices, "weights": vectors(self.X)})

    def transform(self, data: Any) -> Array:
        """The chosen columns C of `data`, shape (n, count), minus their means if centred."""
        shift = 0.0 if self.mean is None else self.mean[self.indices]
        return self._reader.apply(data, lambda rows: np.asarray(rows - shift), len(self.indices))

    def _axes(self) -> dict[str, str]:
        return {"columns": "c", "indices": "c", "X": "cd", "mean": "d", "_reader": "c"}

    def _outputs(self) -> Outputs:
        return Outputs(self.columns, self.transform, self._reader)


def cx(
    sketch: Sketch,
    count: int,
    *,
    rank: int | None = None,
    method: Literal["greedy", "leverage", "norm"] = "greedy",
    center: bool = False,
) -> CX:
    """Choose `count` real columns C, and weights X, so that A ≈ C @ X.

    Costs O(m·d·count) on a proxy of m rows, however many rows were sketched.

    Parameters
    ----------
    count : int
        From 1 to d. Once the rank of the data is reached, the rest are taken in input order.
    rank : int, optional
        The k of "leverage"; by default the sketch's. The other methods aim at all of A.
    method : "greedy", "leverage" or "norm"
        "greedy" takes the column that removes the most residual, and the first of any that tie.
        The others draw distinct columns at random, in proportion to their rank-k leverage or
        their squared norm. The draw depends on the sketch's seed and the columns' names.
    center : bool
        Explain the variation about the column means.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> sketch = ss.Sketch().update(np.array([[1, 2, 0], [2, 4, 0], [0, 0, 1]]))
    >>> ss.finalize.cx(sketch, 2).columns
    ('x0', 'x2')
    """
    one_of("method", method, ("greedy", "leverage", "norm"))
    count, center = whole_number("count", count, 1), bool(center)
    proxy = Proxy.of(sketch)
    check_count(proxy, "count", count)
    if rank is not None:
        proxy.checked_rank(rank)
    if method == "greedy":
        indices = greedy(proxy, count, center)
    elif method == "norm":
        indices = _drawn(proxy, proxy.moments.norms_squared(center), count)
    else:
        V, _ = real_directions(proxy, rank, center=center)
        indices = _drawn(proxy, squares(V.T), count)
    return fit_columns(proxy, indices, center)[0]


def check_count(proxy: Proxy, name: str, count: int) -> None:
    if count > proxy.width:
        raise SketchError(
            f"{name} is {count:,}, but the sketch has only {proxy.width:,} columns. Ask for fewer."
        )
    if not proxy.knows_only_norms:
        _columns.require_embedding(proxy, f"Choosing {count:,} columns", count)


def greedy(proxy: Proxy, count: int, center: bool) -> list[int]:
    if proxy.knows_only_norms:
        return diagonal_greedy(proxy, count, center)
    matrix = np.vstack(_columns.rows(proxy, None, center=center))
    return greedy_columns(matrix, count, _columns.noise(proxy, None, center=center))


def _drawn(proxy: Proxy, scores: Array, count: int) -> list[int]:
    """Draw without replacement: the first to arrive, where each column's rate is its score."""
    streams = column_streams(proxy.options.seed, "cx", proxy.columns)
    waits = -np.log((sparse_sign(streams, _TICKETS, 1).targets[:, 0] + 0.5) / _TICKETS)
    return np.lexsort((waits, -scores / waits))[:count].tolist()


def fit_columns(proxy: Proxy, indices: list[int], center: bool) -> tuple[CX, Array]:
    """The decomposition on these columns, and the proxy's stand-in for C."""
    if proxy.knows_only_norms:
        C, X, errors, rank = diagonal_fit(proxy, indices, center)
    else:
        design = Regressors.of(proxy, indices, center=center)
        fit = design.fit(None)
        C, X, errors, rank = design.matrix, fit.coef, fit.achieved, design.rank
    errors[indices] = 0
    if rank == len(indices):
        X[:, indices] = np.eye(len(indices))
    total = proxy.moments.norms_squared(center).sum()
    result = CX(
        columns=tuple(proxy.columns[index] for index in indices),
        indices=np.array(indices),
        X=X,
        mean=np.array(proxy.moments.mean) if center else None,
        relative_error=float(np.sqrt(errors.sum() / total)) if total else 0.0,
        exact=proxy.exact,
        precision=proxy.precision,
        _reader=proxy.reader(indices),
    )
    return result, C
