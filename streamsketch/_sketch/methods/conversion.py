"""An exact summary as an approximate one, so that the two can merge.

Let K be the factor of the centred rows, and W their total weight. The d + 1 rows

    √W  √W·mean
    0   K

are an orthogonal transform of the weighted [1, A], so they can be sketched in its place.
"""

from dataclasses import replace

import numpy as np

from streamsketch._base.types import Array
from streamsketch._linalg.operators.dense import Independent
from streamsketch._linalg.operators.streams import RowIds
from streamsketch._sketch.methods.method import Method
from streamsketch.parts import MergeContext, Part
from streamsketch.parts._adaptive import Adaptive
from streamsketch.parts._embedding import Embedding
from streamsketch.parts._kept import KeptRange
from streamsketch.parts._moments import Moments
from streamsketch.parts._range import Range
from streamsketch.parts._spec import SketchSpec
from streamsketch.parts._summary import Summary


def to_fixed_omega(summary: Summary, source: Method, target: Method, name: str) -> Summary:
    spec, K = target.spec, source.known_rows(summary).K
    parts: list[Part] = []
    if spec.sizes.range_size:
        Q, R = np.linalg.qr(spec.times_omega(K))
        parts.append(Range(R, Q.T @ K))
    if spec.sizes.embedding_size:
        parts.append(_embedded(summary.moments, K, spec, name))
    if spec.options.keep_q:
        kept = summary.part(KeptRange)
        chunks = (chunk._replace(values=spec.times_omega(chunk.values)) for chunk in kept.chunks)
        parts.append(replace(kept, chunks=tuple(chunks), identity=False))
    return _with_parts(summary, parts, source, target)


def to_adaptive(summary: Summary, source: Method, target: Method, workers: int) -> Summary:
    """From an exact summary, or an adaptive one of other sizes."""
    held = Adaptive(source.known_rows(summary).K) if source.exact else summary.part(Adaptive)
    # A merge with no rows cuts the part down to the target's size.
    context = MergeContext(target.spec, workers, summary, np.zeros(target.width))
    cut = held.merge(Adaptive(np.empty((0, target.width))), context)
    return _with_parts(summary, [cut], source, target)


def _embedded(moments: Moments, K: Array, spec: SketchSpec, name: str) -> Embedding:
    # Each of these rows is a whole direction of the data. A sparse S would put it in a few rows of
    # the embedding, where it collides with others and spoils the error estimates. A Gaussian S has
    # the same distribution here as on the rows themselves, so it serves for every operator.
    streams = RowIds.run(name, 0, len(K) + 1).streams(spec.options.seed, "embedding/factor")
    S = Independent(streams, spec.sizes.embedding_size, is_gaussian=True).to_array().T
    root = np.sqrt(moments.weight)
    X = np.vstack([root * moments.offset, K])
    return Embedding(moments.shift, root * S[:, 0], S @ spec.times_omega(X), S @ X)


def _with_parts(summary: Summary, parts: list[Part], source: Method, target: Method) -> Summary:
    moments, precision = summary.moments, source.precision(summary)
    if precision > moments.eps:
        moments = replace(moments, precision=precision)
    every = Summary(summary | Summary.of(moments, *parts))
    return Summary.of(*map(every.part, target.part_types))
