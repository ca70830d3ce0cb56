"""The one pass over a block: moments, a dense product and a sparse product, tile by tile.

The block is read as `steps` × `lanes`, and each product is (operator)ᵀ · block. With rows as
steps that gives QᵀA and SA; with columns as steps it gives (AΩ)ᵀ. A call covers a range of lanes
and writes only those, so threads need no state of their own and cannot change the result.
"""

from typing import Any

from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from streamsketch._base.types import Array
from streamsketch._linalg.kernels import simd
from streamsketch._linalg.kernels.compile import helper, kernel
from streamsketch._linalg.kernels.simd import I64, STRIP_BYTES, Memory, accumulate, store
from streamsketch._linalg.kernels.tiles import pack

TILE_STEPS = 64
# The dense product is taken BAND rows at a time, on as many lanes as then fill the registers, and
# what is left over PAIR rows at a time.
BAND, PAIR = 8 if simd.WIDE_REGISTERS else 6, 2
_LEAST_ROUNDS = 8
_LINE = 64
_FLUSH_AHEAD = 12


def _multiplier(band: int, piece_bytes: int) -> Any:
    @intrinsic
    def multiply(
        typing: Any, tile: Any, lane: Any, steps: Any, factors: Any, first: Any, pitch: Any,
        out: Any, at: Any,
    ) -> Any:  # fmt: skip
        """Add `band` weighted sums of a tile's steps to `out`, for some lanes from `lane` on."""
        strip, lanes = (8 * size // tile.dtype.bitwidth for size in (STRIP_BYTES, piece_bytes))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            strips, weights, target = (
                Memory(context, builder, signature.args[i], args[i]) for i in (0, 3, 6)
            )
            zero = ir.Constant(ir.VectorType(strips.element, lanes), None)
            sums = [cgutils.alloca_once_value(builder, zero) for _ in range(band)]
            with cgutils.for_range(builder, args[2]) as loop:
                piece = strips.load(
                    builder.add(builder.mul(loop.index, I64(strip)), args[1]), lanes
                )
                row = builder.add(args[4], builder.mul(loop.index, args[5]))
                for k, total in enumerate(sums):
                    weight = builder.load(weights.at(builder.add(row, I64(k))))
                    spread = simd.broadcast(builder, weight, lanes)
                    term = builder.fmul(piece, spread, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for k, total in enumerate(sums):
                index = builder.add(builder.add(args[7], args[1]), I64(k * strip))
                target.store(index, builder.fadd(target.load(index, lanes), builder.load(total)))

        index = types.int64
        return types.void(tile, index, index, factors, index, index, out, index), emit

    return multiply


_multiply_band, _multiply_pair = _multiplier(BAND, simd.PIECE_BYTES), _multiplier(PAIR, STRIP_BYTES)


@helper
def _fetch_lines(lines: Array, first: int, last: int, offset: int, length: int) -> None:
    """Start on `length` bytes of some lines. Their strides defeat the hardware's prefetcher."""
    for i in range(first, last):
        address = lines[uint64(i)] + offset
        simd.prefetch(address)
        simd.prefetch(address + _LINE)
        if length > 2 * _LINE:
            for distance in range(2 * _LINE, length, 2 * _LINE):
                simd.prefetch(address + distance)
                simd.prefetch(address + distance + _LINE)
        simd.prefetch(address + length - 1)


@helper
def _fetch_rows(matrix: Array, first: int, last: int) -> None:
    start, size = simd.address_of(matrix, 0), matrix.shape[1] * matrix.itemsize
    for distance in range(first * size, last * size, _LINE):
        simd.prefetch(start + distance)


@helper
def _shift_and_measure(
    tile: Array, steps: int, strip: int, shift: Array, lane: int, weights: Array, step: int,
    sums: Array, extremes: Array,
) -> None:  # fmt: skip
    for part in range(0, strip, strip * simd.PIECE_BYTES // STRIP_BYTES):
        at = lane + part
        origin = simd.load_piece(shift, at)
        low, high = simd.load_piece(extremes, at), simd.load_piece(extremes, at + extremes.shape[1])
        total = squares = origin - origin
        for i in range(steps):
            raw = simd.load_piece(tile, i * strip + part)
            low, high = simd.least(low, raw), simd.greatest(high, raw)
            shifted = raw - origin
            store(tile, i * strip + part, shifted)
            weighted = shifted * weights[uint64(step + i)]
            total = total + weighted
            squares = squares + weighted * shifted
        store(extremes, at, low)
        store(extremes, at + extremes.shape[1], high)
        # Sums leave the working type after every tile, so their rounding does not grow with n.
        accumulate(sums, at, total)
        accumulate(sums, at + sums.shape[1], squares)


@helper
def _scatter(
    tile: Array, first: int, last: int, strip: int, targets: Array, values: Array, step: int,
    held: Array, at: int,
) -> None:  # fmt: skip
    nonzeros = targets.shape[1]
    places, signs = (
        simd.pointer(simd.address_of(targets, 0), targets),
        simd.pointer(simd.address_of(values, 0), values),
    )
    if nonzeros == 1:  # Starting the inner loop would cost more than its one turn.
        for i in range(first, last):
            row = simd.load_strip(tile, i * strip)
            accumulate(held, at + places[step + i] * strip, row * signs[step + i])
        return
    for i in range(first, last if nonzeros else 0):
        row = simd.load_strip(tile, i * strip)
        for entry in range((step + i) * nonzeros, (step + i + 1) * nonzeros):
            accumulate(held, at + places[entry] * strip, row * signs[entry])


@helper
def _flush(
    held: Array, at: int, strip: int, lane: int, lanes: int, base: Array, left: Array,
    right: Array, out: Array,
) -> None:  # fmt: skip
    """out = base + held + left·rightᵀ on these lanes, and clear `held`. Terms may be empty."""
    n_rows, width = out.shape
    whole = lanes & -8
    for k in range(n_rows):
        row, source = k * width + lane, at + k * strip
        for distance in range(0, lanes + 7, 8):
            simd.prefetch(simd.address_of(out, row + _FLUSH_AHEAD * width + distance))
            if len(base):
                simd.prefetch(simd.address_of(base, row + _FLUSH_AHEAD * width + distance))
        scale = left[k] if len(left) else 0.0
        # `base` may be `out`, so the compiler would not use vectors here by itself.
        for j in range(0, whole, 8):
            vector = simd.load_eight(right, lane + j) * scale
            store(out, row + j, vector + simd.load_eight(base, row + j) if len(base) else vector)
            accumulate(out, row + j, simd.load_eight(held, source + j))
        for j in range(whole, lanes):
            value = right[lane + j] * scale + (base[k, lane + j] if len(base) else 0.0)
            out[k, lane + j] = value + held[source + j]
    for i in range(at, at + n_rows * strip):
        held[uint64(i)] = 0


@kernel
def sweep(
    source: tuple[int, Array, bool, int, int],
    span: tuple[int, int, int, int],
    shift: Array,
    measures: tuple[Array, Array, Array],
    dense: tuple[Array, Array],
    sparse: tuple[Array, Array, Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array],
) -> None:
    """Sweep lanes `span[0]` to `span[1]`. `_columns.products` lays out the arguments.

    With `sums`, the shift is one number a lane and the moments are taken; without, one a step.
    """
    routine, lines, straight, itemsize, n_steps = source
    first_lane, last_lane, group, tile_steps = span
    weights, sums, extremes = measures
    factors, dense_out = dense
    targets, values, base, left, right, sparse_out = sparse
    tile, dense_held, sparse_held = scratch
    strip = STRIP_BYTES // tile.itemsize
    n_dense, n_sparse = factors.shape[1], len(sparse_out)
    # A tile's work goes in rounds, each of which fetches a share of the next: a long burst stalls.
    pieces = STRIP_BYTES // simd.PIECE_BYTES
    bands = n_dense // BAND * pieces
    rounds = bands if bands else _LEAST_ROUNDS
    step_share = -(-tile_steps // rounds)
    line_share = step_share if straight else -(-strip // rounds)
    for start in range(first_lane, last_lane, group * strip):
        stop = min(start + group * strip, last_lane)
        for step in range(0, n_steps, tile_steps):
            steps = min(tile_steps, n_steps - step)
            for lane in range(start, stop, strip):
                lanes, panel = min(strip, stop - lane), (lane - start) // strip
                if lanes < strip:
                    for i in range(steps * strip):
                        tile[i] = 0
                pack(routine, lines, tile, 0, (straight, step, steps, lane, lanes, strip))

                to_lane, to_step = lane + strip, step
                if to_lane >= stop:
                    to_lane, to_step = start, step + steps
                later_steps = min(tile_steps, n_steps - to_step)
                later_lanes = min(strip, stop - to_lane)
                line, n_lines, offset, length = (
                    (to_step, later_steps, to_lane, later_lanes) if straight
                    else (to_lane, later_lanes, to_step, later_steps)
                )  # fmt: skip
                if sums.shape[1]:
                    _shift_and_measure(
                        tile, steps, strip, shift, lane, weights, step, sums, extremes
                    )
                else:
                    for i in range(steps):
                        origin = shift[uint64(step + i)]
                        store(tile, i * strip, simd.load_strip(tile, i * strip) - origin)

                first, sparse_at = step * n_dense, panel * n_sparse * strip
                for turn in range(rounds):
                    a, b = min(turn * line_share, n_lines), min((turn + 1) * line_share, n_lines)
                    _fetch_lines(lines, line + a, line + b, offset * itemsize, length * itemsize)
                    a, b = min(turn * step_share, steps), min((turn + 1) * step_share, steps)
                    if not bands:
                        _scatter(tile, a, b, strip, targets, values, step, sparse_held, sparse_at)
                        continue
                    if to_step != step:
                        _fetch_rows(factors, to_step + a, to_step + b)
                    k, part = turn // pieces * BAND, turn % pieces * strip // pieces
                    at = (panel * n_dense + k) * strip
                    _multiply_band(tile, part, steps, factors, first + k, n_dense, dense_held, at)
                if bands:  # Between the bands, it would push the factors out of the first cache.
                    _scatter(tile, 0, steps, strip, targets, values, step, sparse_held, sparse_at)
                for k in range(n_dense - n_dense % BAND, n_dense, PAIR):
                    at = (panel * n_dense + k) * strip
                    _multiply_pair(tile, 0, steps, factors, first + k, n_dense, dense_held, at)
        for lane in range(start, stop, strip):
            lanes, panel = min(strip, stop - lane), (lane - start) // strip
            at = panel * n_dense * strip
            _flush(dense_held, at, strip, lane, lanes, base[:0], left[:0], right, dense_out)
            at = panel * n_sparse * strip
            _flush(sparse_held, at, strip, lane, lanes, base, left, right, sparse_out)
