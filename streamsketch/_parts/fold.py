"""Folding a block of rows into the parts, in as few reads of it as possible."""

from dataclasses import replace

import numpy as np

from streamsketch._columns.dense import Dense, work_dtype
from streamsketch._columns.gaps import LARGEST, flagged_rows
from streamsketch._columns.products import Measures, Sum, project, times
from streamsketch._columns.rows import Rows
from streamsketch._columns.triangular import triangular_factor
from streamsketch._errors import DataError
from streamsketch._operators.sparse import Scatter, sparse_sign
from streamsketch._parts.basis import orthonormalise
from streamsketch._parts.design import Design
from streamsketch._parts.embedding import Embedding
from streamsketch._parts.factor import Factor
from streamsketch._parts.kept import Chunk, KeptRange
from streamsketch._parts.moments import Moments
from streamsketch._parts.range import Range
from streamsketch._parts.summary import Summary
from streamsketch._types import Array

# Squares of float32 numbers keep their digits between these sizes.
_SINGLE_RANGE = 1e-14, 1e16


class Unclean(Exception):
    """The block holds a gap or a huge number. Nothing was changed.

    Gaps show in the first product, so clean blocks need no separate pass to look for them.
    """


def fold(
    held: Summary | None, rows: Rows, design: Design, workers: int, *, in_place: bool
) -> Summary:
    """`held` with `rows` added. With `in_place`, `held`'s embedding is overwritten."""
    shift = rows.typical()
    if not np.all(np.abs(shift) <= LARGEST):
        raise Unclean
    if design.plan.exact:
        added = _exact(rows, shift, design, workers)
    else:
        embedding = None if held is None else held.embedding
        added = _sketched(rows, shift, embedding, in_place, design, workers)
        held = None if held is None else replace(held, embedding=None)
    return added if held is None else held.merged(added, design)


def measure(rows: Rows, workers: int) -> Moments:
    """The moments alone, in float64."""
    shift = rows.typical()
    return Moments.of(rows, shift, project(rows.values, shift, workers, weights=rows.weights)[0])


def _exact(rows: Rows, shift: Array, design: Design, workers: int) -> Summary:
    R, minimum, maximum = triangular_factor(rows.values, shift, rows.roots, workers)
    if not (np.isfinite(R).all() and max(-minimum.min(), maximum.max()) <= LARGEST):
        raise Unclean
    # The column of ones takes the mean into the first row, and leaves the centred factor below.
    centred = R[1:, 1:].copy()
    moments = Moments.of(rows, shift, Measures(R[0, 0] * R[0, 1:], 0 * shift, minimum, maximum))
    moments = replace(moments, squares=np.einsum("ij,ij->j", centred, centred))
    kept = None
    if design.options.keep_q:
        chunk = Chunk(rows.values.to_array() - shift, rows.all_weights(), rows.named)
        kept = KeptRange(shift, (chunk,), identity=True)
    return Summary(moments, Factor(centred), kept=kept)


def _sketched(
    rows: Rows, shift: Array, held: Embedding | None, in_place: bool, design: Design, workers: int
) -> Summary:
    plan, roots = design.plan, rows.roots
    shift, Yt = _first_read(rows, shift, design, workers)
    Q = R = None
    if plan.range_size:
        Yt -= np.average(Yt, axis=1, weights=_positive(rows.weights))[:, None]
        Q, R = orthonormalise(Yt if roots is None else Yt * roots, shift.dtype, workers)
        if roots is not None:
            Q *= roots[:, None].astype(Q.dtype)

    S = total = None
    if plan.embedding_size:
        streams = rows.named.streams(design.options.seed, "embedding")
        S = sparse_sign(streams, plan.embedding_size).scaled(roots)
        origin = shift.astype(np.float64) if held is None else held.shift
        base = None if held is None else held.data
        out = base if in_place and base is not None else np.empty((S.size, design.width))
        ones = S.column_sums()
        total = Sum(out, base, ones, shift - origin)

    measures, B = project(
        rows.values, shift, workers, weights=rows.weights, basis=Q, scatter=S, total=total
    )
    moments = Moments.of(rows, shift, _remeasured(rows, shift, measures, design))
    added = Summary(moments)
    if Q is not None and R is not None:
        B -= np.outer(Q.sum(axis=0, dtype=np.float64), moments.offset)
        added = replace(added, range=Range(R, B))
    if S is not None:
        step = design.times_omega(moments.mean_from(origin))
        embedded = _embedded_range(Yt, S, ones, step, held, workers)
        ones = ones if held is None else ones + held.ones
        added = replace(added, embedding=Embedding(origin, ones, embedded, out))
    if design.options.keep_q:
        chunk = Chunk(Yt.T + design.times_omega(moments.offset), rows.all_weights(), rows.named)
        added = replace(added, kept=KeptRange(moments.shift, (chunk,), identity=False))
    return added


def _positive(weights: Array | None) -> Array | None:
    return weights if weights is not None and weights.any() else None


def _first_read(rows: Rows, shift: Array, design: Design, workers: int) -> tuple[Array, Array]:
    """Check the numbers and choose their working type: the shift in that type, and (XΩ)ᵀ."""
    Yt = np.empty((design.plan.range_size, len(rows)))
    attempts: list[tuple[np.dtype, float]] = [(np.dtype(np.float64), LARGEST)]
    if work_dtype(rows.values.dtype) == np.float32 and _single_weights(rows.weights):
        attempts.insert(0, (np.dtype(np.float32), _SINGLE_RANGE[1]))
    for dtype, limit in attempts:
        if len(Yt):
            times(rows.values, shift.astype(dtype), design.omega, Yt, workers)
            if -limit <= Yt.min() and Yt.max() <= limit:
                return shift.astype(dtype), Yt
        elif not len(flagged_rows(rows.values, limit)):
            return shift.astype(dtype), Yt
        if len(flagged_rows(rows.values)):
            raise Unclean
    return shift, Yt


def _single_weights(weights: Array | None) -> bool:
    """Whether float32 has the range for these weights as well as for squares of the data."""
    return weights is None or bool(1e-6 < weights.max() < 1e4)


def _remeasured(rows: Rows, shift: Array, measures: Measures, design: Design) -> Measures:
    """Take the sums again in float64 where float32 squares would overflow or underflow."""
    spread = measures.maximum - measures.minimum
    if not spread.max() <= (2 * LARGEST if shift.dtype == np.float64 else 1e33):
        # Only numbers that cancel exactly in XΩ get this far, and the embedding is spoilt by now.
        name = design.layout.columns[int(np.argmax(spread))]
        raise DataError(f"Column {name!r} holds numbers so large that they overflow. Rescale it.")
    low, high = _SINGLE_RANGE
    if shift.dtype == np.float64 or np.all((spread == 0) | ((low < spread) & (spread < high))):
        return measures
    return project(rows.values, shift.astype(np.float64), 1, weights=rows.weights)[0]


def _embedded_range(
    Yt: Array, S: Scatter, ones: Array, step: Array, held: Embedding | None, workers: int
) -> Array:
    """S·Y of the very Y that gave Q. (SX)·Ω rounds differently, and R⁻¹ would magnify that."""
    out = np.empty((S.size, len(Yt)))
    if len(Yt):
        total = Sum(out, None if held is None else held.range, ones, step)
        project(Dense.of(Yt.T), np.zeros(len(Yt)), workers, scatter=S, total=total)
    return out
