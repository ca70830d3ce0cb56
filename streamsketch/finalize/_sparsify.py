"""A sparse copy of the matrix, from the entry sample."""

from typing import TYPE_CHECKING

import numpy as np

from streamsketch._base.errors import SketchError
from streamsketch._linalg.sparse import scipy_sparse
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.sketch import Sketch
from streamsketch.parts._entry_sample import EntrySample

if TYPE_CHECKING:
    from scipy.sparse import coo_array


def sparsify(sketch: Sketch) -> "coo_array":
    """An n × d sparse array of at most `entry_size` entries, whose expectation is A.

    Entries above a threshold τ are kept as they are. A smaller one becomes ±τ with probability
    |a|/τ, and otherwise 0, so its variance is |a|(τ − |a|).

    Rows are in input order, without those that were dropped. As in `qb`, each counts with the
    square root of its weight. The format is COO, whose memory does not grow with n.

    Examples
    --------
    >>> import numpy as np, streamsketch as ss
    >>> ss.finalize.sparsify(ss.Sketch(entry_size=5).update(np.diag([3, 4]))).toarray().tolist()
    [[3.0, 0.0], [0.0, 4.0]]
    """
    proxy = Proxy.of(sketch)
    if not proxy.options.entry_size:
        raise SketchError(
            "sparsify needs a sample of entries, and this sketch keeps none. "
            "Build it with an entry_size, such as entry_size=100_000."
        )
    kept = proxy.part(EntrySample)
    values = np.sign(kept.values) * np.maximum(np.abs(kept.values), kept.threshold)
    places = kept.rows.copy(), kept.columns.copy()
    return scipy_sparse().coo_array((values, places), shape=(proxy.n_rows, proxy.width))
