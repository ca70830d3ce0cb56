"""The row sample, as a table for users and as arrays for other questions."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from streamsketch._base.errors import SketchError
from streamsketch._base.types import Array
from streamsketch._columns.passthrough import distinct
from streamsketch._sketch.proxy import Proxy
from streamsketch._sketch.sketch import Sketch
from streamsketch.parts._row_sample import RowSample


class KeptRows(NamedTuple):
    # c × d: rows of A as they came, in the order of `sample`'s table.
    values: Array
    # The row's own weight over its probability, so that Σ weights·aaᵀ is unbiased for AᵀWA.
    weights: Array
    probabilities: Array
    norms_by: str


def kept_rows(proxy: Proxy, question: str) -> KeptRows:
    """The sample that `question`, which starts a sentence, needs."""
    kept = _in_order(proxy, question)
    weights = kept.weights / kept.probabilities
    return KeptRows(kept.values, weights, kept.probabilities, proxy.options.sample_by)


def sample(sketch: Sketch) -> pa.Table:
    """The rows that a sketch with a `sample_size` kept, in order of source and offset.

    Returns
    -------
    pyarrow.Table
        The input columns that the sketch does not use, such as ids and names; its own columns, as
        float64; and `_weight`, `_source` and `_offset`. A sum over these rows, each times its
        `_weight`, is an unbiased estimate of that sum over all rows, except rows of zeros, which
        a sample by norm never keeps. A name already in use gets a trailing underscore.

    Examples
    --------
    >>> import streamsketch as ss
    >>> rows = [{"name": "ant", "mass": 1e-6}, {"name": "whale", "mass": 1e5}]
    >>> sketch = ss.Sketch(sample_size=1, sample_by="norm").update(rows)
    >>> ss.finalize.sample(sketch).select(["name", "_weight", "_offset"]).to_pylist()
    [{'name': 'whale', '_weight': 1.0, '_offset': 1}]
    """
    proxy = Proxy.of(sketch)
    kept = _in_order(proxy, "finalize.sample")
    added = kept.addresses.to_arrow().add_column(0, "_weight", [kept.weights / kept.probabilities])
    passthrough = pa.table({}) if kept.others is None else kept.others
    own = distinct(proxy.columns, added.column_names) + added.column_names
    return pa.table(
        [*passthrough.columns, *np.ascontiguousarray(kept.values.T), *added.columns],
        distinct(passthrough.column_names, own) + own,
    )


def _in_order(proxy: Proxy, question: str) -> RowSample:
    if not proxy.options.sample_size:
        raise SketchError(
            f"{question} needs a sample of rows, and this sketch keeps none. "
            "Build it with a sample_size, such as sample_size=1000."
        )
    kept = proxy.part(RowSample)
    sources, offsets, places = kept.addresses.table.T
    ranks = np.argsort(np.argsort(np.array(kept.addresses.names, object)))
    return kept.at(np.lexsort((places, offsets, ranks[sources])))
