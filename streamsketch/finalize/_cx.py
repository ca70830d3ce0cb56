"""The CX decomposition: the data in terms of a few of its own columns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamsketch._config import one_of, whole_number
from streamsketch._errors import SketchError
from streamsketch._types import Array
from streamsketch.finalize import _columns
from streamsketch.finalize._greedy import greedy_columns
from streamsketch.finalize._least_squares import Design
from streamsketch.finalize._proxy import Proxy
from streamsketch.finalize._result import Result

if TYPE_CHECKING:
    from streamsketch._columns.reader import RowReader
    from streamsketch._sketch import Sketch


@dataclass(frozen=True, eq=False, repr=False)
class CX(Result):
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
    exact : bool
    """

    columns: tuple[str, ...]
    indices: Array
    X: Array
    mean: Array | None
    relative_error: float
    exact: bool
    _reader: "RowReader"

    def transform(self, data: Any) -> Array:
        """C for the rows of `data`, shape (n, count): the chosen columns, less any mean."""
        shift = 0.0 if self.mean is None else self.mean[self.indices]
        return self._reader.apply(data, lambda rows: rows - shift, len(self.indices))


def cx(
    sketch: "Sketch",
    count: int,
    *,
    rank: int | None = None,
    method: Literal["greedy"] = "greedy",
    center: bool = False,
) -> CX:
    """Choose `count` real columns C, and weights X, so that A ≈ C @ X.

    Costs O(m·d·count) on a proxy of m rows, however many rows were sketched.

    Parameters
    ----------
    count : int
        From 1 to d. Past the rank of the data, further columns come in their own order.
    rank : int, optional
        For methods that aim at the best rank-k fit. "greedy" aims at all of A, whatever the rank.
    method : "greedy"
        Take the column that removes the most residual, and the first of any that tie.
    center : bool
        Explain the variation about the column means.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> sketch = ss.Sketch().update(np.array([[1, 2, 0], [2, 4, 0], [0, 0, 1]]))
    >>> ss.finalize.cx(sketch, 2).columns
    ('x0', 'x2')
    """
    one_of("method", method, ("greedy",))
    count, center = whole_number("count", count, 1), bool(center)
    proxy = Proxy.of(sketch)
    if count > proxy.width:
        raise SketchError(
            f"count is {count:,}, but the sketch has only {proxy.width:,} columns. Ask for fewer."
        )
    if rank is not None:
        proxy.checked_rank(rank)
    _columns.require_embedding(proxy, f"Choosing {count:,} columns", count)
    matrix = np.vstack(_columns.rows(proxy, None, center=center))
    indices = greedy_columns(matrix, count, _columns.noise(proxy, None, center=center))
    return _fit(proxy, indices, center)


def _fit(proxy: Proxy, indices: list[int], center: bool) -> CX:
    design = Design.of(proxy, indices, center=center)
    fit = design.fit(None)
    X, errors = fit.coef, fit.achieved
    errors[indices] = 0
    if design.rank == len(indices):
        X[:, indices] = np.eye(len(indices))
    total = proxy.moments.norms_squared(center).sum()
    return CX(
        columns=tuple(proxy.columns[index] for index in indices),
        indices=np.array(indices),
        X=X,
        mean=np.array(proxy.moments.mean) if center else None,
        relative_error=float(np.sqrt(errors.sum() / total)) if total else 0.0,
        exact=proxy.exact,
        _reader=proxy.reader(indices),
    )
