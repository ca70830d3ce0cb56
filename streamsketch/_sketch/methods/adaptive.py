"""The adaptive method: each block is projected on the directions learnt so far."""

from dataclasses import replace

import numpy as np

from streamsketch._base.config.options import ADAPTIVE_WIDTH, Options
from streamsketch._base.types import Array
from streamsketch._columns.rows import Rows
from streamsketch._linalg.basis import beyond, orthonormalise
from streamsketch._linalg.operators.sparse import sparse_sign
from streamsketch._linalg.operators.streams import Streams, numbered_streams
from streamsketch._linalg.products import times
from streamsketch._linalg.sparse import Sparse
from streamsketch._sketch.methods import conversion
from streamsketch._sketch.methods.method import MOST_BUFFER_ROWS, Known, Method
from streamsketch._sketch.methods.reads import centred, first_read, projection, remeasured
from streamsketch._sketch.methods.sparse_steps import leading_images
from streamsketch.parts import Part
from streamsketch.parts._adaptive import Adaptive, leading_rows
from streamsketch.parts._moments import Moments
from streamsketch.parts._range import Range
from streamsketch.parts._spec import SketchSizes, SketchSpec
from streamsketch.parts._summary import Summary

_FEW_ROWS = 128
# About 50 MB of buffered sparse rows.
_BUFFER_ENTRIES = 2**22
_FRESH_DIRECTIONS = 2
_MOST_POWER_STEPS = 3
# A block gets a power step where its leading directions hold this much energy outside Ω, as a
# share of the energy that they miss, or of their own if that is less.
_DRIFT = 0.03


class AdaptiveMethod(Method):
    knows_only_norms = True

    @staticmethod
    def suits(options: Options, width: int) -> bool:
        if options.adaptive is not None:
            return options.adaptive
        return width > ADAPTIVE_WIDTH and not (options.against_adaptive() or options.sample_size)

    @staticmethod
    def exact_width(options: Options, width: int) -> int:
        # An adaptive part with as many rows as the data has columns would save nothing.
        return 2 * _directions(options, width)

    @staticmethod
    def sizes_for(options: Options, width: int) -> SketchSizes:
        size = _directions(options, width)
        few_rows = max(2 * size, _FEW_ROWS) if options.exact is None else 0
        return SketchSizes(min(options.rank, width), False, min(size, width), 0, few_rows, True)

    @staticmethod
    def state_rows(sizes: SketchSizes, width: int) -> int:
        if sizes.embedding_size or not 0 < sizes.range_size <= width:
            raise ValueError("its adaptive part has impossible sizes")
        return 2 * sizes.range_size

    def own_parts(self) -> list[type[Part]]:
        return [Adaptive]

    def buffer_rows(self) -> int:
        # Early blocks teach Ω most, so blocks start short and double.
        most = max(1024, min(MOST_BUFFER_ROWS, 2**25 // self.width))
        size = max(min(max(self.n_folded, 2048), most), 4 * self.sizes.range_size)
        if self.n_buffered < size or not any(isinstance(r.values, Sparse) for r in self.buffer):
            return size
        # Sparse rows must repay work on all d columns. The first `size` say how many can wait.
        stored, left = 0, size
        for rows in self.buffer:
            stored += rows.values.size_of_first(min(left, len(rows)))
            left -= min(left, len(rows))
        return max(size, min(2**17, _BUFFER_ENTRIES * size // (stored or 1)))

    def next_block(self, waiting: int) -> int:
        # Blocks end at fixed counts of rows, so that batch sizes cannot show in the answer.
        return min(waiting, max(1, self.buffer_rows() - self.n_buffered))

    def skips_buffer(self, rows: Rows) -> bool:
        is_whole = len(rows) == self.buffer_rows()
        return is_whole and not (self.buffer or isinstance(rows.values, Sparse))

    def update(
        self, held: Summary | None, rows: Rows, shift: Array, workers: int, in_place: bool
    ) -> Summary:
        spec, size = self.spec, self.sizes.range_size
        if held is None and isinstance(rows.values, Sparse):
            # With nothing learnt yet, power steps are certain, and can start from the rows' side.
            streams = numbered_streams(spec.options.seed, "adaptive/rows", np.arange(len(rows)))
            Q, R = leading_images(rows, shift, sparse_sign(streams, 2 * size), spec, workers), None
        else:
            shift, Yt = first_read(rows, shift, _omega(held, spec, workers), workers)
            Q, R = orthonormalise(centred(Yt, rows), shift.dtype, workers)
        measures, B = projection(rows, shift, Q, workers)
        moments = Moments.of(rows, shift, remeasured(rows, shift, measures, spec))
        if R is not None and len(rows) > Q.shape[1] and _has_drifted(B, R, B, moments, spec):
            if isinstance(rows.values, Sparse):
                fresh = beyond(Q, leading_images(rows, shift, Q, spec, workers), workers)
                B = np.vstack([B, projection(rows, shift, fresh, workers)[1]])
            else:
                B = _extended(rows, shift, Q, B, moments, spec, workers)
        return Summary.of(moments, Adaptive(B if held else leading_rows(B, 2 * size, workers)))

    def known_rows(self, summary: Summary) -> Known:
        return Known(summary.part(Adaptive).B)

    def takes_over(self, sizes: SketchSizes) -> bool:
        return sizes.exact or sizes.adaptive

    def taken_over(self, summary: Summary, source: Method, name: str, workers: int) -> Summary:
        return conversion.to_adaptive(summary, source, self, workers)

    def sizes_of_later_passes(self) -> SketchSizes:
        return replace(self.sizes, adaptive=False, range_size=2 * self.sizes.range_size)

    def after_passes(self, summary: Summary, spec: SketchSpec) -> tuple[Summary, SketchSpec]:
        learnt = Adaptive(leading_rows(summary.part(Range).B, 2 * self.sizes.range_size))
        return Summary.of(
            *(learnt if isinstance(p, Range) else p for p in summary.values())
        ), self.spec


def _directions(options: Options, width: int) -> int:
    rank = min(options.rank, width)
    # Very wide data, such as text, has a flat spectrum, and needs more spare directions.
    spare = max(12, rank + 8) if width > ADAPTIVE_WIDTH else max(24 - rank, 4, rank // 5)
    return options.range_size or rank + spare


def _extended(
    rows: Rows, shift: Array, Q: Array, B: Array, moments: Moments, spec: SketchSpec, workers: int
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
        if Q.shape[1] >= len(rows) or not _has_drifted(latest, R, B, moments, spec):
            break
    return B


def _omega(held: Summary | None, spec: SketchSpec, workers: int) -> Array:
    """An orthonormal d × l: the best directions so far, and a few that are new for this block."""
    size = spec.sizes.range_size
    best = np.empty((0, spec.width))
    if held is not None:
        best = held.part(Adaptive).B[: size - min(_FRESH_DIRECTIONS, size // 4)]
        lengths = np.sqrt(np.einsum("ij,ij->i", best, best))
        real = lengths > 1e-14 * lengths.max(initial=0.0)
        best = best[real] / lengths[real, None]
    keys, counters, places = spec.adaptive_streams
    # Each block draws anew, since the count of rows before it enters the key.
    streams = Streams(keys ^ (held.moments.count if held else 0), counters, places)
    if len(best) == size:
        return best.T
    fresh = sparse_sign(streams, size - len(best)).to_array()
    fresh -= best.T @ (best @ fresh)
    return np.hstack([best.T, orthonormalise(fresh.T, np.dtype(np.float64), workers)[0]])


def _has_drifted(latest: Array, R: Array, B: Array, moments: Moments, spec: SketchSpec) -> bool:
    """Whether the leading directions of `latest` = QᵀX stick out of Ω, given XΩ = QR."""
    values, vectors = np.linalg.eigh(latest @ latest.T)
    leading = slice(-spec.sizes.rank, None)
    outside = values[leading].sum() - np.sum((vectors[:, leading].T @ R) ** 2)
    total = moments.squares.sum()
    if total - np.einsum("ij,ij->", B, B) <= 30 * moments.eps * total:
        return False
    return bool(outside > _DRIFT * min(values[leading].sum(), total - values[leading].sum()))
