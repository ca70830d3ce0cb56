"""The adaptive part of one block: its projection on the directions learnt so far."""

import numpy as np

from streamsketch._columns.products import times
from streamsketch._columns.rows import Rows
from streamsketch._columns.sparse import Sparse
from streamsketch._operators.addresses import Streams, numbered_streams
from streamsketch._operators.sparse import sparse_sign
from streamsketch._parts.adaptive import Adaptive, leading_rows
from streamsketch._parts.basis import beyond, orthonormalise
from streamsketch._parts.design import Design
from streamsketch._parts.moments import Moments
from streamsketch._parts.reads import centred, first_read, projection, remeasured
from streamsketch._parts.sparse_steps import leading_images
from streamsketch._parts.summary import Summary
from streamsketch._types import Array

_FRESH_DIRECTIONS = 2
_MOST_POWER_STEPS = 3
# A block gets a power step where its leading directions hold this much energy outside Ω, as a
# share of the energy that they miss, or of their own if that is less.
_DRIFT = 0.03


def adaptive_block(
    rows: Rows, shift: Array, held: Summary | None, design: Design, workers: int
) -> Summary:
    size = design.plan.range_size
    if held is None and isinstance(rows.values, Sparse):
        # With nothing learnt yet, power steps are certain, and can start from the rows' side.
        streams = numbered_streams(design.options.seed, "adaptive/rows", np.arange(len(rows)))
        Q, R = leading_images(rows, shift, sparse_sign(streams, 2 * size), design, workers), None
    else:
        shift, Yt = first_read(rows, shift, _omega(held, design, workers), workers)
        Q, R = orthonormalise(centred(Yt, rows), shift.dtype, workers)
    measures, B = projection(rows, shift, Q, workers)
    moments = Moments.of(rows, shift, remeasured(rows, shift, measures, design))
    if R is not None and len(rows) > Q.shape[1] and _has_drifted(B, R, B, moments, design):
        if isinstance(rows.values, Sparse):
            fresh = beyond(Q, leading_images(rows, shift, Q, design, workers), workers)
            B = np.vstack([B, projection(rows, shift, fresh, workers)[1]])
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
        images, R = orthonormalise(centred(Yt, rows), shift.dtype, workers)
        # Adding to Q, and not replacing it, keeps what the block says of the older directions.
        fresh = beyond(Q, images, workers)
        Q, B = np.hstack([Q, fresh]), np.vstack([B, projection(rows, shift, fresh, workers)[1]])
        latest = (images.T @ Q).astype(np.float64) @ B
        if Q.shape[1] >= len(rows) or not _has_drifted(latest, R, B, moments, design):
            break
    return B


def _omega(held: Summary | None, design: Design, workers: int) -> Array:
    """An orthonormal d × l: the best directions so far, and a few that are new for this block."""
    size = design.plan.range_size
    best = np.empty((0, design.width))
    if held is not None and held.adaptive is not None:
        best = held.adaptive.B[: size - min(_FRESH_DIRECTIONS, size // 4)]
        lengths = np.sqrt(np.einsum("ij,ij->i", best, best))
        real = lengths > 1e-14 * lengths.max(initial=0.0)
        best = best[real] / lengths[real, None]
    keys, counters, places = design.adaptive_streams
    # Each block draws anew, since the count of rows before it enters the key.
    streams = Streams(keys ^ (held.moments.count if held else 0), counters, places)
    if len(best) == size:
        return best.T
    fresh = sparse_sign(streams, size - len(best)).to_array()
    fresh -= best.T @ (best @ fresh)
    return np.hstack([best.T, orthonormalise(fresh.T, np.dtype(np.float64), workers)[0]])


def _has_drifted(latest: Array, R: Array, B: Array, moments: Moments, design: Design) -> bool:
    """Whether the leading directions of `latest` = QᵀX stick out of Ω, given XΩ = QR."""
    values, vectors = np.linalg.eigh(latest @ latest.T)
    leading = slice(-design.plan.rank, None)
    outside = values[leading].sum() - np.sum((vectors[:, leading].T @ R) ** 2)
    total = moments.squares.sum()
    if total - np.einsum("ij,ij->", B, B) <= 30 * moments.eps * total:
        return False
    return bool(outside > _DRIFT * min(values[leading].sum(), total - values[leading].sum()))
