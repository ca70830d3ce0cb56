"""The adaptive part of one block: its projection on the directions learnt so far."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch._columns.products import Measures, project, times
from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Sparse
from streamsketch._operators.addresses import Streams
from streamsketch._operators.sparse import sparse_sign
from streamsketch._parts.adaptive import Adaptive, leading_rows
from streamsketch._parts.basis import gram_of, orthonormalise
from streamsketch._parts.design import Design
from streamsketch._parts.moments import Moments
from streamsketch._parts.reads import centre, first_read, remeasured
from streamsketch._parts.summary import Summary
from streamsketch._types import Array

_FRESH_DIRECTIONS = 2
_MOST_POWER_STEPS, _MOST_SPARSE_STEPS = 3, 8
# A sparse step that adds less than this share to the leading energy is the last.
_SETTLED = 0.02
# A block gets a power step where its leading directions hold this much energy outside Ω, as a
# share of the energy that they miss, or of their own if that is less.
_DRIFT = 0.03


def adaptive_block(
    rows: Rows, shift: Array, held: Summary | None, design: Design, workers: int
) -> Summary:
    omega = _omega(held, design, workers)
    shift, Yt = first_read(rows, shift, omega, workers)
    Q, R = orthonormalise(_centred(Yt, rows), shift.dtype, workers)
    measures, B = _projection(rows, shift, Q, workers)
    moments = Moments.of(rows, shift, remeasured(rows, shift, measures, design))

    size = design.plan.range_size
    if len(rows) > Q.shape[1] and _has_drifted(B, R, B, moments, design):
        if isinstance(rows.values, Sparse):
            B = _iterated(rows, shift, Q, B, held is None, design, workers)
        else:
            B = _extended(rows, shift, Q, B, moments, design, workers)
    return Summary(moments, adaptive=Adaptive(B if held else leading_rows(B, 2 * size, workers)))


def _extended(
    rows: Rows, shift: Array, Q: Array, B: Array, moments: Moments, design: Design, workers: int
) -> Array:
    """B with the rows of a few power steps added. Reads are dear, so every step is kept."""
    latest = B
    for _ in range(_MOST_POWER_STEPS):
        Yt = np.empty((len(latest), len(rows)))
        times(rows.values, shift, orthonormalise(latest, shift.dtype, workers)[0], Yt, workers)
        images, R = orthonormalise(_centred(Yt, rows), shift.dtype, workers)
        # Adding to Q, and not replacing it, keeps what the block says of the older directions.
        fresh = _beyond(Q, images, workers)
        Q, B = np.hstack([Q, fresh]), np.vstack([B, _projection(rows, shift, fresh, workers)[1]])
        latest = (images.T @ Q).astype(np.float64) @ B
        if Q.shape[1] >= len(rows) or not _has_drifted(latest, R, B, moments, design):
            break
    return B


def _iterated(
    rows: Rows, shift: Array, Q: Array, B: Array, is_first: bool, design: Design, workers: int
) -> Array:
    """B with the rows of the last of many power steps added. Sparse reads are the cheap part."""
    assert isinstance(rows.values, Sparse)
    used: Any = np.flatnonzero(rows.values.counts)
    if 2 * len(used) > design.width:
        used = slice(None)
    else:
        rows, shift = replace(rows, values=rows.values.columns(used)), shift[used]
    kept = last = Q, B.T[used].T
    captured = 0.0
    for _ in range(_MOST_SPARSE_STEPS):
        Q, latest = last
        values, vectors = np.linalg.eigh(gram_of(latest, workers))
        before, captured = captured, values[-design.plan.rank :].sum()
        if captured - before < _SETTLED * captured:
            break
        if values[0] < 1e-8 * values[-1]:  # Apart, the small directions survive the rounding.
            Q, latest = Q @ vectors, (latest.T @ vectors).T
        Yt = np.empty((len(latest), len(rows)))
        times(rows.values, shift, latest.T, Yt, workers)
        # Taking half the least energy off XXᵀ about doubles the gain of a step.
        Yt = _centred(Yt, rows) - max(values[0] / 2, 0.0) * Q.T
        # Without older directions to keep, the step before serves better than the random start.
        kept = last if is_first else kept
        Q = orthonormalise(Yt, shift.dtype, workers)[0]
        last = Q, _projection(rows, shift, Q, workers)[1]
    added = _projection(rows, shift, _beyond(kept[0], last[0], workers), workers)[1]
    whole = np.zeros((design.width, len(B) + len(added)))
    whole[used, : len(B)], whole[used, len(B) :] = kept[1].T, added.T
    return whole.T


def _omega(held: Summary | None, design: Design, workers: int) -> Array:
    """An orthonormal d × l: the best directions so far, and a few that are new for this block."""
    size = design.plan.range_size
    best = np.empty((0, design.width))
    if held is not None and held.adaptive is not None:
        best = held.adaptive.B[: size - min(_FRESH_DIRECTIONS, size // 4)]
        lengths = np.sqrt(np.einsum("ij,ij->i", best, best))
        real = lengths > 1e-14 * lengths[0]
        best = best[real] / lengths[real, None]
    keys, counters, places = design.adaptive_streams
    # Each block draws anew, since the count of rows before it enters the key.
    streams = Streams(keys ^ (held.moments.count if held else 0), counters, places)
    if len(best) == size:
        return best.T
    fresh = sparse_sign(streams, size - len(best)).to_array()
    fresh -= best.T @ (best @ fresh)
    return np.hstack([best.T, orthonormalise(fresh.T, np.dtype(np.float64), workers)[0]])


def _centred(Yt: Array, rows: Rows) -> Array:
    centre(Yt, rows.weights)
    return Yt if rows.weights is None else Yt * rows.roots


def _projection(rows: Rows, shift: Array, Q: Array, workers: int) -> tuple[Measures, Array]:
    """The measures, and Qᵀ times the centred, weighted block."""
    roots = rows.roots
    basis = Q if roots is None else Q * roots[:, None].astype(Q.dtype)
    measures, B = project(rows.values, shift, workers, weights=rows.weights, basis=basis)
    if weight := rows.all_weights().sum():
        # Q comes from centred columns, so this is nearly always below rounding.
        sums = basis.sum(axis=0, dtype=np.float64)
        if np.abs(sums).max(initial=0) > 1e-14 * np.sqrt(weight):
            B -= np.outer(sums, measures.sums / weight)
    return measures, B


def _has_drifted(latest: Array, R: Array, B: Array, moments: Moments, design: Design) -> bool:
    """Whether the leading directions of `latest` = QᵀX stick out of Ω, given XΩ = QR."""
    values, vectors = np.linalg.eigh(latest @ latest.T)
    leading = slice(-design.plan.rank, None)
    outside = values[leading].sum() - np.sum((vectors[:, leading].T @ R) ** 2)
    total = moments.squares.sum()
    if total - np.einsum("ij,ij->", B, B) <= 30 * moments.eps * total:
        return False
    return bool(outside > _DRIFT * min(values[leading].sum(), total - values[leading].sum()))


def _beyond(Q: Array, vectors: Array, workers: int) -> Array:
    """An orthonormal block, orthogonal to Q, that extends it to span `vectors`."""
    fresh = vectors
    for _ in range(2):
        rest = fresh - Q @ (Q.T @ fresh)
        fresh = orthonormalise(rest.T.astype(np.float64), Q.dtype, workers)[0]
    if np.abs(Q.T @ fresh).max() < 20 * np.finfo(Q.dtype).eps:
        return fresh
    whole = np.linalg.qr(np.hstack([Q, vectors]).astype(np.float64))[0]
    return np.ascontiguousarray(whole[:, Q.shape[1] :], Q.dtype)
